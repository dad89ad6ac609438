"""The voice model's last layer, which is solved for once the others are trained.

With a few hundred talkers, the later layers learn those people more than voices at large. A linear
discriminant of the convolutions' outputs does about as well on new voices and errs elsewhere, so
the two are put side by side. It is regularised as in Friedman, "Regularized discriminant
analysis", JASA, 1989.
"""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.linalg import block_diag, eigh

from experiments.voice import examples
from jaxbss.talkers.network.masks import Weights
from jaxbss.talkers.voice import embedding

SHRINKAGE = 0.3  # of 0.01, 0.1 and 0.3, it did best on the talkers who are kept back
CROPS = 2  # of each clip
COLOURED = 0.3  # the share of crops through another microphone; in one recording, most are not

Rows = Float[np.ndarray, "crops features"]


def fitted_readout(
    weights: Weights, folders: Sequence, noises: Sequence[np.ndarray], n_clips: int, seed: int
) -> Weights:
    rng, weights = np.random.default_rng(seed), jax.device_put(weights)
    clips = itertools.chain.from_iterable(examples.fresh_clips(rng, folders, noises))
    rows, people = [], []
    for clip in itertools.islice(clips, n_clips):
        crops = (examples.cropped(rng, clip, rng.random() < COLOURED) for _ in range(CROPS))
        rows += [np.asarray(_pooled(weights, crop.mels)) for crop in crops]
        people += [clip.person] * CROPS
    late, early = np.split(np.float64(rows), [embedding.SIZE], 1)
    centre = np.append(np.zeros(embedding.SIZE), early.mean(0))
    early -= early.mean(0)
    axes = discriminants(early, np.array(people))[:, : embedding.SIZE]
    both = block_diag(np.eye(embedding.SIZE) / _length(late), axes / _length(early @ axes))
    vectors = np.hstack([late, early]) @ both
    readout = both @ eigh(vectors.T @ vectors)[1][:, -embedding.SIZE :]
    # As long as the late vectors, which keeps the matrix within half precision's range.
    readout *= _length(late) / np.sqrt(2)
    return {"readout": np.float32(readout), "readout.bias": np.float32(-centre @ readout)}


def discriminants(rows: Rows, people: Int[np.ndarray, " crops"]) -> Float[np.ndarray, "n n"]:
    """Of centred rows. The best axes come first, and each is as long as it tells people apart."""
    scale = rows.std(0) + 1e-3
    rows, people = rows / scale, np.unique(people, return_inverse=True)[1]
    means = np.zeros((people.max() + 1, rows.shape[1]))
    np.add.at(means, people, rows / np.bincount(people)[people, None])
    rest, ridge = rows - means[people], SHRINKAGE * np.eye(rows.shape[1])
    within = rest.T @ rest / max(len(rows) - len(means), 1) + ridge
    ratios, axes = eigh(rows.T @ rows / len(rows) + ridge, within)
    return (axes * np.sqrt((ratios - 1).clip(0)) / ratios / scale[:, None])[:, ::-1]


@jax.jit
def _pooled(weights: Weights, mels: Float[Array, "frames mels"]) -> Float[Array, " features"]:
    attention, late, early = embedding.hidden(weights, mels)
    return (attention * jnp.concatenate([late, early], 1)).sum(0) / (attention.sum() + 1e-6)


def _length(rows: Rows) -> float:
    return np.sqrt((rows**2).sum(1).mean())
