"""Seeded recordings of people, made from any voices and noises."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soxr
from jaxtyping import Float
from numpy.random import Generator
from scipy.signal import fftconvolve

from experiments.meeting import take_turns
from experiments.rooms import SAMPLE_RATE as RATE
from experiments.rooms import Responses, SimulatedRoom, play, read_resampled
from experiments.speech import Speaker, draw_clips

EARLY = RATE // 20  # what a dry talker keeps of the room's response
NOISE_SPOTS = 4

# Gives so many different talkers, of so many seconds each.
Voices = Callable[[int, float, Generator], Float[np.ndarray, "talkers samples"]]


class Scene(NamedTuple):
    targets: Float[np.ndarray, "talkers channels samples"]
    mixture: Float[np.ndarray, "channels samples"]
    rate: int = RATE
    options: tuple[tuple[str, object], ...] = ()  # what `find_talkers` is told


def voices_of(speakers: Sequence[Speaker]) -> Voices:
    def voices(count: int, seconds: float, rng: Generator) -> np.ndarray:
        sexes = [speakers[k].sex for k in rng.choice(len(speakers), count, replace=False)]
        clips = draw_clips(speakers, sexes, rng)
        dry = np.concatenate([clip.read(round(seconds * RATE)) for clip in clips])
        return dry - dry.mean(1, keepdims=True)

    return voices


def noisy(voices: Voices, noises: Sequence[Path], number: int, rng: Generator) -> Scene:
    """10 s of 1 or 2 talkers on 2 or 4 microphones, 0 to 10 dB above noises from all around."""
    count, n_channels = 1 + number % 2, (2, 4)[number // 2 % 2]
    responses = circle(count + NOISE_SPOTS, n_channels, rng.uniform(0.2, 0.45), rng)
    images = play(voices(count, 10, rng), responses[:count])
    return _in_noise(images, responses[count:], noises, rng.uniform(0, 10), rng)


def meeting(voices: Voices, noises: Sequence[Path], number: int, rng: Generator) -> Scene:
    """30 s of 2 to 4 talkers who take turns and cut in, on 4 or 2 microphones, at 12 to 22 dB."""
    return _in_turns(voices, noises, 2 + number % 3, (4, 2)[number % 4 == 3], 30, rng)


def conversation(voices: Voices, noises: Sequence[Path], number: int, rng: Generator) -> Scene:
    """The same for 90 s, with 2 to 6 talkers around 4 microphones."""
    return _in_turns(voices, noises, 2 + number % 5, 4, 90, rng)


def _in_turns(
    voices: Voices, noises: Sequence[Path], count: int, n_channels: int, length: int, rng: Generator
) -> Scene:
    dry, floor = voices(count, length, rng), np.zeros((count, length * RATE))
    for talker, start, seconds, _ in take_turns(range(count), 0.5, length, rng):
        floor[talker, int(start * RATE) : int((start + seconds) * RATE)] = 1
    dry = dry * fftconvolve(floor, np.hanning(400)[None] / 200, "same", axes=1)
    responses = circle(count + NOISE_SPOTS, n_channels, rng.uniform(0.25, 0.5), rng)
    images = play(dry, responses[:count])
    return _in_noise(images, responses[count:], noises, rng.uniform(12, 22), rng)


def halls(voices: Voices, noises: Sequence[Path], number: int, rng: Generator) -> Scene:
    """10 s of 2 talkers on 2 or 4 microphones, at a T60 of 0.55 to 0.75 s. The targets are dry."""
    responses = circle(2, (2, 4)[number % 2], rng.uniform(0.55, 0.75), rng)
    dry = voices(2, 10, rng)
    dry = 0.05 * (dry / dry.std(1, keepdims=True))[:, None]
    early = np.arange(responses.shape[-1]) < abs(responses).argmax(-1, keepdims=True) + EARLY
    targets, images = (
        np.float32(fftconvolve(dry, h, axes=-1)[..., : 10 * RATE])
        for h in (responses * early, responses)
    )
    mixture = with_hiss(images.sum(0), 40, rng)
    return Scene(targets, mixture, options=(("n_talkers", 2), ("dry", True)))


def sms6(voices: Voices, noises: Sequence[Path], number: int, rng: Generator) -> Scene:
    """After SMS-WSJ: 2 talkers at once, at 8 kHz, on a circle of 6 microphones 20 cm across."""
    room = SimulatedRoom(
        rng.uniform(0.2, 0.5),
        tuple(60.0 * np.arange(6)),
        tuple(rng.uniform(0, 360, 2)),
        rng.uniform(1, 2),
        (8.0, 6.0, 3.0),
        radius=0.1,
    )
    images = np.stack(
        [soxr.resample(y.T, 2, 1).T for y in play(voices(2, 9, rng), room.responses())]
    )
    images[1] *= 10 ** (rng.uniform(-5, 5) / 20)
    mixture = with_hiss(images.sum(0), rng.uniform(20, 30), rng)
    return Scene(images, mixture, RATE // 2, (("n_talkers", 2),))


def sms3(voices: Voices, noises: Sequence[Path], number: int, rng: Generator) -> Scene:
    """Every second microphone of `sms6`."""
    scene = sms6(voices, noises, number, rng)
    return scene._replace(targets=scene.targets[:, ::2], mixture=scene.mixture[::2])


def circle(n_places: int, n_channels: int, t60: float, rng: Generator) -> Responses:
    """Microphones 6 to 16 cm across, and places 0.8 to 1.8 m away, in no order and 25° apart."""
    step = 360 / n_places
    degrees = step * np.arange(n_places) + rng.uniform(0, step - 25, n_places) + rng.uniform(0, 360)
    return SimulatedRoom(
        t60,
        tuple(360 / n_channels * np.arange(n_channels)),
        tuple(rng.permutation(degrees)),
        rng.uniform(0.8, 1.8),
        tuple(rng.uniform([5, 4.6, 2.6], [8, 6, 3.2])),
        radius=rng.uniform(0.03, 0.08),
    ).responses()


def with_hiss(x: np.ndarray, snr: float, rng: Generator) -> np.ndarray:
    return np.float32(x + rng.normal(0, x.std() * 10 ** (-snr / 20), x.shape))


def _in_noise(
    images: np.ndarray, responses: Responses, noises: Sequence[Path], snr: float, rng: Generator
) -> Scene:
    sounds = [read_resampled(noises[k])[0] for k in rng.integers(len(noises), size=2)]
    shifted = [np.roll(sound, rng.integers(len(sound))) for sound in sounds * (NOISE_SPOTS // 2)]
    noise = play(np.stack([np.resize(one, images.shape[-1]) for one in shifted]), responses).sum(0)
    mixture = images.sum(0)
    mixture = mixture + noise * mixture.std() / noise.std() * 10 ** (-snr / 20)
    return Scene(images, with_hiss(mixture, 45, rng))


KINDS = {kind.__name__: kind for kind in (noisy, meeting, conversation, halls, sms3, sms6)}
