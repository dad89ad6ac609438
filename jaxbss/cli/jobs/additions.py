"""Add a transcript or a report to a finished result of `talkers`, from its own files.

Someone may have edited its RTTM or its transcript meanwhile, and named other people in them.
"""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from jaxbss.cli.jobs import results
from jaxbss.cli.jobs.results import MANIFEST, REPORT, RTTM, Manifest
from jaxbss.cli.jobs.task import Summary
from jaxbss.cli.terminal import worded
from jaxbss.io.audio import open_recording
from jaxbss.io.formats import FileError
from jaxbss.io.names import rttm_labels
from jaxbss.io.transcripts import SEGLST, TRANSCRIPTS, Line, read_transcript, write_transcripts
from jaxbss.io.turns import Diarization, Segment, read_turns
from jaxbss.notes import message_of
from jaxbss.signal.readers import AudioReader, Selected
from jaxbss.signal.resampling import Resampled
from jaxbss.talkers.options import DEFAULT_MODEL

if TYPE_CHECKING:
    from jaxbss.cli.jobs.job import Job
    from jaxbss.kernels.arrays import Progress

EDITABLE = (RTTM, *TRANSCRIPTS)
MISFIT = "it does not fit the files beside it. Make the result anew with --overwrite."
EXCERPT = 8.0  # seconds of each turn
RENAMED = 10.0  # the odds that a new name stands for one that is gone, and not for a new person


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

    def made(self, manifest: Manifest, folder: Path) -> bool:
        """Whether that result's transcript is from this model as it is today, and this language."""
        from jaxbss.talkers.checkpoints import files_of, revision

        if manifest.transcription != self._asdict():
            return False
        if manifest.model_revision:
            return revision(self.model) in (manifest.model_revision, "")
        # Without a revision, only the files' times can tell.
        written = min(os.path.getmtime(folder / name) for name in TRANSCRIPTS)
        return all(os.path.getmtime(path) <= written for path in files_of(self.model))


def with_additions(
    job: "Job", manifest: Manifest, progress: "Progress"
) -> tuple[Manifest, tuple[str, ...]]:
    """Write what the job asks for and the result lacks, and give the names of those files."""
    folder, edits = job.folder, _edits(job.folder, manifest)
    held = results.results_in(folder) & manifest.output_sha256.keys()
    corrected, needs_words = edits.keys() & {*TRANSCRIPTS}, job.transcription is not None
    if job.transcription and held >= {*TRANSCRIPTS} and job.transcription.made(manifest, folder):
        needs_words = not corrected and manifest.transcribed_turns != edits.get(RTTM, "")
    if needs_words and corrected:
        raise results.refusal(folder, results.EDITED.format(min(corrected)))
    # Where the manifest does not know what was said, only the report does. It stays unless asked.
    is_outdated = needs_words and REPORT in held and (job.report or bool(manifest.choice))
    is_current = REPORT in held and manifest.reported_edits == edits
    needs_report = is_outdated or (job.report and not is_current)
    if added := (*TRANSCRIPTS * needs_words, *[REPORT] * needs_report):
        with results.atomic_folder(folder, adding=True) as draft:
            longer = write_additions(job, manifest, added, folder, draft, progress)
            if not manifest.is_in(folder) or _edits(folder, manifest) != edits:
                raise FileError(folder, "this result was changed meanwhile. Run this again.")
            longer.write(draft)
        return longer, added
    return manifest, ()


def write_additions(
    job: "Job",
    manifest: Manifest,
    added: Sequence[str],
    folder: Path,
    draft: Path,
    progress: "Progress",
) -> Manifest:
    """Write those files into `draft`, from the result in `folder`."""
    audio, edits = [folder / name for name in manifest.audio], _edits(folder, manifest)
    if len(audio) != len(manifest.names) + 1:
        raise FileError(folder / MANIFEST, MISFIT)
    names, lines = [*manifest.names, audio[-1].stem], []
    segments = _segments_in(folder / RTTM, names)
    with open_recording(*audio) as tracks:
        if (words := job.transcription) and SEGLST in added:
            from jaxbss.talkers.checkpoints import revision
            from jaxbss.talkers.transcription import lines_in

            recogniser = words.recogniser()  # it may download the revision
            manifest = replace(
                manifest,
                transcription=words._asdict(),
                model_revision=revision(words.model),
                transcribed_turns=edits.get(RTTM, ""),
            )
            own = Selected(tracks, _rows_of(len(names), tracks, segments))
            lines = lines_in(own, segments, recogniser, progress)
            write_transcripts(draft, job.folder.name, names, lines)
        elif results.results_in(folder) & manifest.output_sha256.keys() & {*TRANSCRIPTS}:
            lines = read_transcript(folder, names, edits)
        rows = _rows_of(len(names), tracks, segments, lines)
    if REPORT in added:
        from jaxbss.cli.report import write_report

        others = {name: audio[row] for name, row in [*zip(names, rows, strict=True)][len(audio) :]}
        heard_at, found = manifest.microphones, Diarization(manifest.names, segments)
        summary = Summary(manifest.choice, heard_at, (), None, found)
        with job.input.open() as opened:
            if len(heard_at) not in (0, len(audio)) or {*heard_at} - {*range(opened.n_channels)}:
                raise FileError(folder / MANIFEST, MISFIT)
            whole = job.input.lined_up(opened)
            start = whole.lead if manifest.starts_with_first_file else 0
            mixture, page = Resampled(whole, 1, start, tracks.n_samples), draft / REPORT
            write_report(page, job.input, mixture, audio, summary, manifest.told, lines, others)
        manifest = replace(manifest, reported_edits=edits)
    return manifest.with_files(draft, added)


def _edits(folder: Path, manifest: Manifest) -> dict[str, str]:
    """The digest of each file of text that was changed after it was written."""
    names = (name for name in EDITABLE if name in manifest.output_sha256)
    digests = {name: results.sha256(folder / name) for name in names if (folder / name).is_file()}
    return {name: one for name, one in digests.items() if one != manifest.output_sha256[name]}


def _segments_in(path: Path, names: list[str]) -> list[Segment]:
    """A label that is new is added to `names`."""
    listed = read_turns(path) if path.read_bytes().strip() else {}
    turns = [turn for own in listed.values() for turn in own if turn.start < turn.end]
    rows = {name: row for one in (names, rttm_labels(names)) for row, name in enumerate(one)}
    for name in dict.fromkeys(turn.name for turn in turns if turn.name not in rows):
        rows[name] = len(names)
        names.append(name)
    return [Segment(rows[name], start, end) for name, start, end, _ in turns]


def _rows_of(n_people: int, tracks: AudioReader, *lists: Sequence[Segment | Line]) -> list[int]:
    """Each person's track. One who is past those has the track that holds their turns."""
    count = tracks.n_channels
    rows = list(range(count))
    for person in range(count, n_people):
        turns = next(turns for turns in lists if any(one.talker == person for one in turns))
        energy = np.zeros(count)
        for _, start, end, *_ in (one for one in turns if one.talker == person):
            span = np.array([start, min(end, start + EXCERPT)]) * tracks.sample_rate
            first, last = span.clip(0, tracks.n_samples).astype(int).tolist()
            energy += np.square(tracks.read(first, max(first, last)), dtype=float).sum(1)
        energy[[*{rows[one.talker] for one in turns if one.talker < person}]] /= RENAMED
        rows.append(int(energy[: max(count - 1, 1)].argmax()))  # not the background
    return rows
