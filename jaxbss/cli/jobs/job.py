"""One recording, from its files to a folder of results."""

import os
import shutil
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from jaxbss.cli.jobs import results
from jaxbss.cli.jobs.additions import EDITABLE, Transcription, with_additions, write_additions
from jaxbss.cli.jobs.results import MANIFEST, MIXTURE, REPORT, Manifest
from jaxbss.cli.jobs.task import Outputs, Shape, Task, Work
from jaxbss.cli.terminal import FLAGS, worded
from jaxbss.io.audio import Recording, open_recording
from jaxbss.io.formats import FORMATS, FileError, require_writable
from jaxbss.io.readers import Placed
from jaxbss.io.transcripts import TRANSCRIPTS
from jaxbss.notes import Channels, Message, Note
from jaxbss.signal.faults.scan import Scan, scan_channels
from jaxbss.signal.readers import duration
from jaxbss.threads import one_blas_thread

if TYPE_CHECKING:
    from jaxbss.kernels.arrays import Progress
    from jaxbss.signal.clocks.joining import Joined

DAY = 86_400  # seconds: a time reference counts from midnight
# Notes of these kinds say what was done. All others are warnings.
FINDINGS = {"synchronized", "started-together", "heard-at", "picture", "one-signal"}
SEPARATING = 0.3  # its share of the time, where Whisper follows
OUT_OF_STEP = Note("clocks", "the files are out of step, so they were lined up as --sync does")


class Input(NamedTuple):
    files: tuple[Path, ...]
    channels: tuple[int, ...] | None = None  # counted through all the files
    sync: bool = False
    may_be_call: bool = False  # one file a person: they may share no sound, and end at any time

    @property
    def name(self) -> str:
        first, *others = self.files
        return f"{first} (and {len(others)} more)" if others else str(first)

    def open(self) -> AbstractContextManager[Recording]:
        return open_recording(
            *self.files, channels=self.channels, sync=self.sync, any_lengths=self.may_be_call
        )

    def lined_up(self, opened: Recording) -> Recording:
        """What `open` gave, on one clock."""
        if not self.sync:
            return opened
        from jaxbss.signal.clocks.joining import Joined, NoMatch, PartialMatch

        names = [str(path) for path in opened.paths]
        try:
            joined = Joined(opened.devices, names, or_together=self.may_be_call)
        except (NoMatch, PartialMatch) as error:
            cure = "add --no-sync" if self.may_be_call else "leave out --sync"
            cause = str(error).rstrip(".")
            raise ValueError(f"{cause}. If they started together, {cure}.") from None
        has_match = len(joined.unmatched) < len(names) - 1
        recording = OnOneClock(opened, joined) if has_match else opened.started_together()
        if joined.unmatched:
            message = (
                f"no sound of {names[0]} was found in {', '.join(joined.unmatched)}, so they are "
                "taken to start together, as the files of a call do. --no-sync skips the search."
            )
            recording.notes += (Note("started-together", message),)
        return recording


class OnOneClock(Recording):
    """A recording's devices on the first one's clock, which makes them one device."""

    def __init__(self, apart: Recording, joined: "Joined") -> None:
        Placed.__init__(self, [joined], [0], [0])
        self.devices, self.paths = (joined,), apart.paths[:1]
        self.lossy, self.lead = apart.lossy, joined.lead
        self.time_reference = apart.first_time_reference
        if self.time_reference is not None:
            earlier = self.time_reference - joined.lead
            self.time_reference = earlier if earlier >= 0 else earlier % (DAY * self.sample_rate)
        self.notes = apart.file_notes + joined.notes


@dataclass(frozen=True)
class Job:
    input: Input
    folder: Path
    task: Task
    audio_format: str = "wav"
    report: bool = False
    overwrite: bool = False
    keep_mixture: bool = False
    transcription: Transcription | None = None
    glimpse: str | None = None  # for a cluster's worker: of the input that the command sees

    @property
    def names(self) -> list[str]:
        """A name of each kind of file that it writes."""
        extras = [REPORT] * self.report + [MIXTURE] * self.keep_mixture
        extras += TRANSCRIPTS if self.transcription else ()
        return self.task.names(FORMATS[self.audio_format].suffix) + extras


class Done(NamedTuple):
    """A result that is on disk."""

    manifest: Manifest
    written: tuple[str, ...]  # the files that this run wrote
    is_new: bool  # or it was separated already


def survey(job: Job) -> tuple[Shape, list[str]]:
    """The recording's size and any advice; or at once a `ValueError`, if the headers show one."""
    for path in (job.folder, *job.folder.parents):
        if os.path.lexists(path) and not os.path.isdir(path):
            raise FileError(path, "not a folder, so no result can go there. Choose one with -o.")
    with job.input.open() as recording:
        shape = Shape.of(recording)
        if job.input.sync:
            # Synchronising would take long. It gives the first device's rate, and at most this.
            rate, seconds = recording.devices[0].sample_rate, sum(map(duration, recording.devices))
            shape = Shape(recording.n_channels, round(rate * seconds), rate)
    if shape.n_channels == 1 and not job.task.takes_mono:
        raise ValueError(
            "this file has one channel (mono), and separation needs two microphones or more. "
            "If each microphone has its own file, give them all with --stack. "
            "For a track of each person's turns, use jaxbss talkers."
        )
    require_writable(job.audio_format, shape.sample_rate)
    return shape, job.task.survey(shape)


def run_job(job: Job, progress: "Progress | None" = None) -> Done:
    """Do a job that passed `survey`. Every refusal comes before JAX is imported."""
    wanted = Manifest(
        inputs=[os.path.realpath(path) for path in job.input.files],
        input_sha256=[results.sha256(path) for path in job.input.files],
        output_sha256={},
        channels=list(job.input.channels or ()),
        sync=job.input.sync,
        audio_format=job.audio_format,
        **job.task.request,
    )
    results.restore(job.folder)
    show = progress or (lambda done: None)
    if earlier := finished_result(job, wanted):
        return Done(*with_additions(job, earlier, show), is_new=False)
    if not job.transcription:
        manifest = _separated(job, wanted, progress)
        return Done(manifest, tuple(manifest.output_sha256), is_new=True)

    def transcribing(done: float) -> None:
        show(SEPARATING + (1 - SEPARATING) * done)

    job.transcription.recogniser()  # a missing model must be known before the wait
    # New tracks displace an earlier transcript or report, so they must wait for the new ones.
    waits = results.results_in(job.folder, job.names) & {REPORT, *TRANSCRIPTS}
    tracks = _separated(
        job, wanted, lambda done: show(SEPARATING * done), transcribing if waits else None
    )
    # The tracks are in place by now, so they outlast a transcription that fails or is stopped.
    manifest, _ = with_additions(job, tracks, transcribing)
    return Done(manifest, tuple(manifest.output_sha256), is_new=True)


@one_blas_thread()  # a cluster's worker has loaded BLAS before it gets our settings
def _separated(
    job: Job, wanted: Manifest, progress: "Progress | None", transcribing: "Progress | None" = None
) -> Manifest:
    with job.input.open() as opened:
        recording, scan = _scanned(job, opened)
        if not job.task.takes_mono:
            require_separable(scan)
        with results.atomic_folder(job.folder) as draft:
            outputs = Outputs(draft, recording, job.audio_format, job.folder.name)
            summary = job.task.run(Work(recording, scan, outputs, progress, job.report))
            notes = (*recording.notes, *summary.notes, *outputs.notes)
            manifest = replace(
                wanted,
                names=summary.diarization.names if summary.diarization else [],
                microphones=[int(channel) for channel in summary.microphones],
                choice=str(summary.choice),
                remarks=list(dict.fromkeys(_remark(note, job.input) for note in notes)),
            )
            if job.report and not job.transcription:
                from jaxbss.cli.report import write_report

                page, sources = outputs.path(REPORT), outputs.audio_files
                write_report(page, job.input, recording, sources, summary, manifest.told)
            if job.keep_mixture:
                shutil.copyfile(job.input.files[0], outputs.path(MIXTURE))
            manifest = manifest.with_files(draft, outputs.names)
            if transcribing:
                added = [*TRANSCRIPTS, *[REPORT] * job.report]
                manifest = write_additions(job, manifest, added, draft, draft, transcribing)
            manifest.write(draft)
            finished_result(job, wanted)  # another run may have finished meanwhile
    return manifest


def _remark(note: Note, given: Input) -> str:
    level = "note" if note.kind in FINDINGS else "warning"
    return f"{level}: {worded(note.message, given.channels)}"


def _scanned(job: Job, opened: Recording) -> tuple[Recording, Scan]:
    """Files that were stacked as they are get lined up after all, if that puts them in step."""

    def scanned(given: Input) -> tuple[Recording, Scan]:
        recording = given.lined_up(opened)
        length = job.task.scan_length(Shape.of(recording))
        return recording, scan_channels(recording, length, lossy=recording.lossy)

    recording, scan = scanned(job.input)
    is_settled = job.input.sync or job.input.may_be_call  # it was either done or forbidden
    if scan.report.notes and len(opened.devices) > 1 and not is_settled:
        with suppress(ValueError):
            joined, again = scanned(job.input._replace(sync=True))
            if not again.report.notes:
                joined.notes += (OUT_OF_STEP,)
                return joined, again
    return recording, scan


def require_separable(scan: Scan) -> None:
    """Refuse channels that hold one signal, where the library would only warn."""
    if scan.report.silent:
        return
    if len(working := scan.working) == 1:
        noise = " or hold only hiss, buzz or static" * bool(scan.report.noisy)
        cause = Message("all but channel ", Channels(working), f" are dead{noise}")
        need = "Separation needs two working microphones or more."
        raise ValueError(Message("the channels hold one signal: ", cause, f". {need}"))
    if scan.holds_one_signal:
        raise ValueError(
            "the channels hold one signal (mono saved as stereo). "
            "Separation needs a recording from two microphones or more."
        )


def finished_result(job: Job, wanted: Manifest) -> Manifest | None:
    """The result's manifest, if it is there already. Raises if writing would lose something."""
    folder = job.folder
    existing = results.results_in(folder, job.names)
    if job.overwrite or not existing:
        return None
    if (manifest := results.read_manifest(folder)) is None:
        unreadable = f"a {MANIFEST} that is damaged, or from a newer jaxbss"
        holds = unreadable if MANIFEST in existing else f"{min(existing)} already"
        raise results.refusal(folder, holds)
    if manifest.input_sha256 != wanted.input_sha256:
        raise results.refusal(folder, "the result of another input")
    if flags := ", ".join(FLAGS.get(name, name) for name in manifest.differences(wanted)):
        raise results.refusal(folder, f"a result made with other options ({flags})")
    # A whole result may lack what can be added to it. Its text may be edited, and is then read.
    needed = manifest.output_sha256.keys() - {REPORT, MIXTURE, *TRANSCRIPTS}
    extras = set() if manifest.command == "talkers" else {REPORT, MIXTURE} & set(job.names)
    is_whole = bool(needed) and existing >= needed | extras
    editable = manifest.output_sha256.keys() & EDITABLE if is_whole else set()
    if changed := existing - {MANIFEST} - manifest.unchanged_outputs(folder) - editable:
        raise results.refusal(folder, results.EDITED.format(min(changed)))
    if not (is_whole or job.transcription or existing.isdisjoint(TRANSCRIPTS)):
        raise results.refusal(folder, "a transcript, but not all of its tracks")
    return manifest if is_whole else None
