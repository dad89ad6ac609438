"""What the network is asked for, on one chunk."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Complex, Float

from jaxbss.talkers.network.bands import (
    N_BANDS,
    N_CUES,
    N_FFT,
    SAMPLE_RATE,
    WIDTHS,
    Cues,
    beamformer_cues,
    to_bands,
)
from jaxbss.talkers.network.masks import Weights, logits

BEST_SDR = 10**-3.7  # an error this far below the talker is worth no more work
BEST_SILENCE = 10**-3.3  # likewise below the input, where no talker is wanted
ABSENT = 0.4  # the weight of an example with no talker, whose decibels come cheap
LOST = 4.0  # lost speech costs so many times as much as noise that is left in
COMPRESSION = 0.15  # of powers, which is 0.3 of magnitudes
MELS = np.float32(WIDTHS / (700 + np.cumsum(WIDTHS) * SAMPLE_RATE / N_FFT))  # each band's width
# The weight of each loss on a last output in noise; and on the passes before that, whose masks have
# other jobs, such as to tell the share of speech in each point.
LAST = {
    "speech": 0.25,
    "joint": 0.2,
    "dry": 0.3,
    "even": 0.2,
    "words": 0.5,
    "sdr": 0.6,
    "mvdr": 0.5,
}
EARLIER = {"speech": 0.6, "joint": 0.4, "dry": 0.35, "even": 0.25, "words": 0.1}
PRESENCE = 3.0

Bands = Float[Any, "frames bands"]
Spectrogram = Complex[Any, "bins frames"]
Losses = dict[str, Float[Array, ""]]


class Example(NamedTuple):
    """Powers, and real parts of products, in bands: all that the error of a real gain needs."""

    heard: Bands
    rest: Bands
    speech: Bands
    dry: Bands
    heard_rest: Bands
    heard_speech: Bands
    heard_dry: Bands
    rest_speech: Bands
    speaking: Float[Any, " frames"]

    @classmethod
    def of(
        cls,
        heard: Spectrogram,
        rest: Spectrogram,
        speech: Spectrogram,
        dry: Spectrogram,
        label: Any,
    ) -> Self:
        pairs = [(X, X) for X in (heard, rest, speech, dry)]
        pairs += [(heard, rest), (heard, speech), (heard, dry), (rest, speech)]
        return cls(*(product(*pair) for pair in pairs), label)

    def coloured(self, gain: Float[Any, " bands"]) -> Self:
        return type(self)(*(power * gain[None] for power in self[:-1]), self.speaking)


class Gentler(NamedTuple):
    """The products of what a gentler filter's output has more than `heard`, with each signal."""

    itself: Bands
    heard: Bands
    rest: Bands
    speech: Bands
    dry: Bands


def product(a: Spectrogram, b: Spectrogram) -> Bands:
    return to_bands(a.real * b.real + a.imag * b.imag).T


def losses(
    weights: Weights, one: Example, cues: Cues | None = None, gentler: Gentler | None = None
) -> tuple[Losses, Float[Array, "masks frames bands"]]:
    """Errors in dB against the input's power, and the cross-entropy of the presence; and masks."""
    if gentler is not None:
        plain = jnp.maximum(one.heard + 2 * gentler.heard + gentler.itself, 0)
        cues = jax.lax.stop_gradient(beamformer_cues(one.heard.T, plain.T, gentler.itself.T))
    planes = jnp.zeros((N_CUES, *one.heard.shape)) if cues is None else cues.mT
    odds, presence = logits(weights, one.heard, one.rest, planes)
    speech, dry, stray, share, _ = masks = jax.nn.sigmoid(odds)
    whole, weight = (one.heard + one.rest).sum(0), jnp.where(one.speech.sum() > 0, 1, ABSENT)
    floor = jnp.where(weight == 1, BEST_SDR * one.speech, BEST_SILENCE * one.heard).sum(0)
    floor += 1e-6 * whole
    one = one if gentler is None else _blended(one, gentler, share)

    def decibels(error: Array, emphasis: Array) -> Array:
        error = jnp.maximum(error.sum(0) @ emphasis, 0) + floor @ emphasis
        return 10 * jnp.log10((error + 1e-20) / (whole @ emphasis + 1e-20))

    error = speech * (speech * one.heard - 2 * one.heard_speech) + one.speech
    added = stray * (stray * one.rest + 2 * speech * one.heard_rest - 2 * one.rest_speech)
    dry_error = dry * (dry * one.heard - 2 * one.heard_dry) + one.dry
    widths = np.float32(WIDTHS)
    # SDR hardly hears the weak high bands, but words depend on them.
    even = widths * (whole / (whole.mean() + 1e-20) + 1e-4) ** -0.8
    found = {
        "speech": decibels(error, widths),
        "joint": decibels(error + added, widths),
        "dry": decibels(dry_error, widths),
        "even": decibels(error + 0.3 * dry_error, even),
        "words": heard_error(speech**2 * one.heard, one, whole),
    }
    if gentler is not None:
        found["mvdr"] = heard_error(plain, one, whole)
        found["sdr"] = _filtered_error(speech**2 * one.heard, speech * one.heard_speech, one, floor)
    importance = EARLIER if gentler is None else LAST
    found["presence"] = optax.sigmoid_binary_cross_entropy(presence, one.speaking).mean()
    total = weight * sum(importance[name] * found[name] for name in importance)
    return found | {"total": total + PRESENCE * found["presence"]}, masks


def _blended(one: Example, gentler: Gentler, share: Bands) -> Example:
    return one._replace(
        heard=jnp.maximum(one.heard + share * (2 * gentler.heard + share * gentler.itself), 0),
        heard_rest=one.heard_rest + share * gentler.rest,
        heard_speech=one.heard_speech + share * gentler.speech,
        heard_dry=one.heard_dry + share * gentler.dry,
    )


def heard_error(power: Bands, one: Example, whole: Float[Array, " bands"]) -> Float[Array, ""]:
    """In dB, of compressed powers on the mel scale, which are what a recogniser is given.

    It is the asymmetric loss of Wang et al., "VoiceFilter-Lite", Interspeech 2020.
    """
    level = whole.sum() / (len(power) * N_BANDS) + 1e-20
    found, wanted = ((x / level + 1e-6) ** COMPRESSION for x in (power, one.speech))
    error = jnp.where(found < wanted, LOST, 1) * (found - wanted) ** 2
    return 10 * jnp.log10(error.mean(0) @ MELS / MELS.sum() + 3e-4)


def _filtered_error(power: Bands, cross: Bands, one: Example, floor: Array) -> Float[Array, ""]:
    """In dB, less what a fixed gain in each band of the talker explains, which SDR forgives.

    It follows Boeddeker et al., "Convolutive transfer function invariant SDR training criteria for
    multi-channel reverberant speech separation", ICASSP 2021.
    """
    explained = cross.sum(0) ** 2 / (one.speech.sum(0) + floor + 1e-12) @ np.float32(WIDTHS)
    error = jnp.maximum(power.sum(0) @ np.float32(WIDTHS) - explained, 0)
    least = floor @ np.float32(WIDTHS) + 1e-12
    return 10 * jnp.log10((error + least) / (explained + 30 * least))
