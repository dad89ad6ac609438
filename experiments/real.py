"""jaxbss and the other libraries on recordings from real microphones, as Markdown tables.

`<count>_<name>.flac` holds so many talkers at once, and `<count>_<name>.dry.flac` has a channel for
what each of them said.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.optimize import linear_sum_assignment

import jaxbss
from experiments.quality.__main__ import summary
from experiments.quality.contenders import Estimates, peer_estimates
from experiments.rooms import SAMPLE_RATE, read_resampled
from experiments.talkers.judges import sdrs

FRAMES = (2048, 4096, 8192)
TAPS = 4096  # the references are dry, so the filter that SDR forgives must hold the room

Signals = Float[np.ndarray, "signals samples"]


def estimates(x: Signals, count: int) -> Estimates:
    with warnings.catch_warnings(action="ignore", category=jaxbss.SeparationWarning):
        yield "jaxbss find_talkers, told nothing", jaxbss.find_talkers(x, SAMPLE_RATE).signals
    yield "jaxbss separate", np.asarray(jaxbss.separate(x, SAMPLE_RATE, n_sources=count))
    yield from peer_estimates(x, count, FRAMES)


def gain(dry: Signals, x: Signals, outputs: Signals | None) -> float:
    """The mean over each talker's best microphone. One who gets no output gains nothing."""
    if outputs is None:
        return np.nan
    both = np.array([sdrs(talker, np.concatenate([x, outputs]), TAPS) for talker in dry])
    leads = both[:, len(x) :] - both[:, : len(x)].max(1, keepdims=True)
    return leads[linear_sum_assignment(leads, maximize=True)].sum() / len(dry)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.real", description=__doc__)
    parser.add_argument("folder", type=Path)
    folder, rows = parser.parse_args().folder, []
    for reference in sorted(folder.glob("[2-9]_*.dry.flac")):
        name = reference.name.removesuffix(".dry.flac")
        dry, x = read_resampled(reference), np.float32(read_resampled(folder / f"{name}.flac"))
        for contender, y in estimates(x, len(dry)):
            rows.append((name, contender, gain(dry, x, y), 0 if y is None else len(y)))
    if not rows:
        parser.error(f"{folder} has no file like 2_room.dry.flac: see --help for the names")
    scores = pd.DataFrame(rows, columns=["group", "contender", "gain", "outputs"])
    print(*summary(pd.concat([scores, scores.assign(group="all")], ignore_index=True)), sep="\n\n")
    print("\nfind_talkers counted", *scores[scores.contender.str.contains("find_t")].outputs)


if __name__ == "__main__":
    main()
