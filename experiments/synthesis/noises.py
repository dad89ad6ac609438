"""Synthetic backgrounds. Each takes a generator, and gives one clip at any level."""

import numpy as np
from numpy.random import Generator

from experiments.synthesis.draws import (
    LENGTH,
    TIME,
    amplitude,
    coloured,
    convolved,
    in_time,
    levelled,
    log_uniform,
    white,
)
from jaxbss.talkers.network.bands import SAMPLE_RATE

TURN = np.float32(2 * np.pi)
TABLE = 1024  # samples in one period of a waveform
SCALES = ((0, 2, 4, 5, 7, 9, 11), (0, 2, 3, 5, 7, 8, 10), (0, 3, 5, 7, 10))


def hiss(rng: Generator) -> np.ndarray:
    """Steady noise, from white to a rumble."""
    return white(rng) if rng.random() < 0.25 else coloured(rng, white(rng), rng.uniform(-45, 10), 4)


def traffic(rng: Generator) -> np.ndarray:
    """Layers of noise that swell and fade, each at its own pace, and perhaps an engine."""
    layers = [
        levelled(coloured(rng, white(rng), rng.uniform(-50, 0), rng.uniform(2, 10)))
        * amplitude(rng.uniform(2, 9) * in_time(rng, log_uniform(rng, 0.3, 8)))
        for _ in range(rng.integers(1, 4))
    ]
    if rng.random() < 0.5:
        pitch = log_uniform(rng, 20, 110) * np.exp(0.12 * in_time(rng, 0.5))
        layers.append(_periodic(rng, pitch, 40) * amplitude(5 * in_time(rng, 0.7) - 4))
    return sum(layers)


def engine(rng: Generator) -> np.ndarray:
    """From within a bus or beside a car: uneven firings in a body that rings, over the road."""
    pace = log_uniform(rng, 12, 90) * np.exp(rng.uniform(0.01, 0.3) * in_time(rng, 0.6))
    fires = np.diff(np.floor(np.cumsum(pace) / SAMPLE_RATE), prepend=0)
    body = _knock(rng, 0.08) if rng.random() < 0.6 else _ring(rng)
    x = levelled(convolved(fires * amplitude(rng.uniform(0, 4) * white(rng)), body))
    whine = _periodic(rng, pace * log_uniform(rng, 3, 25), 4) * amplitude(rng.uniform(-30, -6))
    rattle = levelled(taps(rng)) * amplitude(rng.uniform(-30, -6))
    return x + whine + rattle + levelled(rumble(rng)) * amplitude(rng.uniform(-8, 12))


def rumble(rng: Generator) -> np.ndarray:
    """Wind, handling or wheels: gusts of the lowest frequencies."""
    hertz = np.fft.rfftfreq(LENGTH, 1 / SAMPLE_RATE).astype(np.float32)
    gains = (1 + hertz / log_uniform(rng, 25, 200)) ** -rng.uniform(1.5, 3.5)
    gusts = amplitude(rng.uniform(1, 9) * in_time(rng, log_uniform(rng, 0.5, 10)))
    return np.fft.irfft(np.fft.rfft(white(rng)) * gains) * gusts


def machine(rng: Generator) -> np.ndarray:
    """Mains hum, a fan or a motor."""
    pitch = rng.choice([50, 60, 100, 120]) if rng.random() < 0.4 else log_uniform(rng, 25, 700)
    hum = _periodic(rng, pitch * np.exp(log_uniform(rng, 1e-4, 1e-2) * in_time(rng, 3)), 60)
    blades = 1 + rng.random() * np.sin(TURN * log_uniform(rng, 1, 40) * TIME)
    return hum + levelled(hiss(rng)) * blades * amplitude(rng.uniform(-25, 10))


def tones(rng: Generator) -> np.ndarray:
    """Beeps, horns, sirens, squeaks and chirps."""
    pace = log_uniform(rng, 0.5, 12)
    if rng.random() < 0.5:
        pitch = log_uniform(rng, 600, 4000) * np.exp(rng.uniform(0, 0.25) * in_time(rng, pace))
    else:
        steps = rng.normal(0, 0.15, rng.integers(1, 4))
        pitch = log_uniform(rng, 300, 3000) * np.exp(steps[np.int32(TIME * pace) % len(steps)])
    gate = np.clip(log_uniform(rng, 2, 50) * (in_time(rng, pace) + rng.uniform(-0.5, 1)), 0, 1)
    return _periodic(rng, pitch, rng.integers(1, 10)) * gate


def clatter(rng: Generator) -> np.ndarray:
    """Things that ring when struck, such as plates, cutlery and doors, over a floor of noise."""
    x = np.zeros(LENGTH, np.float32)
    for _ in range(rng.integers(1, 5)):
        hits = _impulses(rng, log_uniform(rng, 0.4, 5), 7)
        if rng.random() < 0.5:
            hits = convolved(hits, _impulses(rng, 40, 5)[:4000] * np.exp(-12 * TIME[:4000]))
        x += levelled(convolved(hits, _ring(rng))) * amplitude(rng.uniform(-10, 0))
    return levelled(x) + levelled(hiss(rng)) * amplitude(rng.uniform(-35, 0))


def taps(rng: Generator) -> np.ndarray:
    """Things that do not ring: keys, steps, drops and crackle."""
    return sum(
        levelled(convolved(_impulses(rng, log_uniform(rng, 1.5, 200), 6), _knock(rng)))
        for _ in range(rng.integers(1, 4))
    )


def rustle(rng: Generator) -> np.ndarray:
    """Paper, scraping and splashes: noise in bursts as quick as syllables."""
    return sum(
        levelled(coloured(rng, white(rng), rng.uniform(-30, 25), rng.uniform(3, 12)))
        * amplitude(rng.uniform(4, 12) * in_time(rng, log_uniform(rng, 3, 40)))
        for _ in range(rng.integers(1, 4))
    )


def music(rng: Generator) -> np.ndarray:
    """Some of drums, bass, chords and a tune, in one key and tempo."""
    beat = int(SAMPLE_RATE * 30 / rng.uniform(60, 170))
    scale = np.add.outer(12 * np.arange(3), SCALES[rng.integers(len(SCALES))]).ravel()
    notes = log_uniform(rng, 33, 66) * 2 ** (scale / 12)
    players = [
        lambda: _drums(rng, beat),
        lambda: _part(rng, notes[:8], beat * rng.integers(1, 4), 1),
        lambda: _part(rng, notes * rng.choice([2, 4]), beat * rng.integers(1, 9), 3),
        lambda: _part(rng, notes[:12] * rng.choice([4, 8]), beat * rng.integers(1, 3), 1),
    ]
    chosen = rng.permutation(len(players))[: rng.integers(1, 5)]
    return sum(levelled(players[k]()) * amplitude(rng.uniform(-8, 0)) for k in chosen)


def _drums(rng: Generator, beat: int) -> np.ndarray:
    time = TIME[:4000]
    kick = np.sin(TURN * rng.uniform(40, 110) * (time + 0.03 * (1 - np.exp(-40 * time))))
    x = np.zeros(LENGTH, np.float32)
    for sound in (kick * np.exp(-rng.uniform(10, 30) * time), _knock(rng, 0.15), _knock(rng, 0.15)):
        hits = np.zeros(LENGTH, np.float32)
        hits[::beat] = np.resize(rng.random(8) < rng.uniform(0.3, 1), len(hits[::beat]))
        x += levelled(convolved(hits, sound)) * amplitude(rng.uniform(-10, 0))
    return x


def _part(rng: Generator, notes: np.ndarray, duration: int, n_voices: int) -> np.ndarray:
    """Plucked or sustained notes; a plucked one grows duller as it dies."""
    n_notes, since = LENGTH // duration + 1, TIME[:duration]
    attack, decay = log_uniform(rng, 0.002, 0.08), log_uniform(rng, 0.3, 10)
    release = np.minimum(1, since[::-1] * 80)
    envelope = np.resize(np.minimum(1, since / attack) * np.exp(-decay * since) * release, LENGTH)
    vibrato = 1 + (rng.random() < 0.3) * rng.uniform(0, 0.015) * np.sin(TURN * 5.5 * TIME)
    if rng.random() < 0.3:  # a note that is bent or slid into sounds the most like a syllable
        bends = np.repeat(rng.normal(0, 0.08, n_notes), duration)[:LENGTH]
        vibrato = vibrato * np.exp(bends * np.resize(np.exp(-rng.uniform(5, 30) * since), LENGTH))
    degrees, x = rng.integers(len(notes) - 2 * n_voices + 2, size=n_notes), 0
    for voice in range(n_voices):
        pitch = np.repeat(np.float32(notes[degrees + 2 * voice]), duration)[:LENGTH] * vibrato
        x += _periodic(rng, pitch, rng.integers(3, 40)) * envelope + _periodic(rng, pitch, 3)
    loudness = amplitude(rng.normal(0, 3, n_notes)) * (rng.random(n_notes) < 0.9)
    x = x * envelope * np.repeat(loudness, duration)[:LENGTH]
    return np.tanh(levelled(x) * rng.uniform(1, 6)) if rng.random() < 0.2 else x


def _periodic(rng: Generator, pitch: np.ndarray, n_partials: int) -> np.ndarray:
    orders = np.arange(1, 1 + np.clip(SAMPLE_RATE / 2 // pitch.max(), 1, n_partials))
    partials = orders ** -rng.uniform(0.3, 2) * amplitude(rng.normal(0, 6, len(orders)))
    table = np.fft.irfft(
        np.append(0, partials * np.exp(1j * TURN * rng.random(len(orders)))), TABLE
    )
    phase = np.cumsum(pitch, dtype=float) * (TABLE / SAMPLE_RATE)
    return levelled(table)[phase.astype(int) % TABLE]


def _impulses(rng: Generator, per_second: float, spread: float) -> np.ndarray:
    x, count = np.zeros(LENGTH, np.float32), 1 + rng.poisson(per_second * TIME[-1])
    x[rng.integers(LENGTH, size=count)] = amplitude(rng.normal(0, spread, count))
    x[0] = 1
    return x


def _ring(rng: Generator) -> np.ndarray:
    time, lowest, life = TIME[:8000], log_uniform(rng, 100, 3000), log_uniform(rng, 0.008, 0.2)
    modes = sum(
        np.sin(TURN * log_uniform(rng, lowest, 7800) * time)
        * np.exp(-time / (life * log_uniform(rng, 0.4, 2)))
        * amplitude(rng.normal(0, 6))
        for _ in range(rng.integers(2, 14))
    )
    return levelled(modes) + levelled(_knock(rng)) * amplitude(rng.uniform(-20, 3))


def _knock(rng: Generator, longest: float = 0.04) -> np.ndarray:
    burst = coloured(rng, white(rng, 8000), rng.uniform(-45, 20), rng.uniform(2, 10))
    return burst * np.exp(-TIME[:8000] / log_uniform(rng, longest / 20, longest))
