"""`jaxbss demo`."""

import shutil
import tempfile
from pathlib import Path

from jaxbss.catalogue import method_name
from jaxbss.cli.interrupts import let_go_of, on_interrupt
from jaxbss.cli.jobs.manifest import MANIFEST, read_manifest
from jaxbss.cli.jobs.results import MIXTURE, REPORT, abandon_drafts, results_in
from jaxbss.cli.options import DEFAULT_OUTPUT, Method, Output, Overwrite, Report
from jaxbss.cli.separate import Separate
from jaxbss.cli.terminal import say


def demo(
    output: Output = DEFAULT_OUTPUT,
    method: Method = "auto",
    report: Report = False,
    overwrite: Overwrite = False,
) -> None:
    """Separate a bundled recording, and print the dB gained.

    Writes the mixture and the two talkers to DIR/demo.
    """
    import soundfile

    from jaxbss.cli.jobs.inputs import Input
    from jaxbss.cli.jobs.job import Job, run_job, survey
    from jaxbss.cli.progress import ProgressDisplay
    from jaxbss.io.audio import demo_recording, read_audio

    task = Separate({"method": method_name(method, "--method")}, {})
    recording, folder = demo_recording(), output / "demo"
    say("Separating two talkers, recorded together by two microphones in a simulated room.")
    with (
        tempfile.TemporaryDirectory() as scratch,
        on_interrupt(lambda: abandon_drafts([folder])),
        on_interrupt(lambda: let_go_of(Path(scratch))),
        on_interrupt(lambda: shutil.rmtree(scratch)),
        ProgressDisplay(total=1) as display,
    ):
        mixture = Path(scratch, MIXTURE)
        soundfile.write(mixture, recording.mixture.T, recording.sample_rate, subtype="PCM_16")
        overwrite = overwrite or _holds_earlier_demo(folder)
        job = Job(Input((mixture,)), folder, task, "wav", report, overwrite, keep_mixture=True)
        survey(job)
        done = run_job(job, display.show)
    say(str(done.choice))

    from jaxbss.metrics import bss_eval_improvement

    references = recording.images[:, 0]
    files = list(done.manifest.output_sha256)
    estimates, _ = read_audio(*(folder / name for name in files[: len(references)]))
    gains = bss_eval_improvement(references, estimates, recording.mixture[0]).sdr.tolist()
    each = " and ".join(f"{gain:.1f}" for gain in gains)
    say(f"SDR improvement: {sum(gains) / len(gains):.1f} dB ({each} for the two talkers)")
    say(f"Wrote {', '.join(files)} to {folder}")


def _holds_earlier_demo(folder: Path) -> bool:
    """Whether the folder holds a demo's untouched result, which costs nothing to replace."""
    manifest = read_manifest(folder)
    return (
        manifest is not None
        and MIXTURE in manifest.output_sha256
        and results_in(folder, ["source_1.wav", REPORT]) - {MANIFEST}
        == manifest.unchanged_outputs(folder)
    )
