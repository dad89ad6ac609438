"""`jaxbss separate`: a known number of sources, a file for each. `jaxbss demo` shows it."""

import shutil
import tempfile
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from typer import Exit, Option

from jaxbss.catalogue import method_name, parse_settings
from jaxbss.cli import options as shared
from jaxbss.cli.interrupts import let_go_of, on_interrupt
from jaxbss.cli.jobs import results
from jaxbss.cli.jobs.results import MANIFEST, MIXTURE, REPORT
from jaxbss.cli.jobs.task import Shape, Summary, Work
from jaxbss.cli.options import parse_channels, parse_ref_mic, takes
from jaxbss.cli.terminal import FLAGS, ProgressDisplay, say
from jaxbss.notes import Channels, Message, Note, errors_about
from jaxbss.options import Options
from jaxbss.separation.plan import Tiling, tiling_of


def separate(
    paths: shared.Paths,
    output: shared.Output = shared.DEFAULT_OUTPUT,
    method: shared.MethodName = "auto",
    assignments: Annotated[
        list[str] | None, takes("NAME=VALUE", "A setting of the method; may be repeated.", "--set")
    ] = None,
    sources: shared.Sources = None,
    iterations: Annotated[int | None, takes("N", "Iterations. Default: the method's own.")] = None,
    n_fft: Annotated[int | None, takes("N", "Frame length in samples. Default: chosen.")] = None,
    hop_length: Annotated[
        int | None, takes("N", "Hop in samples. Default: a quarter frame.")
    ] = None,
    bases: Annotated[
        int | None, takes("N", "NMF bases per source. Default: the method's own.")
    ] = None,
    ref_mic: shared.RefMic = "auto",
    seed: Annotated[int, takes("N", "Seed of the random start.")] = 0,
    channels: shared.ChannelList = None,
    stack: Annotated[
        bool, Option("--stack", help="The files are the channels of one recording.")
    ] = False,
    sync: Annotated[
        bool,
        Option("--sync", help="With --stack: the files are from separate devices; line them up."),
    ] = False,
    audio_format: shared.AudioFormat = "wav",
    report: shared.Report = False,
    overwrite: shared.Overwrite = False,
    jobs: shared.Jobs = 1,
    scheduler: shared.Scheduler = None,
) -> None:
    """Separate recordings into one file per source.

    Writes DIR/<input's stem>/source_1.wav, source_2.wav, ..., loudest first. A rerun skips what
    was finished with the same input and options. With --ref-mic auto, a source is given at the
    first channel unless that barely hears it.

    Exit status: 0 done, 1 some files failed, 2 unusable input or usage.
    """
    method, chosen = method_name(method, "--method"), parse_channels(channels)
    given = {
        "method": method,
        "n_sources": sources,
        "n_iter": iterations,
        "n_fft": n_fft,
        "hop_length": hop_length,
        "n_basis": bases,
        "ref_mic": parse_ref_mic(ref_mic, chosen),
        "seed": seed,
    }
    with errors_about("--set"):
        settings = parse_settings(method, assignments or [])
    options = {name: value for name, value in given.items() if value is not None}
    for name in sorted(settings.keys() & given.keys()):  # one that has a flag counts as that flag
        if options.setdefault(name, settings[name]) != settings.pop(name):
            raise ValueError(f"--set {name} and {FLAGS[name]} disagree: give one of them.")

    from jaxbss.cli.jobs.job import Input, Job
    from jaxbss.cli.runner import run_command

    recordings, task = Input(tuple(paths), chosen, sync), Separate(options, settings)
    request = Job(recordings, output, task, audio_format.lower(), report, overwrite)
    raise Exit(run_command(request, stack, jobs, scheduler))


class Separate(NamedTuple):
    options: dict[str, Any]  # of `jaxbss.separate`, with the method by name
    settings: dict[str, Any]  # of that method's recipe
    takes_mono: bool = False

    @property
    def request(self) -> dict[str, Any]:
        return {"command": "separate", "options": self.options, "settings": self.settings}

    def names(self, suffix: str) -> list[str]:
        return [f"source_1{suffix}"]

    def survey(self, shape: Shape) -> list[str]:
        advice = (
            f"{shape.n_channels} channels, so {self._tiling(shape).n_sources} sources are assumed. "
            "If it holds fewer, say how many with --sources. "
            "For people, `jaxbss talkers` counts them."
        )
        return [advice] * (shape.n_channels > 2 and "n_sources" not in self.options)

    def scan_length(self, shape: Shape) -> int:
        return self._tiling(shape).scan_length(shape.n_samples)

    def run(self, work: Work) -> Summary:
        """The summary is that of the first block with sound."""
        import numpy as np

        from jaxbss.separation.long.blocks import separate_blocks

        recording, scan, outputs, progress, for_report = work
        n_sources, options = self._tiling(Shape.of(recording)).n_sources, self._with_recipe()
        notes: list[Note] = []
        first: Any = None
        has_sound, n_blocks = False, 0
        with outputs.audio([f"source_{n}" for n in range(1, n_sources + 1)]) as append:
            for sources, details in separate_blocks(
                recording, options, scan=scan, progress=progress, with_losses=for_report
            ):
                append(sources)
                notes += details.notes
                if not has_sound:
                    first, has_sound = details, bool(sources.any())
                n_blocks += 1
        microphones = np.broadcast_to(first.ref_mic, n_sources).tolist()
        which = f" (first of {n_blocks} blocks)" * (n_blocks > 1)
        is_auto = options.ref_mic == "auto"
        if np.ndim(first.ref_mic) or (is_auto and first.ref_mic != scan.working[0]):
            heard_at = Message("the sources are heard at channels ", Channels(microphones), which)
            notes.append(Note("heard-at", heard_at))
        settings = "".join(f", {name}={value}" for name, value in self.settings.items())
        losses = [] if first.losses is None else np.asarray(first.losses).tolist()
        return Summary(first.describe() + settings + which, microphones, notes, losses)

    def _tiling(self, shape: Shape) -> Tiling:
        return tiling_of(*shape, Options.of(self.options))

    def _with_recipe(self) -> Options:
        options = Options.of(self.options)
        if not self.settings:
            return options
        from jaxbss.core.recipes import build

        bases = {} if options.n_basis is None else {"n_basis": options.n_basis}
        recipe = build(options.method, **self.settings, **bases)
        return options._replace(method=recipe, n_basis=None)


def demo(
    output: shared.Output = shared.DEFAULT_OUTPUT,
    method: shared.MethodName = "auto",
    report: shared.Report = False,
    overwrite: shared.Overwrite = False,
) -> None:
    """Separate a bundled recording, and print the dB gained.

    Writes the mixture and the two talkers to DIR/demo.
    """
    import soundfile

    from jaxbss.cli.jobs.job import Input, Job, run_job, survey
    from jaxbss.io.audio import demo_recording, read_audio

    task = Separate({"method": method_name(method, "--method")}, {})
    recording, folder = demo_recording(), output / "demo"
    say("Separating two talkers, recorded together by two microphones in a simulated room.")
    with (
        tempfile.TemporaryDirectory() as scratch,
        on_interrupt(lambda: results.abandon_drafts([folder])),
        on_interrupt(lambda: let_go_of(Path(scratch))),
        on_interrupt(lambda: shutil.rmtree(scratch)),
        ProgressDisplay(total=1) as display,
    ):
        mixture = Path(scratch, MIXTURE)
        soundfile.write(mixture, recording.mixture.T, recording.sample_rate, subtype="PCM_16")
        # An earlier demo that is untouched costs nothing to replace.
        if (earlier := results.read_manifest(folder)) and MIXTURE in earlier.output_sha256:
            at_stake = results.results_in(folder, ["source_1.wav", REPORT]) - {MANIFEST}
            overwrite |= at_stake == earlier.unchanged_outputs(folder)
        job = Job(Input((mixture,)), folder, task, "wav", report, overwrite, keep_mixture=True)
        survey(job)
        result = run_job(job, display.show).manifest
    say(result.choice)

    from jaxbss.metrics import bss_eval_improvement

    references, files = recording.images[:, 0], list(result.output_sha256)
    estimates, _ = read_audio(*(folder / name for name in files[: len(references)]))
    gains = bss_eval_improvement(references, estimates, recording.mixture[0]).sdr.tolist()
    each = " and ".join(f"{gain:.1f}" for gain in gains)
    say(f"SDR improvement: {sum(gains) / len(gains):.1f} dB ({each} for the two talkers)")
    say(f"Wrote {', '.join(files)} to {folder}")
