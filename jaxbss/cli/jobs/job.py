"""One recording, from its files to a folder of results."""

import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from jaxbss import __version__
from jaxbss.cli.channels import renumbered
from jaxbss.cli.failures import in_flags
from jaxbss.cli.jobs.inputs import Input, shape_of
from jaxbss.cli.jobs.manifest import MANIFEST, Manifest, full_names, read_manifest, sha256
from jaxbss.cli.jobs.outputs import Outputs
from jaxbss.cli.jobs.results import MIXTURE, REPORT, draft_of, require_folder, results_in
from jaxbss.cli.jobs.scan import require_separable
from jaxbss.cli.jobs.task import Progress, Shape, Task
from jaxbss.files.audio import Recording
from jaxbss.files.errors import FileError
from jaxbss.files.formats import FORMATS, require_writable
from jaxbss.linalg.threads import one_blas_thread

# Notes of these kinds say what was done. All others are warnings.
FINDINGS = {"synchronized", "started-together", "heard-at", "picture"}


@dataclass(frozen=True)
class Job:
    input: Input
    folder: Path
    task: Task
    audio_format: str = "wav"
    report: bool = False
    overwrite: bool = False
    keep_mixture: bool = False

    @property
    def extras(self) -> list[str]:
        return [REPORT] * self.report + [MIXTURE] * self.keep_mixture


class Done(NamedTuple):
    """A result that is on disk. `choice` is None if it was there already."""

    manifest: Manifest
    choice: str | None = None
    remarks: tuple[tuple[str, str], ...] = ()  # each "note" or "warning", and its text


def survey(job: Job) -> tuple[Shape, list[str]]:
    """The recording's size and any advice; or at once a `ValueError`, if the headers show one."""
    require_folder(job.folder)
    with job.input.open() as recording:
        shape = shape_of(recording, job.input.sync)
    if shape.n_channels == 1:
        raise ValueError(
            "this file has one channel (mono), and separation needs two microphones or more. "
            "If each microphone has its own file, give them all with --stack."
        )
    require_writable(job.audio_format, shape.sample_rate)
    return shape, job.task.survey(shape)


@one_blas_thread()  # a cluster's worker has loaded BLAS before it gets our settings
def run_job(job: Job, progress: Progress | None = None) -> Done:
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
    if earlier := finished_result(job, wanted):
        return Done(earlier)
    with job.input.open() as opened:
        recording = job.input.lined_up(opened)
        require_separable(recording)
        with draft_of(job.folder) as draft:
            outputs = Outputs(draft, recording, job.audio_format, job.folder.name)
            choice, remarks = _write(job, recording, outputs, progress)
            written = {name: sha256(draft / name) for name in outputs.names}
            manifest = replace(wanted, output_sha256=written)
            manifest.write(draft)
            # Another run may have finished meanwhile.
            finished_result(job, wanted)
    return Done(manifest, choice, remarks)


def _write(
    job: Job, recording: Recording, outputs: Outputs, progress: Progress | None
) -> tuple[str, tuple[tuple[str, str], ...]]:
    summary = job.task.run(recording, outputs, progress, job.report)
    about_channels = [
        note._replace(message=in_flags(renumbered(note.message, job.input.channels)))
        for note in summary.notes
    ]
    remarks = tuple(
        dict.fromkeys(
            ("note" if note.kind in FINDINGS else "warning", note.message)
            for note in (*recording.notes, *about_channels, *outputs.notes)
        )
    )
    if job.report:
        from jaxbss.cli.report import write_report

        sources = outputs.audio_files
        write_report(outputs.path(REPORT), job.input, recording, sources, summary, remarks)
    if job.keep_mixture:
        shutil.copyfile(job.input.files[0], outputs.path(MIXTURE))
    return summary.choice, remarks


def finished_result(job: Job, wanted: Manifest) -> Manifest | None:
    """The result's manifest, if it is there already. Raises if writing would lose something."""
    coming = job.task.names(FORMATS[job.audio_format].suffix) + job.extras
    existing = results_in(job.folder, coming)
    if job.overwrite or not existing:
        return None
    manifest = read_manifest(job.folder)
    if manifest is None:
        unreadable = f"a {MANIFEST} that is damaged, or from a newer jaxbss"
        holds = unreadable if MANIFEST in existing else f"{min(existing)} already"
    elif manifest.input_sha256 != wanted.input_sha256:
        holds = "the result of another input"
    elif differences := manifest.differences(wanted):
        holds = f"a result made with other options ({in_flags(', '.join(differences))})"
    elif changed := existing - {MANIFEST} - manifest.unchanged_outputs(job.folder):
        holds = f"a {min(changed)} that was changed after it was written"
    else:
        needed = manifest.output_sha256.keys() - {REPORT, MIXTURE}
        return manifest if needed and existing.issuperset([*needed, *job.extras]) else None
    raise FileError(
        job.folder, f"holds {holds}. Replace it with --overwrite, or choose a folder with -o."
    )
