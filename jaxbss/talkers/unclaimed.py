"""Speech that went to no talker, and so lies in the background."""

import numpy as np
from jaxtyping import Float

from jaxbss.kernels.numerics import abs2, averaged, peak
from jaxbss.notes import Keyword, Message, Note
from jaxbss.signal.transform import analyse
from jaxbss.talkers.network.bands import HOP_LENGTH, N_FFT, to_bands
from jaxbss.talkers.network.layers import Weights
from jaxbss.talkers.network.masks import band_masks
from jaxbss.talkers.presence import vad_frames
from jaxbss.talkers.timing import timeline

AROUND = 0.25  # seconds: about a syllable
SURE, WORD = 0.9, 0.3  # a crowd or a tune is seldom so like speech for so many seconds
MOST_TIMES = 8  # that a note lists


def unclaimed_speech(
    microphone: Float[np.ndarray, " samples"],
    claimed: Float[np.ndarray, " samples"],
    weights: Weights,
) -> Float[np.ndarray, " vad_frames"]:
    """The probability that someone speaks who is not in `claimed`, the sum of the tracks.

    What the tracks leave of their own talkers also sounds like speech, but it is fainter than they
    are. So only speech that is louder than the tracks counts.
    """
    both = np.stack([microphone - microphone.mean() - claimed, claimed]) / peak(microphone)
    left, taken = map(to_bands, abs2(analyse(both, N_FFT, HOP_LENGTH)))
    (speech, *_), presence = band_masks(weights, left, taken)
    width = 2 * vad_frames(AROUND) + 1
    lost, kept = (averaged(power.sum(0)[1::2], width) for power in (speech**2 * left, taken))
    presence = presence[1::2] * (lost > kept)
    if taken.any() and (presence > SURE).any():
        # Cut off from what follows, a tune can pass for a word. So the whole sound must agree.
        presence = np.minimum(presence, band_masks(weights, left + taken, 0 * taken)[1][1::2])
    return presence


def unclaimed_notes(presence: Float[np.ndarray, " vad_frames"], seconds: float) -> tuple[Note, ...]:
    def is_a_word(start: float, end: float) -> bool:
        return (presence[vad_frames(start) : vad_frames(end) + 1] > SURE).sum() >= vad_frames(WORD)

    if not (spans := [one[1:] for one in timeline(presence[None], seconds) if is_a_word(*one[1:])]):
        return ()
    longest = sorted(sorted(spans, key=lambda span: span[0] - span[1])[:MOST_TIMES])
    times = ", ".join(f"{start:.1f} to {end:.1f} s" for start, end in longest)
    more = f", and {len(spans) - MOST_TIMES} shorter stretches" * (len(spans) > MOST_TIMES)
    message = Message(
        f"what sounds like speech went to no talker, and is in the background: {times}{more}. "
        "If someone was missed, give ",
        Keyword("n_talkers"),
        ", or their turns in ",
        Keyword("segments"),
    )
    return (Note("unclaimed-speech", message),)
