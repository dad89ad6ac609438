"""Whole scenes, and what each stage of `find_talkers` makes of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from experiments.network import clips
from experiments.network.losses import Example, product
from experiments.synthesis import dialogue, noises, sounds, staging
from experiments.synthesis.acoustics import Room
from experiments.synthesis.draws import amplitude, coloured, levelled, log_uniform
from experiments.synthesis.effort import with_any_effort
from experiments.synthesis.material import Material
from jaxbss.kernels.numerics import abs2, averaged
from jaxbss.signal.transform import analyse
from jaxbss.talkers import separating
from jaxbss.talkers.beamforming import FIRST, beamformed
from jaxbss.talkers.gss import guided_separation
from jaxbss.talkers.network.bands import HOP_LENGTH, N_FFT, SAMPLE_RATE, Cues, microphone_cues
from jaxbss.talkers.network.masks import Weights
from jaxbss.talkers.presence import gains_of, listen
from jaxbss.talkers.turns import turns_of

SECONDS = 8
# Each kind, and how often it comes. Those with no beamformer to fit are cheap.
KINDS = {"alone": 26, "at once": 42, "table": 12, "close": 5, "call": 2, "mono": 8, "nobody": 5}
MOST_CHANNELS = 6


class Talker(NamedTuple):
    signals: Float[np.ndarray, "4 samples"]  # after each round of filters; wet and dry as they were
    speaking: Float[np.ndarray, " frames"]
    microphone: int


class Scene(NamedTuple):
    """Waveforms are in half precision, since thousands of scenes are kept."""

    unfiltered: Example  # the mean over the microphones, with all the talkers wanted
    cues: Cues | None
    mixture: Float[np.ndarray, "channels samples"]
    quietness: float
    talkers: list[Talker]


def scene(material: Material, weights: Weights, seed: int, index: int) -> Scene:
    rng = np.random.default_rng([seed, 3, index])
    voices, x, wet, dry = recording(material, staging.draw_kind(KINDS, rng), _any_snr, rng)
    unfiltered, speaking = _unfiltered(voices, x, wet, dry)
    if len(x) == 1 or not len(voices):
        return unfiltered

    # The best microphone is not always the one that is chosen, or asked for.
    mics = (wet.var(-1) / x.var(-1) * amplitude(rng.normal(0, 2, wet.shape[:2]))).argmax(1)
    wet, dry = (image[np.arange(len(mics)), mics] for image in (wet, dry))
    activity = _activity(*map(_spectrogram, (x[mics], wet, dry)), rng)
    sound, turns = listen(x, weights), turns_of(activity)
    quietness = separating.quietness_of(sound)
    guesses = guided_separation(x, sound, activity, turns, mics, quietness)
    first = beamformed(x, guesses, turns, mics[:, None], FIRST)
    guesses = separating.guesses_from(first, x[mics], turns, weights, dry=rng.random() < 0.12)[0]
    second = separating.second_round(x, first, guesses, turns, mics[:, None], quietness)
    signals = np.float16(np.stack([first[:, 0], second[:, 0], wet, dry], 1))
    talkers = [*map(Talker, signals, speaking, mics)]
    return unfiltered._replace(mixture=np.float16(x), quietness=quietness, talkers=talkers)


def interlude(material: Material, rng: Generator) -> Scene:
    """A sound that is as near and as clear as a voice but is none, and mostly no talker at all."""

    def foreground(material: Material, room: Room, length: int, rng: Generator) -> np.ndarray:
        speech, real = material.voices[0], material.noises
        x = noises.music(rng) if rng.random() < 0.3 else sounds.noise(rng, speech, real)
        x = np.resize(coloured(rng, x, rng.normal(0, 8), rng.uniform(0, 8)), length)
        spot = rng.uniform(-2, 2, 3) * [1, 1, 0.3], np.zeros(3)
        around = levelled(room.from_all_sides(np.resize(noises.hiss(rng), length), rng))
        return levelled(room.heard(x, lambda _: spot)) + around * amplitude(-rng.uniform(5, 50))

    kind = staging.draw_kind({"nobody": 80, "alone": 20}, rng)
    parts = recording(material, kind, lambda rng: rng.uniform(0, 12), rng, foreground)
    return _unfiltered(*parts)[0]


def recording(
    material: Material,
    kind: str,
    snr: Callable[[Generator], float],
    rng: Generator,
    background: Callable[..., np.ndarray] = staging.draw_background,
) -> tuple[np.ndarray, ...]:
    """The voices, the mixture, and each voice at each microphone: whole, and dry."""
    length = SECONDS * SAMPLE_RATE
    odds = {"alone": [1, 0, 0], "nobody": [1, 0, 0], "mono": [0.6, 0.3, 0.1]}
    count = rng.choice([1, 2, 3], p=odds.get(kind, [0, 0.85, 0.15]))
    speech = [with_any_effort(x, rng) for x in staging.draw_voices(material, count, rng, 20)]
    if kind == "at once" or rng.random() < (0.7 if count == 1 else 0.2):
        voices = dialogue.at_once(speech, length, rng)
    else:
        voices = dialogue.conversation(speech, length, rng)
    voices = voices[dialogue.speaking(voices).sum(1) > (20 if kind != "nobody" else np.inf)]

    seats = staging.draw_seats(kind, count + 1, rng)
    placed = staging.draw_microphones(kind, seats[:-1], rng)
    room = Room(rng, *(part[:MOST_CHANNELS] for part in placed))
    images = np.zeros((len(voices), 2, len(room.mics), length), np.float32)
    paths = staging.draw_paths(kind, seats, SECONDS, rng)
    for image, voice, path in zip(images, voices, paths, strict=False):
        image[:] = room.heard(voice * amplitude(rng.normal(0, 2.5)), path, True).reshape(
            image.shape
        )
    if kind == "call":
        images *= np.eye(len(voices), len(room.mics), dtype=np.float32)[:, None, :, None]
    images /= images[:, 0].sum(0).std() or 1

    noise = amplitude(-snr(rng)) * background(material, room, length, rng)
    parts = staging.recorded(np.concatenate([*images, noise[None]]), rng)
    wet, dry = parts[:-1:2], parts[1::2]
    x = wet.sum(0) + parts[-1]
    if len(x) <= 2 and rng.random() < 0.06:
        x = sounds.through_codec(rng, x.T, least=0.4).T.reshape(x.shape)
    return voices, levelled(x), wet / x.std(), dry / x.std()


def _any_snr(rng: Generator) -> float:
    return rng.uniform(-3, 11) if rng.random() < 0.58 else log_uniform(rng, 11, 50)


def _unfiltered(
    voices: np.ndarray, x: np.ndarray, wet: np.ndarray, dry: np.ndarray
) -> tuple[Scene, Float[np.ndarray, "talkers frames"]]:
    """The scene as the microphones alone have it, and when each talker speaks."""
    speaking, gains = clips.speaking(abs2(_spectrogram(voices))), np.float32(gains_of(x.var(1)))
    X, S, D = (_spectrogram(part * gains[:, None]) for part in (x, wet.sum(0), dry.sum(0)))
    heard, speech, early, heard_speech, heard_dry = (
        sum(map(product, *pair)) for pair in ((X, X), (S, S), (D, D), (X, S), (X, D))
    )
    none, anyone = np.zeros_like(heard), speaking.max(0, initial=0)
    example = Example(heard, none, speech, early, none, heard_speech, heard_dry, none, anyone)
    return Scene(example, microphone_cues(X), x[:0], 1.0, []), speaking


def _activity(X: np.ndarray, S: np.ndarray, D: np.ndarray, rng: Generator) -> np.ndarray:
    """What the diarization would find, roughly."""
    shares = (abs2(D) / (abs2(S) + abs2(X - S) + 1e-9))[:, 6:256, 1::2].clip(0, 1) ** 2
    activity = shares.sum(1) * amplitude(averaged(rng.normal(0, 5, shares[:, 0].shape), 3))
    return np.float32(activity + rng.uniform(0, 0.15) * activity.mean(0))


def _spectrogram(x: np.ndarray) -> np.ndarray:
    return analyse(np.float32(x), N_FFT, HOP_LENGTH)
