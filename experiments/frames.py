"""What `auto`'s choice of frames gains on talkers who sway, as a Markdown table."""

import argparse
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd
import soundfile

import jaxbss
from experiments.intervals import Interval
from experiments.markdown import table
from experiments.quality.swaying import SECONDS, swaying
from experiments.rooms import SAMPLE_RATE
from jaxbss.separation.auto import procedure
from jaxbss.signal import frames

# Each takes one part out of the default procedure.
VARIANTS = {
    "auto": mock.patch.object(frames, "CANDIDATE_SECONDS", frames.CANDIDATE_SECONDS),
    "without the consensus": mock.patch.object(procedure, "agreed", lambda filters, *_: filters),
    "96 frames at every length": mock.patch.object(frames, "DENSER_AFTER_SECONDS", np.inf),
    "only 512 and 1024 ms": mock.patch.object(frames, "CANDIDATE_SECONDS", (0.512, 1.024)),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.frames", description=__doc__)
    parser.add_argument("speech", type=Path, help="a folder of Opus or FLAC files, one a talker")
    parser.add_argument("--scenes", type=int, default=24)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    files = sorted(path for kind in ("opus", "flac") for path in args.speech.glob(f"*.{kind}"))
    voices = [path for path in files if soundfile.info(path).duration > max(SECONDS)]
    if len(voices) < 3:
        parser.error(f"{args.speech} needs three files or more of over {max(SECONDS)} s")
    rows = []
    # One layout after another, since a process can hold only so many compiled programs.
    for index in sorted(range(args.scenes), key=lambda index: index % 4):
        if index < 4:
            jax.clear_caches()
        _, images, x = swaying(voices, index, args.seed)
        for variant, patch in VARIANTS.items():
            with patch:
                y = jaxbss.separate(x, SAMPLE_RATE, n_sources=len(images), ref_mic=0)
            gain = jaxbss.metrics.si_sdr_improvement(images[:, 0], y, x[0]).mean()
            rows.append((variant, index, float(gain)))
    scores = pd.DataFrame(rows, columns=["variant", "scene", "gain"])
    gains = scores.pivot_table("gain", "scene", "variant", sort=False)
    cells = [
        (name, Interval.of(own).plus_minus(), Interval.of(gains["auto"] - own).plus_minus(".2f"))
        for name, own in gains.items()
    ]
    print(table(["variant", "SI-SDR gained, dB", "behind auto by"], cells))


if __name__ == "__main__":
    main()
