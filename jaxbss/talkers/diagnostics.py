"""What the tracks leave: sound that would be in no output, and speech that went to no talker."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxbss.kernels.numerics import abs2, averaged, peak, tiny
from jaxbss.notes import Keyword, Message, Note
from jaxbss.signal.faults.scan import frame_powers
from jaxbss.signal.transform import analyse, synthesise
from jaxbss.talkers.network.bands import HOP_LENGTH, N_FFT, to_bands
from jaxbss.talkers.network.masks import Weights, band_masks
from jaxbss.talkers.presence import Samples, Signal, frame_at, gains_of, timeline, vad_frames

# Factors on a power. One sound's level differs by less between two microphones of a device.
LOUDER, MARGIN = 4.0, 10.0
STRONGEST = 0.98  # above this quantile of a track's points, little else is heard beside it
BINS, FRAMES = 5, 9  # that are averaged: enough to span the room's colour and its early decay
AROUND = 0.25  # seconds: about a syllable
SURE, WORD = 0.9, 0.3  # a crowd or a tune is seldom so like speech for so many seconds
MOST_TIMES = 8  # that a note lists


def missed_sound(
    x: Samples,
    power: Float[np.ndarray, " channels"],
    tracks: Sequence[tuple[int, Signal]],
    background: Signal,
    sample_rate: float,
) -> Signal:
    """What to add to the `background` of a line. Each track comes with its channel.

    That background is the first channel's, which may barely hear what is close to another.
    """
    gains, added = gains_of(power), np.zeros_like(background)
    levels = frame_powers(x, sample_rate) * gains[:, None] ** 2
    if not len(louder := np.flatnonzero((levels > LOUDER * levels[0]).any(1))):
        return added
    gains, n_fft = gains.astype(np.float32), frame_at(N_FFT, sample_rate)[0]

    def spectrum(signal: Signal) -> np.ndarray:
        return analyse(signal - signal.mean(), n_fft, n_fft // 2)

    known = _smooth(abs2(spectrum(background * gains[0])))
    talkers = [_smooth(abs2(spectrum(track / peak(track)))) for _, track in tracks]
    strongest = [own > np.quantile(own[::3, ::3], STRONGEST) for own in talkers]
    for channel in louder:
        X = spectrum((x[channel] - sum(y for at, y in tracks if at == channel)) * gains[channel])
        heard, expected = _smooth(abs2(X)), known.copy()
        for own, at in zip(talkers, strongest, strict=True):
            expected += own * (np.median(heard[at] / own[at]) if at.any() else 0)
        mask = (heard / (MARGIN / 2 * expected + tiny(X)) - 1).clip(0, 1)
        added += synthesise(mask * X, n_fft, n_fft // 2, len(added)) / gains[channel]
        known += mask**2 * heard
    return added


def _smooth(power: Float[np.ndarray, "bins frames"]) -> Float[np.ndarray, "bins frames"]:
    return averaged(averaged(power, BINS, 0), FRAMES)


def missed_speech(
    microphone: Signal, claimed: Signal, weights: Weights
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


def missed_speech_notes(
    presence: Float[np.ndarray, " vad_frames"], seconds: float
) -> tuple[Note, ...]:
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
