"""`jaxbss evaluate`. Register it with `cls=EvaluateCommand`, for several files after one flag."""

import json
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Exit, Option
from typer.core import TyperCommand

from jaxbss.catalogue import method_name, parse_settings
from jaxbss.cli.jobs import cluster
from jaxbss.cli.options import ChannelList, Jobs, Scheduler, parse_channels, takes
from jaxbss.cli.terminal import FAILED, ProgressDisplay, say, tell
from jaxbss.io.formats import FileError
from jaxbss.io.names import printable
from jaxbss.limits import MAX_FRAME, MAX_ITERATIONS

if TYPE_CHECKING:
    import numpy as np

    from jaxbss.datasets import Example

FORMAT_VERSION = 1
MAX_SAMPLES = 2**27  # of all pairs of a reference and an estimate: a few gigabytes of spectra
LIST_FLAGS = ("--reference", "--estimate")
FOR_BOTH, FOR_FILES = ("data", "reference", "mixture"), ("estimate", "ref_mic", "as_json")


class EvaluateCommand(TyperCommand):
    """Reads `--reference A B` as `--reference A --reference B`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        spelled_out: list[str] = []
        flag = ""
        for word in args:
            if word.startswith("-"):
                flag = word.partition("=")[0]
            elif flag in LIST_FLAGS and spelled_out[-1] != flag:
                spelled_out.append(flag)
            spelled_out.append(word)
        return super().parse_args(ctx, spelled_out)


def evaluate(
    context: Context,
    data: Annotated[
        Path | None,
        Argument(
            metavar="[DATA]", help="A data set: parallel folders, SiSEC's files, or SMS-WSJ's JSON."
        ),
    ] = None,
    reference: Annotated[
        list[Path] | None,
        takes("FILE...", "The true sources, a file each; or their folders in DATA (s1 s2)."),
    ] = None,
    estimate: Annotated[
        list[Path] | None, takes("FILE...", "The separated ones, any order.")
    ] = None,
    mixture: Annotated[
        Path | None, takes("FILE", "Also give the gains over this; or its folder in DATA (mix).")
    ] = None,
    ref_mic: Annotated[int, takes("N", "The channel to score, from 0.", min=0)] = 0,
    as_json: Annotated[bool, Option("--json", help="Print JSON in place of the table.")] = False,
    method: Annotated[
        list[str] | None,
        takes("NAME", "To run on DATA, as ilrma or m-ilrma:gamma=0.1; may be repeated."),
    ] = None,
    iterations: Annotated[
        int | None, takes("N", "Of every method.", min=0, max=MAX_ITERATIONS)
    ] = None,
    n_fft: Annotated[int | None, takes("N", "Every method's frame.", min=1, max=MAX_FRAME)] = None,
    seeds: Annotated[int, takes("N", "Random starts for each method.", min=1, max=1000)] = 1,
    channels: ChannelList = None,
    output: Annotated[Path, takes("FILE", "The table of all scores.", "--output", "-o")] = Path(
        "scores.csv"
    ),
    latex: Annotated[bool, Option("--latex", help="Print LaTeX in place of Markdown.")] = False,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
) -> None:
    """Score separated sources against the true ones, or methods on a data set, in dB.

    Gives SDR, SIR and SAR (BSS Eval v3) and SI-SDR. With --reference and --estimate, a mono file is
    scored as it is, and any other at channel --ref-mic. With DATA, each --method separates every
    mixture, and the same command carries on after an interruption.
    """
    for flag in context.command.params:
        is_given = getattr(context.get_parameter_source(flag.name or ""), "name", "") != "DEFAULT"
        if is_given and flag.name not in FOR_BOTH and (flag.name in FOR_FILES) == bool(data):
            use = "single files: leave it out, or DATA" if data else "a data set: give one as DATA"
            raise ValueError(f"{flag.opts[0]} is for {use}.")
    if data is None:
        if not (reference and estimate):
            raise ValueError("give a data set, or --reference and --estimate.")
        return _score_files(reference, estimate, mixture, ref_mic, as_json)
    if jobs > 1 and scheduler is not None:
        raise ValueError("Give --jobs or --scheduler, not both: a cluster has its own workers.")
    recipes = {text: _recipe(text) for text in method or ["auto"]}
    examples = _data_set(data, mixture, reference, parse_channels(channels))
    options = {"n_iter": iterations, "n_fft": n_fft}
    with ExitStack() as stack:
        has_workers = cluster.uses_workers(len(examples), jobs, scheduler)
        client = (
            cluster.connect(stack, min(jobs, len(examples)), scheduler) if has_workers else None
        )
        table = _run(examples, recipes, options, seeds, output, client)
    _print_summary(table, output, latex)


def _recipe(text: str) -> tuple[str, dict[str, Any]]:
    name, _, settings = text.partition(":")
    return method_name(name, "--method"), parse_settings(name, filter(None, settings.split(",")))


def _data_set(
    data: Path, mixture: Path | None, sources: list[Path] | None, channels: Sequence[int] | None
) -> "Sequence[Example]":
    from jaxbss import datasets

    if not (mixture or sources) and data.is_file():
        return datasets.sms_wsj(data, channels=channels)
    if not (mixture or sources) and any(data.glob("*_sim_1.*")):
        return datasets.sisec(data, channels=channels)
    names = [str(folder) for folder in sources or ("s1", "s2")]
    return datasets.folders(data, mixture=str(mixture or "mix"), sources=names, channels=channels)


def _run(
    examples: "Sequence[Example]",
    recipes: dict[str, tuple[str, dict[str, Any]]],
    options: dict[str, Any],
    seeds: int,
    output: Path,
    client: Any,
) -> Any:
    from jaxbss.evaluation.table import Store

    Store(output, ())  # refuses a file that is not ours, before JAX is imported
    from jaxbss.core.recipes import build
    from jaxbss.evaluation import running

    methods = {
        text: options | {"method": build(name, **settings) if settings else name}
        for text, (name, settings) in recipes.items()
    }
    with ProgressDisplay(len(examples)) as display:
        return running.evaluate(
            examples,
            methods,
            seeds=range(seeds),
            output=output,
            client=client,
            progress=lambda _: display.finish(1),
        )


def _print_summary(table: Any, output: Path, latex: bool) -> None:
    from jaxbss.evaluation.summary import summarize

    summary = summarize(table)
    for line in (summary.to_latex() if latex else summary.to_markdown()).split("\n"):
        say(line)
    for row in table[table.error != ""].drop_duplicates("method").itertuples():
        tell(f"error: {row.example}, {row.method}: {row.error}")
    failed, warned = (table[table[name] != ""].example.nunique() for name in ("error", "warnings"))
    tell(f"All scores are in {output}. Examples with an error: {failed}; with a warning: {warned}.")
    if failed:
        raise Exit(FAILED)


def _score_files(
    reference: list[Path], estimate: list[Path], mixture: Path | None, ref_mic: int, as_json: bool
) -> None:
    if len(reference) != len(estimate):
        raise ValueError(
            f"got {len(reference)} --reference and {len(estimate)} --estimate files: "
            "give one estimate for each reference."
        )
    longest = MAX_SAMPLES // (len(reference) * (len(estimate) + 1))
    paths = [*reference, *estimate, *([mixture] if mixture else [])]
    signals, rates = zip(*(_read(path, ref_mic, longest) for path in paths), strict=True)
    for path, signal, rate in zip(paths, signals, rates, strict=True):
        if rate != rates[0]:
            cause = f"its sample rate is {rate} Hz, and that of {paths[0]} is {rates[0]} Hz"
            raise FileError(path, f"{cause}. Resample one of them.")
        if len(signal) != len(signals[0]):
            cause = f"it has {len(signal)} samples, and {paths[0]} has {len(signals[0])}"
            cure = "Cut the files to one length, with their starts aligned."
            raise FileError(path, f"{cause}. {cure}")
    order, scores = _score(list(signals), len(reference))
    sources = [
        {"reference": str(path), "estimate": str(estimate[order[row]])}
        | {name: round(values[row], 4) for name, values in scores.items()}
        for row, path in enumerate(reference)
    ]
    mean = {name: round(sum(values) / len(values), 4) for name, values in scores.items()}
    if as_json:
        say(json.dumps({"format": FORMAT_VERSION, "sources": sources, "mean": mean}))
    else:
        _print_table([*sources, {"reference": "mean", "estimate": ""} | mean], list(scores))


def _read(path: Path, ref_mic: int, longest: int) -> "tuple[np.ndarray, int]":
    from jaxbss.io.audio import open_recording
    from jaxbss.signal.readers import Selected

    with open_recording(path) as recording:
        last = recording.n_channels - 1
        if (channel := ref_mic if last else 0) > last:
            raise FileError(path, f"its last channel is {last}. Lower --ref-mic.")
        if recording.n_samples > longest:
            seconds = longest // recording.sample_rate
            raise FileError(path, f"is too long to score. Cut the files to {seconds} s or less.")
        (samples,) = Selected(recording, [channel]).read(0, recording.n_samples)
    if not samples.any():
        raise FileError(path, f"channel {channel} is silent, so it has no score. Leave it out.")
    return samples, recording.sample_rate


def _score(signals: "list[np.ndarray]", n: int) -> tuple[list[int], dict[str, list[float]]]:
    """The order of the estimates, and each score for each reference."""
    import numpy as np

    from jaxbss import metrics

    references, estimates = np.stack(signals[:n]), np.stack(signals[n : 2 * n])
    sdr, sir, sar, order = metrics.bss_eval(references, estimates)
    si_sdr = metrics.si_sdr(references, estimates, order=order)
    scores = {"sdr": sdr, "sir": sir, "sar": sar, "si_sdr": si_sdr}
    for mixture in signals[2 * n :]:
        signal = references, estimates, mixture
        gains = metrics.bss_eval_improvement(*signal, order=order)
        scores["sdr_improvement"], scores["sir_improvement"] = gains.sdr, gains.sir
        scores["si_sdr_improvement"] = metrics.si_sdr_improvement(*signal, order=order)
    return order.tolist(), {name: [float(v) for v in values] for name, values in scores.items()}


def _print_table(rows: list[dict[str, Any]], scores: list[str]) -> None:
    headings = (name.upper().replace("_IMPROVEMENT", "i").replace("_", "-") for name in scores)
    lines = [["reference", "estimate", *headings]]
    for row in rows:
        names = printable(row["reference"]), printable(row["estimate"])
        lines.append([*names, *(f"{row[name]:.2f}" for name in scores)])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    aligns = [str.ljust] * 2 + [str.rjust] * len(scores)
    for line in lines:
        cells = zip(aligns, line, widths, strict=True)
        say("  ".join(align(text, width) for align, text, width in cells))
