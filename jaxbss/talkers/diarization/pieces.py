"""Speech cut into pieces that each come from one place, with the place and the voice of each."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxbss.kernels import covariance
from jaxbss.kernels.covariance import Vectors
from jaxbss.kernels.numerics import abs2, averaged, share, tiny
from jaxbss.kernels.programs import program
from jaxbss.signal.windows import Window, runs
from jaxbss.spatial import beamformers
from jaxbss.talkers.diarization.places import Places
from jaxbss.talkers.diarization.signatures import Signatures, signatures_of
from jaxbss.talkers.mixture import Points, padded
from jaxbss.talkers.network.layers import Weights
from jaxbss.talkers.presence import VAD_SECONDS, Sound, some_channels, vad_frames
from jaxbss.talkers.voice.layers import frame_vectors, to_mels

LONGEST = vad_frames(1.5)  # longer pieces would hide a change of talker in one place
SHORTEST, GAP = 3, 4  # frames: the least that a vowel lasts, and the most that a stop does
FAINTEST = 0.2  # of a frame. It is generous, since the judges drop what is no talker
MASK_FLOOR = 0.4  # the middle of those that the voice model is trained on
SURE = 0.97  # of the network, that there is speech


class Pieces(NamedTuple):
    """One row for each. The frames of a row count from its start, and end in zeros."""

    spans: Int[np.ndarray, "pieces 2"]  # VAD frames of the recording
    origins: Int[np.ndarray, "pieces 2"]  # its window's start, and its class there
    activity: Float[np.ndarray, "pieces longest"]  # how much speech each frame holds
    speaking: Float[np.ndarray, "pieces longest"]  # its share of the frame, if that is speech
    signatures: Signatures
    voices: Float[np.ndarray, "pieces size"]
    traits: Float[np.ndarray, "pieces traits"]  # means that tell speech from what is not
    heard: Float[np.ndarray, "pieces channels"]  # its energy in each

    @property
    def seconds(self) -> Float[np.ndarray, " pieces"]:
        return self.speaking.sum(1) * VAD_SECONDS

    @property
    def n_channels(self) -> int:
        """Of those that tell the place."""
        return math.isqrt(self.signatures.shape[-1])

    def rows(self, index: Any) -> "Pieces":
        return Pieces(*(part[index] for part in self))


def joined(parts: Sequence[Pieces]) -> Pieces:
    return Pieces(*map(np.concatenate, zip(*parts, strict=True)))


def pieces_in(places: Places, sound: Sound, window: Window, weights: Weights) -> Iterator[Pieces]:
    """Those of each place in turn."""
    activity, posteriors = map(np.asarray, places.mixture[2:])
    X, presence, used = padded(sound.X), padded(sound.presence), some_channels(len(sound.X))
    power, smooth = abs2(X), averaged(activity, 3)
    shares, whole = share(smooth), power.sum((0, 1)) + tiny(power)
    z = covariance.decorrelated(X[used].swapaxes(0, 1), len(sound.presence))[0]
    for place in np.flatnonzero(places.is_on):
        speaking, mask = shares[place] * presence, posteriors[:, place]
        if not (spans := _spans(speaking, smooth[place], window)):
            continue
        cuts, heard = [slice(*span) for span in spans], (power * mask).sum(1)
        mels = _beamformed_mels(z, X[used[heard[used].sum(1).argmax()]], mask)
        vectors = np.asarray(_frame_vectors(weights, mels))
        levels = np.log([averaged(heard.mean(0), 5) + tiny(heard), smooth[place] + 0.1])
        traits = np.vstack([shares[place], presence, presence > SURE, heard.sum(0) / whole, levels])
        yield Pieces(
            spans=np.array(spans) + window.first,
            origins=np.tile([window.start, place], (len(cuts), 1)),
            activity=_rows(activity[place], cuts),
            speaking=_rows(speaking, cuts),
            signatures=_signatures(places.points, mask, cuts),
            voices=np.stack([shares[place, at] @ vectors[at] for at in cuts]),
            traits=np.stack([np.average(traits[:, at], 1, speaking[at]) for at in cuts]),
            heard=np.stack([heard[:, at].sum(1) for at in cuts]),
        )


def _spans(speaking: np.ndarray, activity: np.ndarray, window: Window) -> list[tuple[int, int]]:
    """Among the frames that the window answers for."""
    start, stop = window.start - window.first, window.stop - window.first
    found = runs(averaged(speaking, 3)[start:stop] > FAINTEST, GAP, SHORTEST) + start
    return [part for first, last in found for part in _cut(first, last, activity)]


def _rows(values: np.ndarray, cuts: list[slice]) -> Float[np.ndarray, "pieces longest"]:
    return np.stack([np.pad(values[at], (0, LONGEST - len(values[at]))) for at in cuts])


def _signatures(points: Points, mask: np.ndarray, cuts: list[slice]) -> Signatures:
    """In half precision, since they are kept for the whole recording."""
    weight, products = mask * np.asarray(points.weight), np.asarray(points.by_frame)
    sums = np.stack([(weight[:, None, at] @ products[:, at])[:, 0].T for at in cuts])
    counts = np.stack([weight[:, at].sum(1) for at in cuts])
    return signatures_of(sums, counts).astype(np.float16)


def _cut(start: int, stop: int, activity: np.ndarray) -> list[tuple[int, int]]:
    """Where there is least speech, since that is where one talker gives way to another."""
    if stop - start <= LONGEST:
        return [(start, stop)]
    margin = LONGEST // 5
    at = start + margin + int(activity[start + margin : stop - margin].argmin())
    return _cut(start, at, activity) + _cut(at, stop, activity)


def _beamformed_mels(z: Vectors, heard: Any, mask: np.ndarray) -> Float[np.ndarray, "frames mels"]:
    """Unlike MVDR, a Wiener filter stresses the bands in which a voice is strong, which helps."""
    if z.shape[1] > 1:
        speech = mask[:, None]
        filters = beamformers.wiener(z, heard[:, None, None], speech, np.maximum(1 - speech, 0))
        heard = covariance.filtered(filters, z)[:, 0, 0]
    gain = MASK_FLOOR + (1 - MASK_FLOOR) * averaged(averaged(mask, 3, 0), 3)
    return to_mels(abs2(heard) * gain**2)


@program()
def _frame_vectors(weights: Weights, mels: Array) -> Float[Array, "frames size"]:
    return frame_vectors(weights, mels)
