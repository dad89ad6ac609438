"""The pass over a recording that cuts its speech into pieces, which each come from one place.

In each window too many places are proposed, and then joined. A piece keeps its place and its voice.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbss.kernels import covariance
from jaxbss.kernels.arrays import Progress, pipelined
from jaxbss.kernels.covariance import Vectors
from jaxbss.kernels.numerics import abs2, averaged, share, tiny, total, unit
from jaxbss.kernels.programs import program
from jaxbss.signal.transform import analyse
from jaxbss.signal.windows import Window, runs
from jaxbss.spatial.beamforming import wiener
from jaxbss.talkers import gss
from jaxbss.talkers.diarization.record import Record
from jaxbss.talkers.gss import CLASSES, FRAMES, Clusters, PerFrame, Points, padded
from jaxbss.talkers.network.bands import N_FFT
from jaxbss.talkers.network.masks import Weights
from jaxbss.talkers.presence import (
    VAD_HOP,
    VAD_SECONDS,
    Sound,
    gains_of,
    listen,
    some_channels,
    vad_frames,
)
from jaxbss.talkers.recording import Microphones
from jaxbss.talkers.voice.embedding import frame_vectors, load_voice_weights, to_mels

SAMPLED = 8  # windows that tell what the room sounds like
SEGMENT = 4  # frames: a syllable, which mostly has one talker even where all talk at once
PROPOSAL_BINS = slice(6, 256)
FIRST_STEPS, STEPS_PER_JOIN = 5, 2
LONGEST = vad_frames(1.5)  # longer pieces would hide a change of talker in one place
SHORTEST, GAP = 3, 4  # frames: the least that a vowel lasts, and the most that a stop does
FAINTEST = 0.2  # of a frame. It is generous, since the classifiers drop what is no talker
MASK_FLOOR = 0.4  # the middle of those that the voice model is trained on
SURE = 0.97  # of the network, that there is speech
# The first bin of each band. Bands widen where fine patterns no longer last.
BANDS = np.r_[4:100:2, 100:260:4, 260:512:12]
# The first band of each range that is compared alone: at 0.06, 0.5, 1, 2 and 4 kHz.
BAND_RANGES = (0, 14, 32, 56, 88, len(BANDS))
N_PRODUCTS = 2 * (len(BAND_RANGES) - 1)
WIDTH = 9  # bands that the coarse pattern is the mean of

Signatures = Float[np.ndarray, "places 2 bands entries"]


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


class Heard(NamedTuple):
    window: Window
    sound: Sound  # at the VAD frames
    points: Points


def all_pieces(
    recording: Microphones, record: Record, weights: Weights, progress: Progress
) -> Iterator[Pieces]:
    voice = jax.device_put(load_voice_weights())

    def cut(heard: Heard) -> tuple[int, list[Pieces]]:
        window, sound, points = heard
        return window.stop, list(pieces_in(places_in(points, record), sound, window, voice))

    for stop, found in pipelined(cut, heard_windows(recording, weights)):
        yield from found
        progress(stop / recording.n_frames)


def heard_windows(recording: Microphones, weights: Weights) -> Iterator[Heard]:
    gains, used = gains_of(recording.power), some_channels(len(recording.channels))
    spans = gss.windows_of(recording.n_frames)
    sampled = (
        (recording.read_frames(first, last)[used] * gains[used, None]).astype(np.float32)
        for *_, first, last in spans[:: -(-len(spans) // SAMPLED)]
    )
    whitening = gss.whitening_of(
        total(gss.diffuse_covariance(analyse(x, N_FFT, VAD_HOP)) for x in sampled)
    )
    for window in spans:
        sound = listen(recording.read_frames(window.first, window.last), weights, gains)
        sound = sound.at_vad_frames().frames(slice(window.last - window.first))
        yield Heard(window, sound, gss.points_of(sound._replace(X=sound.X[used]), whitening))


class Places(NamedTuple):
    """Those that speech comes from in one window."""

    points: Points
    clusters: Clusters
    is_on: Bool[np.ndarray, " classes"]

    @classmethod
    def proposed(cls, points: Points) -> Self:
        clusters = gss.started(points, _proposals(points))
        # Only the covariances are trusted: every frame is open to all.
        clusters = clusters._replace(activity=np.zeros((CLASSES, FRAMES), np.float32))
        is_on = np.arange(CLASSES) < (CLASSES if len(points.mixture.X) > 1 else 1)
        return cls(points, clusters, is_on)._improved(FIRST_STEPS)

    def joined(self, kept: int, other: int) -> Self:
        covariances, counts, activity = map(np.array, self.clusters[:3])
        counts[kept] += counts[other]
        part = counts[other] / (counts[kept] + tiny(counts))
        covariances[kept] += part * (covariances[other] - covariances[kept])
        activity[kept] += activity[other]
        clusters = Clusters(covariances, counts, activity, self.clusters.posteriors)
        is_on = self.is_on & (np.arange(CLASSES) != other)
        return type(self)(self.points, clusters, is_on)._improved(STEPS_PER_JOIN)

    def pairs(self) -> tuple[np.ndarray, Float[np.ndarray, "pairs cues"]]:
        """Each pair of places, the more active first, and the cues to whether they are one's."""
        covariances, counts, activity = (np.asarray(part)[:CLASSES] for part in self.clusters[:3])
        sums = covariances.reshape(CLASSES, -1, counts.shape[1]) * counts[:, None]
        own = signatures_of(sums, counts)
        products, amount = signature_products(own, own), activity.sum(1) + 1e-3
        order = [k for k in np.argsort(-amount) if self.is_on[k]]
        a, b = pairs = np.array(order)[np.array(np.triu_indices(len(order), 1))]
        sizes = products[np.arange(CLASSES), np.arange(CLASSES)]
        lead = (activity * share(averaged(activity, 3))).sum(1) / amount
        strength = pooled(sizes) / amount[:, None]
        alone = np.column_stack([np.log(amount), amount / amount.sum(), lead, np.sqrt(strength)])
        courses = [unit(averaged(activity, width)) for width in (1, 7, 31)]
        shared = products[a, b], sizes[a], sizes[b]
        cues = [
            cosines(*shared),
            cosines(*map(pooled, shared)),
            *((course[a] * course[b]).sum(1) for course in courses),
            # A reflection follows its talker, and never leads.
            *((np.roll(courses[0][a], lag, 1) * courses[0][b]).sum(1) for lag in (-2, 2)),
            alone[a],
            alone[b],
            np.tile([len(order), np.log(covariances.shape[1])], (len(a), 1)),
        ]
        return pairs.T, np.column_stack(cues)

    def _improved(self, n_iter: int) -> Self:
        allowed = np.repeat(self.is_on[:, None], FRAMES, 1)
        return self._replace(
            clusters=gss.improved(self.points, self.clusters, allowed, np.int32(n_iter))
        )


def places_in(points: Points, record: Record) -> Places:
    """A talker may keep two places, which a later stage can join; two must not share one."""
    places = Places.proposed(points)
    while places.is_on.sum() > 1:
        pairs, cues = places.pairs()
        odds = record.same_place(cues)
        if odds.max() < record.join_places:
            break
        places = places.joined(*pairs[odds.argmax()])
    return places


def _proposals(points: Points) -> PerFrame:
    """Short segments, each as like as can be to the speech that those before it do not resemble."""
    weight, products = (np.asarray(one)[PROPOSAL_BINS] for one in (points.weight, points.products))
    weight, size = weight.reshape(len(weight), -1, 1, SEGMENT), len(points.mixture.X)
    sums = (weight @ products.reshape(len(weight), -1, SEGMENT, size**2))[:, :, 0]
    counts = weight.sum(3)
    sums -= counts * np.eye(size, dtype=sums.dtype).ravel() / size
    patterns = unit((sums / np.sqrt(counts + 0.5)).swapaxes(0, 1).reshape(sums.shape[1], -1))
    alike = (patterns @ patterns.T).clip(0)
    np.fill_diagonal(alike, 0)
    np.fill_diagonal(alike, alike.max(1))
    speech = counts.mean((0, 2))
    speech = np.minimum(1, speech / (0.5 * np.quantile(speech, 0.9) + tiny(speech)))
    covered, chosen = np.zeros_like(speech), np.empty((CLASSES, len(speech)), speech.dtype)
    for row in chosen:
        row[:] = alike[((alike - covered).clip(0) ** 2 @ speech * speech).argmax()]
        covered = np.maximum(covered, row)
    odds = ((chosen + 1e-3) / (covered + 1e-3)) ** 6
    return (share(odds) * covered / (covered.max() + tiny(covered))).repeat(SEGMENT, 1)


def pieces_in(places: Places, sound: Sound, window: Window, weights: Weights) -> Iterator[Pieces]:
    """Those of each place in turn."""
    activity, posteriors = map(np.asarray, places.clusters[2:])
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


def _cut(start: int, stop: int, activity: np.ndarray) -> list[tuple[int, int]]:
    """Where there is least speech, since that is where one talker gives way to another."""
    if stop - start <= LONGEST:
        return [(start, stop)]
    margin = LONGEST // 5
    at = start + margin + int(activity[start + margin : stop - margin].argmin())
    return _cut(start, at, activity) + _cut(at, stop, activity)


def _rows(values: np.ndarray, cuts: list[slice]) -> Float[np.ndarray, "pieces longest"]:
    return np.stack([np.pad(values[at], (0, LONGEST - len(values[at]))) for at in cuts])


def _signatures(points: Points, mask: np.ndarray, cuts: list[slice]) -> Signatures:
    """In half precision, since they are kept for the whole recording."""
    weight, products = mask * np.asarray(points.weight), np.asarray(points.products)
    sums = np.stack([(weight[:, None, at] @ products[:, at])[:, 0].T for at in cuts])
    counts = np.stack([weight[:, at].sum(1) for at in cuts])
    return signatures_of(sums, counts).astype(np.float16)


def _beamformed_mels(z: Vectors, heard: Any, mask: np.ndarray) -> Float[np.ndarray, "frames mels"]:
    """Unlike MVDR, a Wiener filter stresses the bands in which a voice is strong, which helps."""
    if z.shape[1] > 1:
        speech = mask[:, None]
        filters = wiener(z, heard[:, None, None], speech, np.maximum(1 - speech, 0))
        heard = covariance.filtered(filters, z)[:, 0, 0]
    gain = MASK_FLOOR + (1 - MASK_FLOOR) * averaged(averaged(mask, 3, 0), 3)
    return to_mels(abs2(heard) * gain**2)


_frame_vectors = program()(frame_vectors)


def signatures_of(
    sums: Float[np.ndarray, "places entries bins"], counts: Float[np.ndarray, "places bins"]
) -> Signatures:
    """What a place is known by: its spatial covariance, as vectors that can be added and compared.

    Reflections give each place a fine pattern over the bins, which no other seat shares, and which
    below 1.5 kHz outlasts a shift of some centimetres. The coarse pattern is the direction, which
    two seats can share and a talker who leans back keeps. `sums` are of zzᴴ, over `counts` points,
    and chance moves every entry of the result by about as much.
    """
    sums, counts = (np.add.reduceat(part, BANDS, -1) for part in (sums, counts[:, None]))
    size = math.isqrt(sums.shape[1])
    even = np.eye(size, dtype=np.float32).reshape(1, -1, 1) / size
    mean, trust = (sums - even * counts) / (counts + 1e-3), counts / (counts + 1)
    coarse = gss.nearby(mean, trust, WIDTH)
    parts = (mean - coarse) * np.sqrt(counts * trust), coarse * np.sqrt(averaged(counts, WIDTH))
    return np.stack(parts, 1).swapaxes(2, 3)


def signature_products(
    ours: Signatures, theirs: Signatures
) -> Float[np.ndarray, "ours theirs products"]:
    """Dot products of the fine patterns in each range, and then of the coarse ones."""

    def rows(signatures: Signatures, kind: int, bands: tuple[int, int]) -> np.ndarray:
        return np.float32(signatures[:, kind, slice(*bands)]).reshape(len(signatures), -1)

    spans = [(kind, bands) for kind in range(2) for bands in pairwise(BAND_RANGES)]
    return np.stack([rows(ours, *span) @ rows(theirs, *span).T for span in spans], -1)


def cosines(cross: np.ndarray, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """From dot products with each other and with themselves; 0 where one side is empty."""
    return (cross / np.sqrt(np.maximum(ours * theirs, 0) + 1e-6)).clip(-1, 1)


def pooled(products: np.ndarray) -> np.ndarray:
    """Over all ranges of frequency: the fine pattern's, and the coarse one's."""
    return products.reshape(*products.shape[:-1], 2, -1).sum(-1)
