"""Add a transcript or a report to a finished result of `talkers`, from its own files."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from jaxbss.cli.jobs.cast import segments_in, tracks_of
from jaxbss.cli.jobs.manifest import MANIFEST, Manifest, read_manifest, sha256
from jaxbss.cli.jobs.results import REPORT, RTTM, changed_file, draft_of, refusal, results_in
from jaxbss.cli.jobs.task import Summary
from jaxbss.cli.terminal import worded
from jaxbss.io.audio import open_recording
from jaxbss.io.formats import FORMATS, FileError
from jaxbss.io.segments import Diarization
from jaxbss.io.transcripts import SEGLST, TRANSCRIPTS, read_transcript, write_transcripts
from jaxbss.notes import message_of
from jaxbss.signal.readers import Selected
from jaxbss.signal.resampling import Resampled
from jaxbss.talkers.options import DEFAULT_MODEL

if TYPE_CHECKING:
    from jaxbss.cli.jobs.job import Job
    from jaxbss.kernels.arrays import Progress

EDITABLE = (RTTM, *TRANSCRIPTS)
MISFIT = "it does not fit the files beside it. Make the result anew with --overwrite."


class Transcription(NamedTuple):
    model: str
    language: str  # empty if it is to be detected

    @classmethod
    def of(cls, model: str | None, language: str | None) -> Self:
        """A folder goes by its full name, since workers have working directories of their own."""
        model = model or DEFAULT_MODEL
        return cls(os.path.abspath(model) if os.path.isdir(model) else model, language or "")

    def recogniser(self) -> Any:
        """The weights are loaded once for each process."""
        from jaxbss.talkers.transcription import recogniser_of

        try:
            return recogniser_of(self.model, self.language or None)
        except (ImportError, ValueError) as error:
            raise ValueError(f"{worded(message_of(error))}.") from None

    def revision(self) -> str:
        from jaxbss.talkers.checkpoints import revision

        return revision(self.model)

    def made(self, manifest: Manifest, folder: Path) -> bool:
        """Whether that result's transcript is from this model as it is today, and this language."""
        from jaxbss.talkers.checkpoints import files_of

        if manifest.transcription != self._asdict():
            return False
        if manifest.model_revision:
            return self.revision() in (manifest.model_revision, "")
        # Format 3 has no revision, so only the files' times can tell.
        written = min(os.path.getmtime(folder / name) for name in TRANSCRIPTS)
        return all(os.path.getmtime(path) <= written for path in files_of(self.model))


def remarks_in(manifest: Manifest) -> tuple[tuple[str, str], ...]:
    return tuple(one.partition(": ")[::2] for one in manifest.remarks)


def with_summary(
    manifest: Manifest, summary: Summary, remarks: Sequence[tuple[str, str]]
) -> Manifest:
    if summary.diarization is None:
        return manifest
    return replace(
        manifest,
        names=summary.diarization.names,
        microphones=[int(channel) for channel in summary.microphones],
        choice=str(summary.choice),
        remarks=[f"{level}: {text}" for level, text in remarks],
    )


def with_additions(
    job: "Job", manifest: Manifest, progress: "Progress"
) -> tuple[Manifest, tuple[str, ...]]:
    """Write what the job asks for and the result lacks, and give the names of those files."""
    folder = job.folder
    held = results_in(folder) & manifest.output_sha256.keys()
    edits = _edits(folder, manifest)
    needs_words = _needs_words(job, manifest, held, edits)
    # A report from before format 3 stays unless one is asked for, since only it has the warnings.
    is_outdated = needs_words and REPORT in held and (job.report or bool(manifest.choice))
    is_current = REPORT in held and manifest.reported_edits == edits
    needs_report = is_outdated or (job.report and not is_current)
    if not (added := (*TRANSCRIPTS * needs_words, *[REPORT] * needs_report)):
        return manifest, ()
    with draft_of(folder, adding=True) as draft:
        longer = write_additions(job, manifest, added, folder, draft, progress)
        if read_manifest(folder) != manifest or _edits(folder, manifest) != edits:
            raise FileError(folder, "this result was changed meanwhile. Run this again.")
        longer.write(draft)
    return longer, added


def write_additions(
    job: "Job",
    manifest: Manifest,
    added: Sequence[str],
    folder: Path,
    draft: Path,
    progress: "Progress",
) -> Manifest:
    """Write those files into `draft`, from the result in `folder`."""
    suffix, edits = FORMATS[manifest.audio_format].suffix, _edits(folder, manifest)
    audio = [folder / name for name in manifest.output_sha256 if name.endswith(suffix)]
    talkers = manifest.names or [path.stem for path in audio[:-1]]
    if len(audio) != len(talkers) + 1:
        raise FileError(folder / MANIFEST, MISFIT)
    names, lines = [*talkers, audio[-1].stem], []
    segments = segments_in(folder / RTTM, names)
    if (words := job.transcription) and SEGLST in added:
        from jaxbss.talkers.transcription import lines_in

        recogniser, revision = words.recogniser(), words.revision()
        with open_recording(*audio) as tracks:
            own = Selected(tracks, tracks_of(len(names), audio, segments))
            lines = lines_in(own, segments, recogniser, progress)
        write_transcripts(draft, job.folder.name, names, lines)
        manifest = replace(
            manifest,
            transcription=words._asdict(),
            model_revision=revision,
            transcribed_turns=edits.get(RTTM, ""),
        )
    elif results_in(folder) & manifest.output_sha256.keys() & {*TRANSCRIPTS}:
        lines = read_transcript(folder, names, edits)
    if REPORT in added:
        from jaxbss.cli.report import write_report

        rows = tracks_of(len(names), audio, segments, lines)
        others = {name: audio[row] for name, row in [*zip(names, rows, strict=True)][len(audio) :]}
        found = Diarization(talkers, segments)
        summary = Summary(manifest.choice, manifest.microphones, (), None, found)
        with job.input.open() as opened, open_recording(audio[-1]) as background:
            whole, length = job.input.lined_up(opened), background.n_samples
            # Before version 0.4, a result began with its first file.
            mixture = Resampled(whole, 1, whole.lead * (whole.n_samples != length), length)
            channels, heard_at = range(mixture.n_channels), manifest.microphones
            if len(heard_at) not in (0, len(audio)) or not set(heard_at) <= set(channels):
                raise FileError(folder / MANIFEST, MISFIT)
            remarks = remarks_in(manifest)
            write_report(draft / REPORT, job.input, mixture, audio, summary, remarks, lines, others)
        manifest = replace(manifest, reported_edits=edits)
    written = {name: sha256(draft / name) for name in added}
    return replace(manifest, output_sha256=manifest.output_sha256 | written)


def _edits(folder: Path, manifest: Manifest) -> dict[str, str]:
    """The digest of each file of text that was changed after it was written."""
    names = (name for name in EDITABLE if name in manifest.output_sha256)
    digests = {name: sha256(folder / name) for name in names if (folder / name).is_file()}
    return {name: one for name, one in digests.items() if one != manifest.output_sha256[name]}


def _needs_words(job: "Job", manifest: Manifest, held: set[str], edits: dict[str, str]) -> bool:
    """Raises if a new transcript is needed, and would replace someone's corrections."""
    if not (words := job.transcription):
        return False
    corrected = edits.keys() & {*TRANSCRIPTS}
    if held.issuperset(TRANSCRIPTS) and words.made(manifest, job.folder):
        return not corrected and manifest.transcribed_turns != edits.get(RTTM, "")
    if corrected:
        raise refusal(job.folder, changed_file(corrected))
    return True
