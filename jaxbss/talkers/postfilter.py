"""The stage `clean`: the network's masks on a beamformer's output, with a mask floor.

Observation adding is that of Iwamoto et al., "How bad are artifacts?", Interspeech 2022. Shaping
what is added by band is our own.
"""

from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Complex, Float

from jaxbss.kernels.arrays import namespace
from jaxbss.kernels.numerics import abs2, averaged, pad_last, peak, tiny
from jaxbss.signal.transform import analyse, synthesise
from jaxbss.talkers.network.bands import N_BINS, N_FFT, SAMPLE_RATE, Cues, beamformer_cues, to_bands
from jaxbss.talkers.network.masks import Masks, Weights, speech_masks
from jaxbss.talkers.network.weights import WeightsLike, as_weights
from jaxbss.talkers.options import require_speech_rate
from jaxbss.talkers.presence import VAD_SECONDS, Signal, count_vad_frames, frame_at
from jaxbss.talkers.recording import as_floats
from jaxbss.threads import one_blas_thread

MASK_FLOOR, RESTORED, UNTOUCHED = 0.4, 0.3, 0.7
USUALLY_ADDED = 0.1  # `python -m experiments.network.words` measures others by their word errors
IN_FAINT_BANDS = 2.5  # times as much, at most


class PostFilter(NamedTuple):
    """How the masks are applied."""

    dry: bool
    mask_floor: float  # the least gain while the talker speaks
    restored: float  # the share that is put back of what the filter lost of the talker
    untouched: float  # the share of the microphone itself, while the talker speaks
    added: float  # the strength of observation adding

    @classmethod
    def of(cls, dry: bool, quietness: float, solitude: float = 0.0) -> "PostFilter":
        """In a quiet room a good filter leaves so little that the masks' own errors count."""
        gentle = MASK_FLOOR * quietness, RESTORED * quietness, UNTOUCHED * solitude
        return cls(dry, *((0.0, 0.0, 0.0) if dry else gentle), added=1 - quietness)


@one_blas_thread()
def clean(
    outputs: Float[ArrayLike, "talkers samples"],
    heard: Float[ArrayLike, "talkers samples"],
    dry: bool = False,
    weights: WeightsLike = None,
    sample_rate: float = SAMPLE_RATE,
) -> tuple[Float[Any, "talkers samples"], Float[Any, "talkers vad_frames"]]:
    """Let the network take out what is not each talker. Works under `jit`, `vmap` and `grad`.

    Args:
        outputs: what `separate`, or any spatial filter, gave for each talker.
        heard: the channel at which each is given.
        dry: also take out the late reverberation.
        weights: as for `find_talkers`.
        sample_rate: in hertz.

    Returns:
        The talkers, and the probability that each speaks, every 32 ms.

    Example:
        >>> x = jaxbss.demo_recording().mixture
        >>> signals, presence = jaxbss.talkers.clean(jaxbss.separate(x, 16_000), x[[0, 0]])
    """
    given, mics = as_floats(outputs), as_floats(heard)
    if given.ndim != 2 or given.shape != mics.shape or not given.size:
        raise ValueError(
            f"expected two of (talkers, samples), but got {given.shape} and {mics.shape}"
        )
    require_speech_rate(sample_rate)
    weights = as_weights(weights)
    settings, pairs = PostFilter.of(dry, quietness=0.5), zip(given, mics, strict=True)
    results = [cleaned(*pair, weights, settings, None, sample_rate) for pair in pairs]
    signals, presence = (namespace(*parts).stack(parts) for parts in zip(*results, strict=True))
    return signals, presence


def cleaned(
    output: Signal,
    microphone: Signal,
    weights: Weights,
    settings: PostFilter,
    plain: Signal | None = None,
    sample_rate: float = SAMPLE_RATE,
) -> tuple[Signal, Float[Any, " vad_frames"]]:
    """One talker, and the probability that they speak.

    The network sees the filter's output beside what that left of the microphone. `plain` is a
    gentler filter's output, at the network's rate. The network takes from it what `output` has
    lost of the words, and a little of it is added back at the end.
    """
    level, frame = peak(microphone), frame_at(N_FFT, sample_rate)
    both = namespace(output, microphone).stack([output, microphone - output]) / level
    (heard, rest), gentle, cues = analyse(both, *frame), None, None
    if plain is not None:
        gentle = analyse(plain / level, *frame)
        cues = beamformer_cues(*(to_bands(abs2(Y)) for Y in (heard, gentle, gentle - heard)))
    masks = _masks(weights, abs2(heard), abs2(rest), cues)
    gain = masks.dry if settings.dry else masks.speech
    blend = heard if gentle is None else heard + masks.plain * (gentle - heard)
    kept = (gain + settings.mask_floor * masks.presence[None] * (1 - gain)) * blend
    if settings.restored:
        kept += settings.restored * masks.stray * rest
    if settings.untouched:
        kept += settings.untouched * masks.presence[None] * (heard + rest - kept)
    if gentle is not None and settings.added:
        added = _observation_to_add(gentle - kept)
        kept += settings.added * averaged(masks.presence, 9)[None] * added
    signal = synthesise(kept, *frame, len(output)) * level
    n_frames = count_vad_frames(int(np.ceil(len(output) * SAMPLE_RATE / sample_rate)))
    nearest = np.rint(np.arange(n_frames) * VAD_SECONDS * sample_rate / frame[1]).astype(np.int32)
    return signal, masks.presence[np.minimum(nearest + 1, heard.shape[1] - 1)]


def guessed(
    output: Signal, microphone: Signal, weights: Weights, dry: bool
) -> Float[Any, "2 samples"]:
    """The talker as the next beamformers are fitted to them: a Wiener filter, and MVDR."""
    level, frame = peak(microphone), frame_at(N_FFT, SAMPLE_RATE)
    heard, rest = analyse(np.stack([output, microphone - output]) / level, *frame)
    masks = speech_masks(weights, abs2(heard), abs2(rest))
    lost = masks.stray * rest
    guess = masks.dry * heard if dry else masks.speech * heard + lost
    return synthesise(np.stack([guess, masks.guide * heard + lost]), *frame, len(output)) * level


def _masks(weights: Weights, heard: Any, rest: Any, cues: Cues | None) -> Masks:
    """Bins above those that the network knows get the gains of its highest."""
    if len(heard) == N_BINS:
        return speech_masks(weights, heard, rest, cues)
    known = (pad_last(power.T, 0, N_BINS - len(power)).T for power in (heard, rest))
    bins = np.arange(len(heard), dtype=np.int32).clip(max=N_BINS - 1)
    return Masks(*(one[bins] if one.ndim == 2 else one for one in speech_masks(weights, *known)))


def _observation_to_add(removed: Complex[Any, "bins frames"]) -> Complex[Any, "bins frames"]:
    """A little of what was taken out, since holes cost more words than noise does.

    Faint bands get more of it, for they hold the consonants and add little noise.
    """
    power = averaged(abs2(removed).mean(1), 15) + tiny(removed)
    faintness = ((power.mean() / power) ** 0.5).clip(0, IN_FAINT_BANDS)
    return USUALLY_ADDED * faintness[:, None] * removed
