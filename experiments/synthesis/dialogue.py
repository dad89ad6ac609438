"""Who says what when, before any room: conversations, lectures, and everyone at once."""

from collections.abc import Sequence

import numpy as np
import soxr
from jaxtyping import Bool, Float
from numpy.random import Generator

from experiments.rooms import SAMPLE_RATE as RATE
from experiments.synthesis.draws import amplitude, log_uniform
from jaxbss.kernels.numerics import averaged
from jaxbss.signal.windows import flagged, runs

STEP = RATE // 100
AUDIBLE, BREATH = 0.01, 30  # of a voice's mean power; and steps of a pause that is still speech

Dry = Float[np.ndarray, "talkers samples"]


class Reader:
    """Reads on through one recording, and breaks off only where it is quiet."""

    def __init__(self, x: np.ndarray, rng: Generator) -> None:
        self._steps = x[: len(x) // STEP * STEP].reshape(-1, STEP) / x.std()
        self._power = averaged(self._steps.var(1), 5)
        self._at = rng.integers(len(self._power))

    def phrase(self, seconds: float) -> np.ndarray:
        ahead = np.arange(self._at, self._at + int(130 * seconds) + 200) % len(self._power)
        ahead = ahead[max((self._power[ahead[:180]] > 0.1).argmax() - 5, 0) :]
        least = max(int(75 * seconds), 20)
        ahead = ahead[: least + self._power[ahead[least : int(125 * seconds) + 5]].argmin()]
        self._at, x = ahead[-1], self._steps[ahead].ravel()
        return x * np.minimum(1, np.minimum(np.arange(len(x)), np.arange(len(x))[::-1]) / STEP)


def conversation(voices: Sequence[np.ndarray], n_samples: int, rng: Generator) -> Dry:
    """Its pace, overlap, evenness and share of short remarks are all drawn."""
    readers, count = [Reader(x, rng) for x in voices], len(voices)
    dry = np.zeros((count, n_samples + 40 * RATE), np.float32)
    usual, eagerness = log_uniform(rng, 1.2, 7), rng.uniform(-0.8, 0.7)
    remarks, shares = rng.uniform(0, 0.25) * (rng.random() < 0.7), rng.dirichlet([2] * count) + 0.03

    def say(talker: int, start: int, seconds: float, decibels: float) -> int:
        x = readers[talker].phrase(seconds) * amplitude(decibels)
        span = dry[talker, start : start + len(x)]
        span += x * (not span.any())
        return start + len(x)

    waiting, talker, now = list(rng.permutation(count)), -1, int(rng.uniform(0, 1) * RATE)
    while now < n_samples - RATE // 2:
        odds = shares * np.where(np.arange(count) == talker, 0.3, 1)
        is_late = len(waiting) * (1.5 * usual + 1) * RATE > n_samples - now
        talker = waiting[0] if is_late else rng.choice(count, p=odds / odds.sum())
        shortest = 2 if talker in waiting and rng.random() < 0.85 else 0.4  # most say a sentence
        waiting = [other for other in waiting if other != talker]
        longest = min(20, n_samples / RATE / count)
        seconds = np.clip(usual * np.exp(rng.normal(0, 0.7)), shortest, longest)
        end = say(talker, now, seconds, rng.normal(0, 2.5))
        for other in rng.integers(count, size=rng.poisson(remarks * seconds)):
            say(other, rng.integers(now, end), rng.uniform(0.3, 0.8), rng.normal(-4, 3))
        gap = rng.uniform(1, 5) if rng.random() < 0.06 else rng.normal(-eagerness, 0.5)
        now = max(end + int((gap if count > 1 else abs(gap)) * RATE), (now + end) // 2)
    return dry[:, :n_samples]


def at_once(voices: Sequence[np.ndarray], n_samples: int, rng: Generator) -> Dry:
    """Some start late or stop early."""
    dry = np.zeros((len(voices), n_samples), np.float32)
    for row, x in zip(dry, voices, strict=True):
        share = 1 if rng.random() < 0.7 else rng.uniform(0.5, 1)
        phrase = Reader(x, rng).phrase(1.4 * n_samples / RATE)[: int(share * n_samples)]
        start = rng.integers(n_samples - len(phrase) + 1)
        row[start : start + len(phrase)] = phrase
    return dry


def lecture(voices: Sequence[np.ndarray], n_samples: int, rng: Generator) -> Dry:
    """The first talks on, and each of the others says a few single words over that."""
    dry = np.zeros((len(voices), n_samples), np.float32)
    dry[0] = Reader(voices[0], rng).phrase(1.4 * n_samples / RATE)[:n_samples]
    for row, x in zip(dry[1:], voices[1:], strict=True):
        reader = Reader(x, rng)
        for second in rng.choice(n_samples // RATE, rng.integers(3, 9), replace=False):
            word = reader.phrase(rng.uniform(0.3, 0.7)) * amplitude(rng.normal(-2, 3))
            row[second * RATE :][: len(word)] = word
    return dry


def expressive(x: np.ndarray, rng: Generator) -> np.ndarray:
    """Readers keep one tone, but people exclaim, laugh and mumble: some words get another."""
    x, loud = x.copy(), np.flatnonzero(abs(x) > 1)
    for start in rng.choice(loud, rng.poisson(0.5 + 0.4 * len(loud) / RATE) * bool(len(loud))):
        span, speed = (
            x[start : start + int(rng.uniform(0.4, 1.5) * RATE)],
            log_uniform(rng, 0.8, 1.5),
        )
        changed = soxr.resample(span, speed, 1)[: len(span)] * amplitude(rng.normal(0, 3))
        span[:] = np.pad(changed, (0, len(span) - len(changed)))
    return x


def stray(voice: np.ndarray, rng: Generator) -> np.ndarray:
    """What sounds like a word but is none of the party's: a passer-by's, a bark or a squeak."""
    x = Reader(voice, rng).phrase(rng.uniform(0.25, 0.8))
    return x if rng.random() < 0.5 else soxr.resample(x[::-1], log_uniform(rng, 0.6, 1.8), 1)


def speaking(dry: Dry) -> Bool[np.ndarray, "talkers steps"]:
    """Every 10 ms."""
    power = dry[:, : dry.shape[1] // STEP * STEP].reshape(len(dry), dry.shape[1] // STEP, STEP)
    flags = [flagged(runs(row > AUDIBLE, BREATH), len(row)) for row in power.var(-1)]
    return np.array(flags, bool).reshape(power.shape[:2])
