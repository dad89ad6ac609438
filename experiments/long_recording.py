"""Time, memory and quality of `jaxbss separate` on a long 48 kHz stereo meeting.

    python -m experiments.long_recording SPEECH_FOLDER --minutes 3 30

`experiments.meeting` says how the meeting is made. Each run starts with an empty compilation
cache, so its time and memory include compiling. Needs Linux or macOS.
"""

import argparse
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import soxr
from jaxtyping import Float

from experiments.meeting import Meeting, draw_phrases, draw_utterances
from experiments.process import cost
from experiments.rooms import SAMPLE_RATE, SimulatedRoom, pair
from experiments.speech import read_speakers
from jaxbss.metrics import bss_eval_improvement

RATE = 48_000
ROOM = SimulatedRoom(t60=0.25, mics=pair(0.1), degrees=(-35, 25), distance=1.5)
WINDOW = 30  # seconds
PRESENT = 0.05  # the least share of a window's energy for a talker who counts as speaking


class Run(NamedTuple):
    outputs: list[Path]
    seconds: float
    peak_gb: float

    def read(self, start: int, stop: int) -> Float[np.ndarray, "outputs samples"]:
        span = {"start": start * RATE, "stop": stop * RATE, "dtype": "float32"}
        return np.stack([soundfile.read(path, **span)[0] for path in self.outputs])


def run_command(meeting: Meeting, seconds: int, folder: Path, flags: list[str]) -> Run:
    """Write the first `seconds` of the meeting, and separate them in a process of their own."""
    folder.mkdir()
    recording, results = folder / "meeting.wav", folder / "separated"
    with soundfile.SoundFile(recording, "w", RATE, len(ROOM.mics), "PCM_24") as file:
        for start in range(0, seconds, WINDOW):
            file.write(meeting.mixture(start, min(start + WINDOW, seconds)).T)
    command = [sys.executable, "-m", "jaxbss", "separate", recording, "-o", results, *flags]
    spent = cost(*command, JAX_COMPILATION_CACHE_DIR=str(folder / "cache"))
    return Run(sorted(results.rglob("source_*.wav")), *spent)


def count_swaps(meeting: Meeting, run: Run, seconds: int) -> tuple[int, int]:
    """Phrases mostly outside the output that holds most of their talker's, and all phrases."""
    homes: dict[int, list[int]] = {}
    for phrase in meeting.phrases:
        start, stop = int(phrase.start), int(phrase.start + phrase.seconds) + 1
        if stop <= seconds:
            image = meeting._replace(phrases=[phrase]).images(start, stop)[phrase.talker, 0]
            homes.setdefault(phrase.talker, []).append(
                int((run.read(start, stop) @ image).argmax())
            )
    # Two talkers in one output must not both count as at home.
    table = np.array([np.bincount(outputs, minlength=2) for outputs in homes.values()])
    at_home = max(table.trace(), table[:, ::-1].trace())
    return int(table.sum() - at_home), int(table.sum())


def score_window(meeting: Meeting, run: Run, start: int) -> tuple[str, float]:
    """The SDR gain if both talk, or the quieter output against the louder if only one does."""
    images, outputs = meeting.images(start, start + WINDOW)[:, 0], run.read(start, start + WINDOW)
    energies = (images**2).sum(1)
    if not energies.any():
        return "pause", np.nan
    if not energies.all():
        quieter, louder = np.sort((outputs**2).sum(1))
        return "solo", 10 * np.log10(quieter / louder)
    if energies.min() < PRESENT * energies.sum():
        return "uneven", np.nan
    # The speech holds nothing above 8 kHz, and BSS Eval's 512 taps are usually meant at 16 kHz.
    images, outputs = (soxr.resample(x.T, RATE, SAMPLE_RATE).T for x in (images, outputs))
    return "both", float(np.mean(bss_eval_improvement(images, outputs, outputs.sum(0)).sdr))


def report(meeting: Meeting, run: Run, seconds: int) -> None:
    swaps, n_phrases = count_swaps(meeting, run, seconds)
    print(
        f"\n{seconds / 60:g} min: {run.seconds:.0f} s, {seconds / run.seconds:.1f}× real time, "
        f"peak {run.peak_gb:.2f} GB, {swaps} of {n_phrases} phrases in the wrong output"
    )
    scores = [score_window(meeting, run, start) for start in range(0, seconds - WINDOW + 1, WINDOW)]
    for kind, title in (("both", "SDR gain"), ("solo", "other output in a solo")):
        if found := {i * WINDOW: db for i, (what, db) in enumerate(scores) if what == kind}:
            print(f"  {title}: mean {np.mean([*found.values()]):.1f} dB. By window:")
            print("    " + ", ".join(f"{start} s: {db:.1f}" for start, db in found.items()))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("speech", type=Path, help="a folder of speech")
    parser.add_argument("--minutes", type=float, nargs="+", default=[3, 30])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--flags", default="", help="for the command: --flags='--method ilrma'")
    arguments = parser.parse_args()
    lengths = sorted({round(60 * minutes) for minutes in arguments.minutes} | {WINDOW})
    if lengths[0] < WINDOW:
        parser.error(f"--minutes must be {WINDOW / 60} or more")
    rng = np.random.default_rng(arguments.seed)
    try:
        utterances = draw_utterances(read_speakers(arguments.speech), len(ROOM.degrees), rng)
    except ValueError as error:
        parser.error(str(error))
    phrases = draw_phrases(lengths[-1], len(utterances), rng)
    meeting = Meeting(utterances, phrases, ROOM.responses(), RATE)

    with tempfile.TemporaryDirectory() as folder:
        flags = arguments.flags.split()
        runs = [run_command(meeting, n, Path(folder, str(n)), flags) for n in lengths]
        for seconds, run in zip(lengths, runs, strict=True):
            report(meeting, run, seconds)
    if len(runs) > 2:
        print(
            f"\nFrom {lengths[1] / 60:g} to {lengths[-1] / 60:g} min: "
            f"{runs[-1].seconds / runs[1].seconds:.1f} times the time, "
            f"{runs[-1].peak_gb / runs[1].peak_gb:.2f} times the memory"
        )


if __name__ == "__main__":
    main()
