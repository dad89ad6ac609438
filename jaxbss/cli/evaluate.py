"""`jaxbss evaluate`. Register it with `cls=EvaluateCommand`, for several files after one flag."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option
from typer.core import TyperCommand

from jaxbss.cli.options import takes
from jaxbss.cli.terminal import say
from jaxbss.io.formats import FileError
from jaxbss.io.names import printable

if TYPE_CHECKING:
    import numpy as np

FORMAT_VERSION = 1
MAX_SAMPLES = 2**27  # of all pairs of a reference and an estimate: a few gigabytes of spectra
LIST_FLAGS = ("--reference", "--estimate")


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
    reference: Annotated[list[Path], takes("FILE...", "The true sources, a file each.")],
    estimate: Annotated[list[Path], takes("FILE...", "The separated ones, any order.")],
    mixture: Annotated[Path | None, takes("FILE", "Also give the gains over this.")] = None,
    ref_mic: Annotated[int, takes("N", "The channel to score, from 0.", min=0)] = 0,
    as_json: Annotated[bool, Option("--json", help="Print JSON in place of the table.")] = False,
) -> None:
    """Score separated sources against the true ones, in dB.

    Gives SDR, SIR and SAR (BSS Eval v3) and SI-SDR. A mono file is scored as it is, and any other
    at channel --ref-mic.
    """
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
    # One pair at a time, so that every column is about the same pair of files.
    pairs = [(references[[row]], estimates[[match]]) for row, match in enumerate(order.tolist())]
    si_sdr = [metrics.si_sdr(*pair)[0] for pair in pairs]
    scores: dict[str, Any] = {"sdr": sdr, "sir": sir, "sar": sar, "si_sdr": si_sdr}
    for mixture in signals[2 * n :]:
        gains = metrics.bss_eval_improvement(references, estimates, mixture)
        scores["sdr_improvement"], scores["sir_improvement"] = gains.sdr, gains.sir
        scores["si_sdr_improvement"] = [metrics.si_sdr_improvement(*p, mixture)[0] for p in pairs]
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
