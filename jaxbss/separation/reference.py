"""Which microphone hears a source best, and whether the one that was asked for hides any."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbss.linalg.numerics import peak, tiny
from jaxbss.planning.notes import Note

FRAME_SECONDS = 0.064
STEPS_PER_FRAME = 128
FEWEST_FRAMES = 16
SOURCE_SHARE = 0.2  # of a channel's energy: so much is taken for a source
# Such a source's share of that channel over its share of the reference. It stays under 5 at
# an array or a head, and passes 7 where each talker wears a microphone.
HIDDEN = 6


def clarity(power: Float[Any, "sources microphones"]) -> Float[Any, "sources microphones"]:
    """Each source's share of each microphone, whatever its gain. A silent one hears nobody."""
    power = power / peak(power)
    return power / (power.sum(0, keepdims=True) + tiny(power))


def frame_powers(
    x: Float[np.ndarray, "channels samples"], sample_rate: float
) -> Float[np.ndarray, "channels frames"]:
    """Mostly below 1 kHz, where a head or a device's body casts no shadow."""
    step = max(round(FRAME_SECONDS * sample_rate / STEPS_PER_FRAME), 1)
    count = x.shape[1] // (step * STEPS_PER_FRAME)
    frames = x[:, : count * step * STEPS_PER_FRAME].reshape(len(x), count, STEPS_PER_FRAME, step)
    return frames.mean(-1, np.float64).var(-1)


def hiding_notes(
    powers: Float[np.ndarray, "channels frames"], live: tuple[int, ...], ref_mic: int
) -> tuple[Note, ...]:
    """Judged from the recording, since sources at every microphone would take far more memory."""
    if powers.shape[1] < FEWEST_FRAMES:
        return ()
    shares = clarity(powers.T).T
    others = tuple(other for other in live if _hides(shares[ref_mic], shares[other]))
    message = (
        f"channel {ref_mic}, where the sources are given, barely hears what is loud in channel "
        f'{", ".join(map(str, others))}: use ref_mic="best" to keep every source'
    )
    return (Note("hidden-source", message, others),) if others else ()


def _hides(reference: Float[np.ndarray, " frames"], other: Float[np.ndarray, " frames"]) -> bool:
    """Compare two channels' shares of their energy, in the frames that favour the other most."""
    order = np.argsort(-other / (reference + tiny(reference)))
    frames = order[: np.searchsorted(other[order].cumsum(), SOURCE_SHARE) + 1]
    return bool(other[frames].sum() > HIDDEN * reference[frames].sum())
