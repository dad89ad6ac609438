"""One recording, from its files to a folder of results."""

import shutil
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from jaxbss import __version__
from jaxbss.cli.jobs.additions import (
    EDITABLE,
    Transcription,
    remarks_in,
    with_additions,
    with_summary,
    write_additions,
)
from jaxbss.cli.jobs.inputs import Input
from jaxbss.cli.jobs.manifest import MANIFEST, Manifest, full_names, read_manifest, sha256
from jaxbss.cli.jobs.outputs import Outputs
from jaxbss.cli.jobs.results import (
    MIXTURE,
    REPORT,
    changed_file,
    draft_of,
    refusal,
    require_folder,
    restore,
    results_in,
)
from jaxbss.cli.jobs.scan import require_separable
from jaxbss.cli.jobs.task import Shape, Task, Work
from jaxbss.cli.terminal import FLAGS, worded
from jaxbss.io.audio import Recording
from jaxbss.io.formats import FORMATS, require_writable
from jaxbss.io.transcripts import TRANSCRIPTS
from jaxbss.notes import Note
from jaxbss.signal.clocks.spectra import duration
from jaxbss.signal.faults.scan import Scan, scan_channels
from jaxbss.threads import one_blas_thread

if TYPE_CHECKING:
    from jaxbss.kernels.arrays import Progress

# Notes of these kinds say what was done. All others are warnings.
FINDINGS = {"synchronized", "started-together", "heard-at", "picture", "one-signal"}
SEPARATING = 0.3  # its share of the time, where Whisper follows
OUT_OF_STEP = Note("clocks", "the files are out of step, so they were lined up as --sync does")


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
        transcripts = TRANSCRIPTS if self.transcription else ()
        return [*self.task.names(FORMATS[self.audio_format].suffix), *transcripts]

    @property
    def extras(self) -> list[str]:
        return [REPORT] * self.report + [MIXTURE] * self.keep_mixture


class Done(NamedTuple):
    """A result that is on disk. `choice` is None if it was separated already."""

    manifest: Manifest
    choice: str | None = None
    remarks: tuple[tuple[str, str], ...] = ()  # each "note" or "warning", and its text
    written: tuple[str, ...] = ()  # the files that this run wrote


def survey(job: Job) -> tuple[Shape, list[str]]:
    """The recording's size and any advice; or at once a `ValueError`, if the headers show one."""
    require_folder(job.folder)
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
    files, channels, sync, _ = job.input
    wanted = Manifest(
        full_names(files),
        [sha256(path) for path in files],
        output_sha256={},
        version=__version__,
        channels=list(channels or ()),
        sync=sync,
        audio_format=job.audio_format,
        **job.task.request,
    )
    restore(job.folder)
    earlier, show = finished_result(job, wanted), progress or (lambda done: None)
    share = 0.0 if earlier else SEPARATING

    def transcribing(done: float) -> None:
        show(share + (1 - share) * done)

    if earlier:
        done = Done(earlier, remarks=remarks_in(earlier))
    elif not job.transcription:
        return _separated(job, wanted, progress)
    else:
        job.transcription.recogniser()  # a missing model must be known before the wait
        # New tracks displace an earlier transcript or report, so they must wait for the new ones.
        waits = results_in(job.folder, job.names + job.extras) & {REPORT, *TRANSCRIPTS}
        done = _separated(job, wanted, lambda x: show(share * x), transcribing if waits else None)
    # The tracks are in place by now, so they outlast a transcription that fails or is stopped.
    manifest, added = with_additions(job, done.manifest, transcribing)
    return done._replace(manifest=manifest, written=done.written + added)


@one_blas_thread()  # a cluster's worker has loaded BLAS before it gets our settings
def _separated(
    job: Job, wanted: Manifest, progress: "Progress | None", transcribing: "Progress | None" = None
) -> Done:
    files, channels, *_ = job.input
    with job.input.open() as opened:
        recording, scan = _scanned(job, opened)
        if not job.task.takes_mono:
            require_separable(scan)
        with draft_of(job.folder) as draft:
            outputs = Outputs(draft, recording, job.audio_format, job.folder.name)
            summary = job.task.run(Work(recording, scan, outputs, progress, job.report))
            remarks = _remarks((*recording.notes, *summary.notes, *outputs.notes), channels)
            if job.report and not job.transcription:
                from jaxbss.cli.report import write_report

                sources = outputs.audio_files
                write_report(outputs.path(REPORT), job.input, recording, sources, summary, remarks)
            if job.keep_mixture:
                shutil.copyfile(files[0], outputs.path(MIXTURE))
            written = {name: sha256(draft / name) for name in outputs.names}
            manifest = replace(wanted, output_sha256=written)
            manifest = with_summary(manifest, summary, remarks)
            if transcribing:
                added = [*TRANSCRIPTS, *[REPORT] * job.report]
                manifest = write_additions(job, manifest, added, draft, draft, transcribing)
            manifest.write(draft)
            # Another run may have finished meanwhile.
            finished_result(job, wanted)
    return Done(manifest, summary.choice, remarks, tuple(manifest.output_sha256))


def _scanned(job: Job, opened: Recording) -> tuple[Recording, Scan]:
    """Files that were stacked as they are get lined up after all, if that puts them in step."""

    def scanned(given: Input) -> tuple[Recording, Scan]:
        recording = given.lined_up(opened)
        length = job.task.scan_length(Shape.of(recording))
        return recording, scan_channels(recording, length, lossy=recording.lossy)

    recording, scan = scanned(job.input)
    # For a call's files, that was either done or forbidden.
    if (
        scan.report.notes
        and len(opened.devices) > 1
        and not (job.input.sync or job.input.may_be_call)
    ):
        with suppress(ValueError):
            joined, again = scanned(job.input._replace(sync=True))
            if not again.report.notes:
                joined.notes += (OUT_OF_STEP,)
                return joined, again
    return recording, scan


def _remarks(notes: Iterable[Note], channels: Sequence[int] | None) -> tuple[tuple[str, str], ...]:
    """Each thing once."""
    remarks = (
        ("note" if note.kind in FINDINGS else "warning", worded(note.message, channels))
        for note in notes
    )
    return tuple(dict.fromkeys(remarks))


def finished_result(job: Job, wanted: Manifest) -> Manifest | None:
    """The result's manifest, if it is there already. Raises if writing would lose something."""
    existing = results_in(job.folder, job.names + job.extras)
    if job.overwrite or not existing:
        return None
    manifest = read_manifest(job.folder)
    if manifest is None:
        unreadable = f"a {MANIFEST} that is damaged, or from a newer jaxbss"
        holds = unreadable if MANIFEST in existing else f"{min(existing)} already"
    elif manifest.input_sha256 != wanted.input_sha256:
        holds = "the result of another input"
    elif flags := [FLAGS.get(name, name) for name in manifest.differences(wanted)]:
        holds = f"a result made with other options ({', '.join(flags)})"
    elif changed := _endangered(job, manifest, existing):
        holds = changed_file(changed)
    elif _is_whole(job, manifest, existing):
        return manifest
    elif job.transcription or existing.isdisjoint(TRANSCRIPTS):
        return None
    else:
        holds = "a transcript, but not all of its tracks"
    raise refusal(job.folder, holds)


def _endangered(job: Job, manifest: Manifest, existing: set[str]) -> set[str]:
    """What was changed. But the text of a whole result may be edited, and is then read."""
    changed = existing - {MANIFEST} - manifest.unchanged_outputs(job.folder)
    editable = manifest.output_sha256.keys() & EDITABLE
    return changed - editable if _is_whole(job, manifest, existing) else changed


def _is_whole(job: Job, manifest: Manifest, existing: set[str]) -> bool:
    """But for what can be added to it."""
    needed = manifest.output_sha256.keys() - {REPORT, MIXTURE, *TRANSCRIPTS}
    extras = [] if manifest.command == "talkers" else job.extras
    return bool(needed) and existing.issuperset([*needed, *extras])
