"""The network's passes over a clip, as `find_talkers` makes them, each with its losses."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

import jaxbss
from experiments.network.losses import Example, Gentler, Losses, losses, product
from jaxbss.kernels.numerics import abs2
from jaxbss.signal.transform import analyse, synthesise
from jaxbss.spatial.beamforming import mask_weights
from jaxbss.talkers.beamforming import MVDR
from jaxbss.talkers.network.bands import HOP_LENGTH, N_FFT, Cues, to_bins
from jaxbss.talkers.network.masks import CHUNK, Masks, Weights
from jaxbss.talkers.separating import plain_of

FRAME = N_FFT, HOP_LENGTH

Colour = Float[Array, " bands"]  # a gain on all powers, which makes a new example of an old one


class Single(NamedTuple):
    """For one pass, over what is no beamformer's output."""

    example: Example
    cues: Cues
    colour: Colour

    def losses(self, weights: Weights, end_to_end: Any) -> list[Losses]:
        return [losses(weights, self.example.coloured(self.colour), self.cues)[0]]


class Clip(NamedTuple):
    """A whole number of chunks of one talker. In a quiet room only their microphone is given."""

    mixture: Float[Array, "channels samples"]
    microphone: Int[Array, ""]
    signals: Float[Array, "4 samples"]  # as `Talker` has them
    speaking: Float[Array, " frames"]
    quietness: Float[Array, ""]
    colour: Colour

    def losses(self, weights: Weights, end_to_end: Any) -> list[Losses]:
        """The first pass guides MVDR, and the second blends that with the Wiener filter."""
        x = self.mixture.astype(np.float32)
        X, first, second, *targets = analyse(
            jnp.vstack([x[self.microphone], self.signals.astype(np.float32)]), *FRAME
        )
        examples = [
            Example.of(Y, X - Y, *targets, self.speaking).coloured(self.colour)
            for Y in (first, second)
        ]
        early, masks = _by_chunk(partial(losses, weights), examples[0])
        if len(x) == 1:
            return [early, _by_chunk(partial(losses, weights), examples[1])[0]]

        rows = map(Masks._fields.index, ("stray", "guide"))
        stray, guide = (to_bins(jax.lax.collapse(masks[:, row], 0, 2).T) for row in rows)
        guess = (guide * first + jax.lax.stop_gradient(stray) * (X - first)) * _has_turn(first)
        guess = jnp.where(end_to_end, guess, jax.lax.stop_gradient(guess))
        mvdr = analyse(self._beamformed(x, synthesise(guess, *FRAME, x.shape[1])), *FRAME)
        more = plain_of(second, mvdr * _has_turn(second), self.quietness) - second
        others = more, second, X - second, *targets
        gentler = Gentler(*(product(more, Y) * self.colour[None] for Y in others))
        return [early, _by_chunk(partial(losses, weights), examples[1], None, gentler)[0]]

    def _beamformed(self, x: Array, guess: Float[Array, " samples"]) -> Float[Array, " samples"]:
        X, G = (jaxbss.stft(one, MVDR.n_fft) for one in (x, guess[None]))
        speech, noise = mask_weights(abs2(G), abs2(X[self.microphone][None] - G))
        Y = jaxbss.beamform(X, speech, "mvdr", self.microphone, noise_masks=noise)
        return jaxbss.istft(Y[0], MVDR.n_fft, length=len(guess))


def _has_turn(Y: Array) -> Array:
    return abs2(Y).max(0, keepdims=True) > 0


def _by_chunk(function: Callable, *arguments: Any) -> Any:
    chunks = jax.tree.map(lambda part: part.reshape(-1, CHUNK, *part.shape[1:]), arguments)
    return jax.lax.map(lambda chunk: function(*chunk), chunks)
