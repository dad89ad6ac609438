"""`jaxbss separate`: a known number of sources, a file for each."""

from typing import Annotated, Any, NamedTuple

from typer import Exit, Option

from jaxbss.catalogue import method_name, parse_settings
from jaxbss.cli import options as shared
from jaxbss.cli.channels import parse_channels, parse_ref_mic
from jaxbss.cli.jobs.task import Shape, Summary, Work
from jaxbss.cli.terminal import FLAGS
from jaxbss.notes import Channels, Message, Note, errors_about
from jaxbss.options import Options
from jaxbss.separation.plan import Tiling, tiling_of


def _number(description: str) -> Any:
    return Option(metavar="N", help=description)


def separate(
    paths: shared.Paths,
    output: shared.Output = shared.DEFAULT_OUTPUT,
    method: shared.Method = "auto",
    assignments: Annotated[
        list[str] | None,
        Option("--set", metavar="NAME=VALUE", help="A setting of the method; may be repeated."),
    ] = None,
    sources: Annotated[int | None, _number("How many sources. Default: one per channel.")] = None,
    iterations: Annotated[int | None, _number("Iterations. Default: the method's own.")] = None,
    n_fft: Annotated[int | None, _number("Frame length in samples. Default: chosen.")] = None,
    hop_length: Annotated[int | None, _number("Hop in samples. Default: a quarter frame.")] = None,
    bases: Annotated[
        int | None, _number("NMF bases per source. Default: the method's own.")
    ] = None,
    ref_mic: shared.RefMic = "auto",
    seed: Annotated[int, _number("Seed of the random start.")] = 0,
    channels: shared.Channels = None,
    stack: shared.Stack = False,
    sync: shared.Sync = False,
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
    options, settings = _with_settings(given, assignments or [])

    from jaxbss.cli.jobs.inputs import Input
    from jaxbss.cli.jobs.job import Job
    from jaxbss.cli.runner import run_command

    recordings, task = Input(tuple(paths), chosen, sync), Separate(options, settings)
    request = Job(recordings, output, task, audio_format.lower(), report, overwrite)
    raise Exit(run_command(request, stack, jobs, scheduler))


def _with_settings(
    given: dict[str, Any], assignments: list[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options that were given, and the settings. One that has a flag counts as that flag."""
    with errors_about("--set"):
        settings = parse_settings(given["method"], assignments)
    options = {name: value for name, value in given.items() if value is not None}
    for name in sorted(settings.keys() & given.keys()):
        if options.setdefault(name, settings[name]) != settings.pop(name):
            raise ValueError(f"--set {name} and {FLAGS[name]} disagree: give one of them.")
    return options, settings


class Separate(NamedTuple):
    options: dict[str, Any]  # of `jaxbss.separate`, with the method by name
    settings: dict[str, Any]  # of that method's recipe

    @property
    def request(self) -> dict[str, Any]:
        return {"command": "separate", **self._asdict()}

    @property
    def takes_mono(self) -> bool:
        return False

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
        if np.ndim(first.ref_mic) or (
            options.ref_mic == "auto" and first.ref_mic != scan.working[0]
        ):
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
