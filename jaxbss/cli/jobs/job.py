"""One recording, from its files to a folder of sources."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxbss.cli.jobs.manifest import MANIFEST, Manifest, full_names, read_manifest, sha256
from jaxbss.cli.jobs.results import (
    MIXTURE,
    REPORT,
    draft_of,
    require_folder,
    results_in,
    source_names,
)
from jaxbss.cli.jobs.scan import require_separable
from jaxbss.files.audio import Recording, open_recording
from jaxbss.files.errors import FileError
from jaxbss.files.writer import source_writer
from jaxbss.planning.notes import Note
from jaxbss.planning.options import Options
from jaxbss.planning.plan import plan
from jaxbss.separation.long import block_length, separate_blocks

if TYPE_CHECKING:
    from jaxbss.separation.whole import Separation


@dataclass(frozen=True)
class Job:
    """Separate `inputs`, the channels of one recording, with `options` of `jaxbss.separate`."""

    inputs: tuple[Path, ...]
    folder: Path
    options: dict[str, Any]
    report: bool = False
    overwrite: bool = False
    keep_mixture: bool = False

    @property
    def name(self) -> str:
        first, *others = self.inputs
        return f"{first} (and {len(others)} more)" if others else str(first)


class Survey(NamedTuple):
    """What a job's headers and options tell."""

    n_channels: int
    n_samples: int
    n_sources: int


class Done(NamedTuple):
    """A result that is on disk. `choice` is None if it was there already."""

    files: list[str]
    choice: str | None = None
    warnings: tuple[str, ...] = ()


def survey(job: Job) -> Survey:
    """Raise `ValueError` at once for an unreadable file, a wrong option or a limit passed."""
    require_folder(job.folder)
    with open_recording(*job.inputs) as recording:
        return _survey(recording, job.options)


def run_job(job: Job, progress: Callable[[float], None] | None = None) -> Done:
    """Separate and write. Every refusal is a `ValueError`, and comes before JAX is imported."""
    with open_recording(*job.inputs) as recording:
        sources = source_names(_survey(recording, job.options).n_sources)
        files = sources + [REPORT] * job.report + [MIXTURE] * job.keep_mixture
        digests = [sha256(path) for path in job.inputs]
        if _is_finished(job, files, digests):
            return Done(files)
        require_separable(recording)
        with draft_of(job.folder) as draft:
            paths = [draft / name for name in sources]
            details, choice, notes = _write_sources(job, recording, paths, progress)
            if job.report:
                from jaxbss.cli.report import write_report

                write_report(draft / REPORT, job.inputs, paths, details, choice, notes)
            if job.keep_mixture:
                shutil.copyfile(job.inputs[0], draft / MIXTURE)
            written = {name: sha256(draft / name) for name in files}
            Manifest(full_names(job.inputs), digests, job.options, written).write(draft)
            # Another run may have finished meanwhile.
            _is_finished(job, files, digests)
    return Done(files, choice, tuple(notes))


def _survey(recording: Recording, options: dict[str, Any]) -> Survey:
    n_channels, n_samples, rate = recording.n_channels, recording.n_samples, recording.sample_rate
    if n_channels == 1:
        raise ValueError(
            "this file has one channel (mono), and separation needs two microphones or more. "
            "If each microphone has its own file, give them all with --stack."
        )
    chosen = Options.of(options)
    at_once = block_length(n_channels, n_samples, rate, chosen)
    return Survey(n_channels, n_samples, plan(n_channels, at_once, rate, chosen).n_sources)


def _is_finished(job: Job, files: list[str], digests: list[str]) -> bool:
    """Whether the result is there already. Raises if writing it would lose something."""
    existing = results_in(job.folder, files)
    if job.overwrite or not existing:
        return False
    manifest = read_manifest(job.folder)
    if manifest is None:
        holds = f"{min(existing)} already"
    elif manifest.input_sha256 != digests:
        holds = "the result of another input"
    elif manifest.options != job.options:
        holds = "a result made with other options"
    elif changed := existing - {MANIFEST} - manifest.unchanged_outputs(job.folder):
        holds = f"a {min(changed)} that was changed after it was written"
    else:
        return existing.issuperset(files)
    raise FileError(
        job.folder, f"holds {holds}. Replace it with --overwrite, or choose a folder with -o."
    )


def _write_sources(
    job: Job, recording: Recording, paths: list[Path], progress: Callable[[float], None] | None
) -> tuple["Separation", str, list[str]]:
    """Write every block. Give the details of the first with sound, a line about them, and notes."""
    n_samples, rate = recording.n_samples, recording.sample_rate
    notes: list[Note] = []
    details, peak, n_blocks = None, 0.0, 0
    with source_writer(paths, n_samples, rate, "wav", recording.time_reference) as writer:
        for block in separate_blocks(
            recording,
            Options.of(job.options),
            progress=progress,
            with_losses=job.report,
        ):
            if not np.isfinite(block.sources).all():
                raise FloatingPointError("the separation gave values that are not finite")
            writer.append(block.sources)
            notes += block.details.notes
            if not peak:
                details = block.details
            peak = max(peak, float(np.abs(block.sources).max()))
            n_blocks += 1
    messages = [note.message for note in (*notes, *recording.notes, *writer.notes)]
    assert details is not None
    choice = details.describe() + f" (first of {n_blocks} blocks)" * (n_blocks > 1)
    return details, choice, list(dict.fromkeys(messages))
