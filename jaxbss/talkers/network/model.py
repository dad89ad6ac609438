"""The speech network as a source model."""

import dataclasses
import os
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbss.kernels.numerics import einsum, power_floor, ratio, tiny
from jaxbss.kernels.passes import Planes
from jaxbss.kernels.pytree import pytree, static
from jaxbss.observation import Observation
from jaxbss.source.model import SourceModel
from jaxbss.talkers.network.bands import BAND_OF_BIN, N_FFT, SAMPLE_RATE, WIDTHS
from jaxbss.talkers.network.masks import Weights, band_masks
from jaxbss.talkers.network.weights import load_weights, migrated

FRAME_SECONDS = (0.03, 0.38)
LEAST_GAIN, LEAST_VARIANCE = 0.01, 1e-5  # so that a wrong mask cannot rule a bin
EDGES = (np.append(0, np.cumsum(WIDTHS)) - 0.5) * SAMPLE_RATE / N_FFT
# Outputs have no scale of their own in any bin, so the network gets this usual spectrum of speech.
SPECTRUM = 1 / (1 + (EDGES[1:] / 500) ** 2) / (1 + (110 / EDGES[1:]) ** 4)

Variances = Float[Array, "sources bins frames"]


@pytree
class SpeechModel(SourceModel):
    """Each source's variance is what the speech network keeps of it, plus a share for its frame.

    It is for talkers, at frames of 30 to 380 ms. Its state is the variances, which are as large as
    a spectrogram. The network minimises no objective, so `loss` need not fall at every step.
    Give its recipe `start="separated"`: it cleans bins that are in order, but hardly orders them.

    Attributes:
        sample_rate: the recording's, in hertz.
        weights: named arrays, which `jax.grad` reaches; by default those that ship with jaxbss.
            If you give the path of a file of weights, it is read at once.
        shared: the part of a frame's mean variance that each of its bins gets.

    Example:
        >>> algo = jaxbss.demixing(jaxbss.SpeechModel(sample_rate=16_000), start="separated")
        >>> x = jaxbss.demo_recording().mixture
        >>> y = jaxbss.separate(x, 16_000, method=algo, n_fft=2048, n_iter=15)
    """

    sample_rate: float = static()
    weights: Weights = dataclasses.field(default_factory=load_weights, repr=False)
    shared: float = 1.0

    def __post_init__(self) -> None:
        if isinstance(self.weights, str | os.PathLike):
            object.__setattr__(self, "weights", load_weights(self.weights))
        elif isinstance(self.weights, Mapping):
            object.__setattr__(self, "weights", migrated(self.weights))

    def init(self, observed: Observation, key: PRNGKeyArray) -> Variances:
        power = observed.power
        _pooling(power.shape[1], self.sample_rate)
        # A spatial model without outputs shows all sources the same power: chance parts them.
        chance = jax.random.uniform(key, (len(power), 1, power.shape[2]), power.dtype, 0.5, 1.5)
        return chance * power + power_floor(power)

    def resume(self, previous: object, observed: Observation, key: PRNGKeyArray) -> Variances:
        return self._fitted(observed.power, observed)

    def update(self, state: Variances, observed: Observation) -> Variances:
        a, b = observed.slopes(state)
        return self._fitted(state * ratio(a, b), observed)

    def variances(self, state: Variances, observed: Observation) -> Planes:
        return state

    def _fitted(self, power: Variances, observed: Observation) -> Variances:
        """From each source's power, as the spatial model sees it."""
        bins, frames = observed.support
        pooling, band_of_bin = _pooling(power.shape[1], self.sample_rate)

        def over_frames(x: Variances) -> Float[Array, "sources bins 1"]:
            return einsum("nft,t->nf", x, frames / frames.sum())[..., None] + tiny(x)

        scale = over_frames(power)
        power = power / scale
        heard = einsum("bf,nft->nbt", pooling.astype(power.dtype) * bins[None], power)
        rest = jnp.maximum(heard.sum(0, keepdims=True) - heard, 0)
        gains = jax.lax.map(lambda pair: band_masks(self.weights, *pair)[0][0], (heard, rest))
        kept = power * (gains[:, band_of_bin] ** 2 + LEAST_GAIN)
        in_frame = einsum("nft,f->nt", kept, bins / bins.sum())[:, None]
        variances = kept + self.shared * in_frame + LEAST_VARIANCE
        return variances * scale / over_frames(variances) + power_floor(power)


def _pooling(n_bins: int, sample_rate: float) -> tuple[np.ndarray, np.ndarray]:
    """A matrix from these bins to the network's bands, and the band in which each bin lies."""
    n_fft = 2 * (n_bins - 1)
    shortest, longest = (seconds * sample_rate for seconds in FRAME_SECONDS)
    if not 0 < shortest <= n_fft <= longest:
        raise ValueError(
            f"SpeechModel needs frames of {shortest:.0f} to {longest:.0f} samples at "
            f"{sample_rate} Hz, but got {n_fft}: set n_fft, or give it the right sample_rate"
        )
    edges = (np.arange(n_bins + 1) - 0.5) * sample_rate / n_fft
    overlap = np.minimum(EDGES[1:, None], edges[1:]) - np.maximum(EDGES[:-1, None], edges[:-1])
    pooling = overlap.clip(0) * (SPECTRUM / np.diff(EDGES))[:, None]
    nearest = np.rint(np.arange(n_bins) * sample_rate / n_fft * N_FFT / SAMPLE_RATE).astype(int)
    return pooling, BAND_OF_BIN[nearest.clip(max=len(BAND_OF_BIN) - 1)]
