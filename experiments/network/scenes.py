"""Training examples from whole scenes, put through the filters that `find_talkers` uses."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jaxtyping import Complex, Float
from numpy.random import Generator
from scipy import fft

from experiments.network import clips
from experiments.network.draws import LENGTH, TIME, amplitude, levelled, log_uniform
from experiments.network.examples import Example, microphone, products
from jaxbss.dsp.smoothing import averaged
from jaxbss.dsp.transform import analyse
from jaxbss.linalg.numerics import abs2
from jaxbss.source.network.bands import HOP_LENGTH, N_BINS, N_FFT, SAMPLE_RATE
from jaxbss.source.network.layers import Weights
from jaxbss.talkers.cleaning import Touch, cleaned
from jaxbss.talkers.filtering import Span, filtered, first_guess
from jaxbss.talkers.listening import listen
from jaxbss.talkers.turns import turns_of

SOUND_SPEED = 343
HERTZ = fft.rfftfreq(LENGTH, 1 / SAMPLE_RATE).astype(np.float32)
COARSE = np.rint(HERTZ * N_FFT / SAMPLE_RATE).astype(int)  # the nearest of `N_BINS`
SPANS = (Span(4096, range(-1, 2)), Span(2048, range(-1, 5)), Span(2048, range(-1, 3)))

Spectra = Complex[np.ndarray, "channels hertz"]


class Room:
    """A device with microphones in it, or microphones that stand far apart."""

    def __init__(self, rng: Generator) -> None:
        self.rng, self.spread = rng, rng.random() < 0.2
        count = rng.choice([2, 3, 4, 6], p=[0.45, 0.2, 0.3, 0.05])
        self.mics = rng.normal(size=(count, 3)) * (
            0.5 if self.spread else log_uniform(rng, 0.012, 0.08)
        )
        self.t60 = rng.uniform(0.1, 0.9 if rng.random() < 0.3 else 0.5)
        distances = np.linalg.norm(self.mics[:, None] - self.mics, axis=-1)
        hertz = np.linspace(0, SAMPLE_RATE / 2, N_BINS)[:, None, None]
        coherence = np.sinc(2 * hertz * distances / SOUND_SPEED) + 1e-5 * np.eye(count)
        self._root = np.float32(np.linalg.cholesky(coherence))[COARSE].transpose(2, 1, 0).copy()

    def from_all_sides(self, x: Float[np.ndarray, "channels samples"]) -> Spectra:
        """Gives unrelated signals the coherence of a diffuse field."""
        return sum(root * row for root, row in zip(self._root, fft.rfft(x, LENGTH), strict=True))

    def response(self, near: int | None = None) -> tuple[Spectra, Spectra]:
        """From a new place, perhaps beside one microphone: the whole, and its first 50 ms."""
        rng, direction = self.rng, self.rng.normal(size=3)
        direction /= np.linalg.norm(direction)
        beside = self.spread and near is not None
        place = self.mics[near] + rng.uniform(0.1, 0.5) * direction if beside else 1.5 * direction
        paths = np.linalg.norm(self.mics - place, axis=1)
        gains = amplitude(rng.uniform(-8, 5) - 10 * np.log10(self.t60 / 0.3)) * 1.5 / paths
        delays = np.exp(
            np.complex64(-2j * np.pi / SOUND_SPEED) * np.outer(np.float32(paths), HERTZ)
        )
        echoes = np.stack([clips.echo(rng, self.t60) for _ in paths])
        direct, later = np.float32(gains)[:, None] * delays, delays[paths.argmax()]
        parts = (self.from_all_sides(part) for part in (echoes, echoes[:, : clips.EARLY]))
        return tuple(direct + later * part for part in parts)


def examples(
    rng: Generator, speech: Sequence[np.ndarray], noise: Sequence[np.ndarray], weights: Weights
) -> Iterator[Example]:
    """Each talker's output after one round of filters, or after each of two."""
    room, n_talkers = Room(rng), rng.choice([1, 2, 3], p=[0.25, 0.63, 0.12])
    voices = [clips.utterance(rng, speech, partial=0.4) for _ in range(n_talkers)]
    colour = np.float32(microphone(rng))[COARSE]
    images = np.stack([_heard(room, voice, k % len(room.mics)) for k, voice in enumerate(voices)])
    images = fft.irfft(images * colour)
    images *= (amplitude(rng.normal(0, 2.5, n_talkers)) / images[:, 0].std((1, 2)))[
        :, None, None, None
    ]
    (wet, dry), snr = images.swapaxes(0, 1), rng.uniform(*[(-3, 12), (12, 45)][rng.random() < 0.5])
    background = fft.irfft(_background(room, lambda: clips.noise(rng, speech, noise)) * colour)
    x = wet.sum(0) + levelled(background) * amplitude(-snr) * wet.sum(0).std()
    if rng.random() < 0.03:
        x = np.float32([clips.through_codec(rng, row) for row in x])

    mics = (wet.var(-1) / x.var(-1)).argmax(1)
    wet, dry = (image[np.arange(n_talkers), mics] for image in (wet, dry))
    X, S, D = (analyse(part, N_FFT, HOP_LENGTH) for part in (x[mics], wet, dry))
    speaking = [clips.speaking(abs2(analyse(v, N_FFT, HOP_LENGTH))) for v in voices]
    # What counting would find, roughly.
    activity = (abs2(D) / (abs2(S) + abs2(X - S) + 1e-9)).clip(0, 1)[:, 6:256, 1::2] ** 2
    activity = activity.sum(1) * amplitude(averaged(rng.normal(0, 5, activity[:, 0].shape), 3))
    activity = np.float32(activity + rng.uniform(0, 0.15) * activity.mean(0))
    turns = turns_of(activity)
    guesses = first_guess(x, listen(x, weights), activity, turns, mics)
    for is_last in [False, True][rng.random() < 0.4 :]:
        span = SPANS[rng.integers(len(SPANS))]
        outputs = filtered(x, guesses, turns, mics[:, None], span)[:, 0]
        for k, Y in enumerate(analyse(outputs, N_FFT, HOP_LENGTH)):
            signals = [np.stack([Z.real.T, Z.imag.T], 1) for Z in (Y, X[k] - Y, S[k], D[k])]
            yield Example(*map(np.asarray, products(signals, np.float32(0))), speaking[k])
        if not is_last:
            pairs, drier = zip(outputs, x[mics], strict=True), rng.random() < 0.2
            guesses = np.stack([cleaned(*pair, weights, Touch(drier)).signal for pair in pairs])


def _heard(room: Room, voice: np.ndarray, near: int) -> Complex[np.ndarray, "2 channels hertz"]:
    """With the room's echoes, and dry. Some talkers drift towards another place."""
    first = np.stack(room.response(near))
    image = first * fft.rfft(voice)
    if room.rng.random() < 0.15:
        change = (np.stack(room.response(near)) - first) * np.minimum(1, HERTZ / 3000)
        image += change * fft.rfft(voice * TIME / TIME[-1] * room.rng.uniform(0.1, 0.7))
    return image


def _background(room: Room, draw: Callable[[], np.ndarray]) -> Spectra:
    """A noise from all sides, often one from a spot, and the microphones' own."""
    rng, count = room.rng, len(room.mics)
    around = draw()
    shifts = np.arange(count) * LENGTH // count
    sound = room.from_all_sides(np.stack([np.roll(around, shift) for shift in shifts]))
    if rng.random() < 0.6:
        spot = room.response()[0] * fft.rfft(draw())
        sound += spot * (sound.std() / spot.std() * amplitude(rng.uniform(-10, 12)))
    hiss = fft.rfft(rng.standard_normal((count, LENGTH), np.float32))
    share = rng.uniform(0, 30) if rng.random() < 0.2 else rng.uniform(-45, -10)
    return sound + hiss * (sound.std() / hiss.std() * amplitude(share))
