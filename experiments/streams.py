"""`online` by its latency and method, after a change of seats, and over hours, as Markdown."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil
import soxr
from numpy.random import Generator

import jaxbss
from experiments.intervals import Interval
from experiments.markdown import table
from experiments.rooms import SAMPLE_RATE as RATE
from experiments.rooms import play
from experiments.speech import read_speakers
from experiments.talkers import judges
from experiments.talkers.scenes import Voices, circle, voices_of, with_hiss

SETTINGS: dict[str, dict[str, Any]] = {
    "16 ms": {"latency": 0.016},
    "32 ms, the default": {},
    "128 ms": {"latency": 0.128},
    "m-ilrma": {"method": "m-ilrma"},
    "online-auxiva": {"method": "online-auxiva"},
}
SECONDS, SETTLED, CHANGE, STEP = 15, 5, 10, 2


@jax.jit
def _pushed(live: jaxbss.Online, state: Any, blocks: jax.Array) -> tuple[Any, jax.Array]:
    return jax.lax.scan(live.push, state, blocks)


def streamed(live: jaxbss.Online, state: Any, x: np.ndarray) -> tuple[Any, np.ndarray]:
    """The sources of whole blocks, still `delay` samples late."""
    blocks = x[:, : x.shape[1] // live.block_size * live.block_size]
    state, y = _pushed(live, state, blocks.reshape(len(x), -1, live.block_size).swapaxes(0, 1))
    return state, np.hstack(np.asarray(y))


def gain(images: np.ndarray, x: np.ndarray, y: np.ndarray, span: slice) -> float:
    """Over each talker's best microphone, in dB."""
    heard = images[..., span], x[:, span]
    ours, plain = judges.matched(*heard, y[:, span]), judges.best_microphones(*heard)
    return float(np.mean([a.sdr - b.sdr for a, b in zip(ours, plain, strict=True)]))


def _separated(images: np.ndarray, rng: Generator, **options: Any) -> tuple[np.ndarray, np.ndarray]:
    x = with_hiss(images.sum(0), 35, rng)
    live = jaxbss.online(len(x), RATE, 2, **options)
    padded = np.pad(x, ((0, 0), (0, live.delay + live.block_size)))
    return x, streamed(live, live.init(), padded)[1][:, live.delay :][:, : x.shape[1]]


def settings(voices: Voices, n_scenes: int) -> str:
    def mean(n_channels: int, options: dict[str, Any]) -> str:
        gains = []
        for rng in map(np.random.default_rng, range(n_scenes)):
            images = play(
                voices(2, SECONDS, rng), circle(2, n_channels, rng.uniform(0.2, 0.35), rng)
            )
            span = slice(SETTLED * RATE, None)
            gains.append(gain(images, *_separated(images, rng, **options), span))
        return Interval.of(gains).plus_minus()

    rows = [
        [name, mean(2, options), "" if "method" in options else mean(4, options)]
        for name, options in SETTINGS.items()
    ]
    return table(["dB gained", "2 microphones", "4 microphones"], rows)


def seats(voices: Voices, n_scenes: int) -> str:
    """One of two talkers jumps to another seat. Beside that, the same without the jump."""
    starts, rows = range(0, 8), {"moved": [], "there all along": []}
    for rng in map(np.random.default_rng, range(n_scenes)):
        dry = voices(2, CHANGE + starts[-1] + STEP, rng)
        images = play(dry[[0, 1, 1]], circle(3, 2, rng.uniform(0.2, 0.35), rng))
        moved = images[:2].copy()
        moved[1, :, : CHANGE * RATE] = images[2, :, : CHANGE * RATE]
        for row, heard in zip(rows.values(), (moved, images[:2]), strict=True):
            result = _separated(heard, rng)
            spans = (slice((CHANGE + at) * RATE, (CHANGE + at + STEP) * RATE) for at in starts)
            row.append([gain(heard, *result, span) for span in spans])
    cells = [
        [name, *(Interval.of(gains).plus_minus() for gains in np.transpose(row))]
        for name, row in rows.items()
    ]
    return table(["seconds after", *(f"{at} to {at + STEP}" for at in starts)], cells)


def hours(voices: Voices, n_minutes: int, rate: int) -> str:
    """The second minute and the last hold the same sound, and all others are new."""
    responses = circle(2, 2, 0.3, np.random.default_rng(0))

    def rows() -> Iterator[list[object]]:
        live = jaxbss.online(2, rate)
        state = live.init()
        for minute in range(n_minutes):
            rng = np.random.default_rng(1 if minute == n_minutes - 1 else minute)
            images = np.stack(
                [soxr.resample(y.T, RATE, rate).T for y in play(voices(2, 60, rng), responses)]
            )
            state, y = streamed(live, state, x := with_hiss(images.sum(0), 35, rng))
            if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((state, y))):
                raise FloatingPointError(f"minute {minute + 1} is not finite")
            if minute in (1, n_minutes - 1):
                decibels = gain(images, x, y[:, live.delay :], slice(y.shape[1] - live.delay))
                yield [
                    minute + 1,
                    f"{decibels:.2f}",
                    f"{psutil.Process().memory_info().rss / 1e9:.2f}",
                ]

    return table(["minute", "dB gained", "memory, GB"], list(rows()))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.streams", description=__doc__)
    parser.add_argument("speech", type=Path, help="a folder of speech, as for experiments.paper")
    parts = ["settings", "seats", "hours"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--scenes", type=int, default=24)
    parser.add_argument("--minutes", type=int, default=180)
    parser.add_argument("--rate", type=int, default=8000, help="of the hours")
    args = parser.parse_args()
    voices = voices_of(read_speakers(args.speech))
    for part in args.parts:
        if part == "hours":
            print(hours(voices, args.minutes, args.rate), end="\n\n", flush=True)
        else:
            print(
                {"settings": settings, "seats": seats}[part](voices, args.scenes),
                end="\n\n",
                flush=True,
            )


if __name__ == "__main__":
    main()
