"""Whose a place or a piece is. The labels come from the talkers' images, not from people."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from experiments.diarization.classifiers import Cases, of_one_scene
from experiments.diarization.scenes import Scene
from jaxbss.kernels.numerics import abs2
from jaxbss.signal.transform import analyse
from jaxbss.talkers.diarization.pieces import (
    Heard,
    Pieces,
    Places,
    heard_windows,
    joined,
    pieces_in,
    places_in,
)
from jaxbss.talkers.diarization.record import Record
from jaxbss.talkers.gss import padded
from jaxbss.talkers.network.bands import N_FFT, SAMPLE_RATE
from jaxbss.talkers.network.masks import Weights
from jaxbss.talkers.network.weights import on_device
from jaxbss.talkers.options import TalkerOptions
from jaxbss.talkers.presence import VAD_HOP
from jaxbss.talkers.recording import unscreened

NOISE_WEIGHT = 0.3  # speech that lies a little under the noise is still somebody's
MOST_WINDOWS = 3  # of a scene, for the classifier of places
ENOUGH = 150  # weighted points, about a second of speech: a place with fewer matters less


class Labelled(NamedTuple):
    kind: str
    mixture: Float[np.ndarray, "channels samples"]
    speaking: Bool[np.ndarray, "talkers steps"]
    owners: Int[np.ndarray, "bins vad_frames"]  # the loudest talker; one more stands for the noise


class Example(NamedTuple):
    kind: str
    pieces: Pieces
    truth: Float[np.ndarray, "pieces talkers+1"]  # seconds; the noise is last


def labelled(scene: Scene) -> Labelled:
    level = scene.mixture.std(1, keepdims=True) + 1e-9
    parts = [*scene.images, scene.mixture - scene.images.sum(0)]
    powers = [abs2(analyse(x[:4] / level[:4], N_FFT, VAD_HOP)).sum(0) for x in parts]
    return Labelled(scene.kind, scene.mixture, scene.speaking, np.int8(np.argmax(powers, 0)))


def place_cases(scene: Labelled) -> list[Cases]:
    """Every pair of places on the way, as those of one talker are joined in turn."""
    cases = []
    for heard in itertools.islice(_windows(scene), MOST_WINDOWS * (len(scene.mixture) > 1)):
        places, owned = Places.proposed(heard.points), _owned(scene, heard)
        while places.is_on.sum() > 1:
            pairs, cues = places.pairs()
            mass = (np.asarray(places.clusters.posteriors) @ owned.swapaxes(1, 2)).sum(0)
            is_same = np.equal(*mass.argmax(1)[pairs.T])
            weights = np.minimum(1, mass.sum(1)[pairs[:, 1]] / ENOUGH) / len(pairs)
            cases.append(Cases(cues, is_same, np.sqrt(weights)))
            if not is_same.any():
                break
            places = places.joined(*pairs[np.where(is_same, cues[:, :2].sum(1), -9).argmax()])
    return of_one_scene(cases)


def example_of(scene: Labelled, voice: Weights, record: Record) -> Example | None:
    """None if no speech was heard."""
    parts, truth = [], []
    for heard in _windows(scene):
        places, owned = places_in(heard.points, record), _owned(scene, heard)
        for pieces in pieces_in(places, heard.sound, heard.window, voice):
            mask = np.asarray(places.clusters.posteriors)[:, pieces.origins[0, 1], None]
            mass = (mask * owned).sum(0) + 1e-9
            truth += [mass[:, a:b].sum(1) for a, b in pieces.spans - heard.window.first]
            parts.append(pieces)
    if not parts:
        return None
    pieces = joined(parts)
    return Example(scene.kind, pieces, truth / np.sum(truth, 1)[:, None] * pieces.seconds[:, None])


def _windows(scene: Labelled) -> Iterator[Heard]:
    recording = unscreened(scene.mixture, SAMPLE_RATE, TalkerOptions())
    return heard_windows(recording, on_device(None))


def _owned(scene: Labelled, heard: Heard) -> Float[np.ndarray, "bins talkers+1 frames"]:
    owners = padded(scene.owners[:, heard.window.first : heard.window.last])
    shares = np.float32([1] * len(scene.speaking) + [NOISE_WEIGHT])[:, None]
    is_own = owners[:, None] == np.arange(len(shares))[:, None]
    return is_own * shares * np.asarray(heard.points.weight)[:, None]
