"""`jaxbss separate`."""

from typing import Annotated, Any

from typer import Context, Exit, Option

from jaxbss.cli import options as shared
from jaxbss.cli.channels import parse_channels, parse_ref_mic
from jaxbss.cli.failures import FLAGS
from jaxbss.planning.catalogue import method_name, parse_settings


def _number(description: str) -> Any:
    return Option(metavar="N", help=description)


def separate(
    context: Context,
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
    ref_mic: shared.RefMic = "0",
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
    was finished with the same input and options.

    Exit status: 0 done, 1 some files failed, 2 unusable input or usage.
    """
    method, chosen = method_name(method, "--method"), parse_channels(channels)
    # Left alone, the reference is the first of the chosen channels.
    left_alone = getattr(context.get_parameter_source("ref_mic"), "name", "") == "DEFAULT"
    given = {
        "method": method,
        "n_sources": sources,
        "n_iter": iterations,
        "n_fft": n_fft,
        "hop_length": hop_length,
        "n_basis": bases,
        "ref_mic": 0 if left_alone else parse_ref_mic(ref_mic, chosen),
        "seed": seed,
    }
    options, settings = _with_settings(given, assignments or [])

    from jaxbss.cli.runner import run_command
    from jaxbss.cli.separating import Separate

    status = run_command(
        Separate(options, settings),
        paths,
        output,
        stack=stack,
        sync=sync,
        channels=chosen,
        audio_format=audio_format,
        report=report,
        overwrite=overwrite,
        n_workers=jobs,
        scheduler=scheduler,
    )
    raise Exit(status)


def _with_settings(
    given: dict[str, Any], assignments: list[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options that were given, and the settings. One that has a flag counts as that flag."""
    try:
        settings = parse_settings(given["method"], assignments)
    except ValueError as error:
        raise ValueError(f"--set: {error}") from None
    options = {name: value for name, value in given.items() if value is not None}
    for name in sorted(settings.keys() & given.keys()):
        if options.setdefault(name, settings[name]) != settings.pop(name):
            raise ValueError(f"--set {name} and {FLAGS[name]} disagree: give one of them.")
    return options, settings
