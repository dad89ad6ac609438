"""`jaxbss evaluate`. Register it with `cls=EvaluateCommand`, for several files after one flag."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Option
from typer.core import TyperCommand

from jaxbss.cli.terminal import say
from jaxbss.io.formats import FileError
from jaxbss.io.names import printable

if TYPE_CHECKING:
    import numpy as np

FORMAT_VERSION = 1
MAX_SAMPLES = 2**27  # of all pairs of a reference and an estimate: a few gigabytes of spectra
LIST_FLAGS = ("--reference", "--estimate")
HEADINGS = {
    "sdr": "SDR",
    "sir": "SIR",
    "sar": "SAR",
    "si_sdr": "SI-SDR",
    "sdr_improvement": "SDRi",
    "sir_improvement": "SIRi",
    "si_sdr_improvement": "SI-SDRi",
}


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


class Track(NamedTuple):
    path: Path
    samples: "np.ndarray"
    sample_rate: int


def evaluate(
    reference: Annotated[
        list[Path], Option("--reference", metavar="FILE...", help="The true sources, a file each.")
    ],
    estimate: Annotated[
        list[Path], Option("--estimate", metavar="FILE...", help="The separated ones, any order.")
    ],
    mixture: Annotated[
        Path | None, Option("--mixture", metavar="FILE", help="Also give the gains over this.")
    ] = None,
    ref_mic: Annotated[
        int, Option("--ref-mic", min=0, metavar="N", help="The channel to score, from 0.")
    ] = 0,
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
    tracks = [_read(path, ref_mic, longest) for path in paths]
    for track in tracks:
        _require_comparable(track, tracks[0])
    order, scores = _score([track.samples for track in tracks], len(reference))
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


def _read(path: Path, ref_mic: int, longest: int) -> Track:
    import numpy as np

    from jaxbss.io.audio import open_recording

    with open_recording(path) as recording:
        channel = ref_mic if recording.n_channels > 1 else 0
        if channel >= recording.n_channels:
            raise FileError(
                path, f"its last channel is {recording.n_channels - 1}. Lower --ref-mic."
            )
        if recording.n_samples > longest:
            seconds = longest // recording.sample_rate
            raise FileError(path, f"is too long to score. Cut the files to {seconds} s or less.")
        blocks = [recording.read(0, 0), *recording.blocks()]
        samples = np.concatenate([block[channel] for block in blocks])
    if not samples.any():
        raise FileError(path, f"channel {channel} is silent, so it has no score. Leave it out.")
    return Track(path, samples, recording.sample_rate)


def _require_comparable(track: Track, first: Track) -> None:
    if track.sample_rate != first.sample_rate:
        raise FileError(
            track.path,
            f"its sample rate is {track.sample_rate} Hz, and that of {first.path} is "
            f"{first.sample_rate} Hz. Resample one of them.",
        )
    if len(track.samples) != len(first.samples):
        raise FileError(
            track.path,
            f"it has {len(track.samples)} samples, and {first.path} has {len(first.samples)}. "
            "Cut the files to one length, with their starts aligned.",
        )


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
    lines = [["reference", "estimate", *(HEADINGS[name] for name in scores)]]
    for row in rows:
        names = printable(row["reference"]), printable(row["estimate"])
        lines.append([*names, *(f"{row[name]:.2f}" for name in scores)])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    aligns = [str.ljust] * 2 + [str.rjust] * len(scores)
    for line in lines:
        cells = zip(aligns, line, widths, strict=True)
        say("  ".join(align(text, width) for align, text, width in cells))
