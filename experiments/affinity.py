"""Fit the weights with which `auto` regroups a candidate's outputs, and print them.

The scenes are synthesised songs and, so that speech loses nothing, talkers who speak at once.
"""

import argparse
import sys
from collections.abc import Iterator, Sequence
from itertools import permutations
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Complex, Float

from experiments.quality.scenes import random_room
from experiments.quality.songs import stems
from experiments.rooms import SAMPLE_RATE, play
from experiments.synthesis.material import read_folder
from jaxbss.kernels import small
from jaxbss.kernels.numerics import abs2
from jaxbss.options import Options
from jaxbss.separation.auto.affinity import WEIGHTS, regroup
from jaxbss.separation.auto.candidates import candidate_method
from jaxbss.separation.auto.components import Components
from jaxbss.separation.auto.tiles import Learner, first_members, learn_filters, sampled_spectra
from jaxbss.separation.plan import plan

# Whether they are talkers, how many sources there are, and how many channels. Most recordings are
# of talkers in stereo.
KINDS = ((False, 2, 2), (False, 3, 4), (True, 2, 2), (True, 2, 2), (True, 2, 2), (True, 3, 4))
LEVELS = 6  # dB by which a source may be louder or fainter than usual
SECONDS = 10
START = 0.5  # for every weight, so that nothing is taken from earlier ones
RATE, BATCH = 0.2, 4


class Case(NamedTuple):
    """What `regroup` sees of one candidate, and what the error of any grouping depends on."""

    members: Float[Any, "sources outputs bins"]
    power: Float[Any, "outputs bins frames"]
    steering: Complex[Any, "outputs channels bins"]
    # Inner products at the first microphone.
    gram: Float[Any, "outputs outputs bins"]
    cross: Float[Any, "sources outputs bins"]
    energy: Float[Any, " sources"]


def scene(voices: Sequence[np.ndarray], number: int) -> Float[np.ndarray, "sources channels _"]:
    rng, length = np.random.default_rng([number, len(KINDS)]), SECONDS * SAMPLE_RATE
    are_talkers, n_sources, n_channels = KINDS[number % len(KINDS)]
    if are_talkers:
        chosen = (voices[k] for k in rng.choice(len(voices), n_sources, replace=False))
        dry = np.float32([np.resize(np.roll(x, rng.integers(len(x))), length) for x in chosen])
    else:
        dry = stems(n_sources, SECONDS, rng)
    images = play(dry, random_room(n_sources, n_channels, rng))
    images *= 10 ** (rng.uniform(-LEVELS, LEVELS, (n_sources, 1, 1)) / 20)
    return np.float32(images / abs(images.sum(0)).max())


def cases_of(images: Float[np.ndarray, "sources channels samples"]) -> Iterator[Case]:
    n_sources, n_channels, length = images.shape
    planned = plan(n_channels, length, SAMPLE_RATE, Options("auto", n_sources))
    assert planned.tile is not None
    both = np.concatenate([images.sum(0), images[:, 0]])
    spectra = [sampled_spectra(both, one.n_fft, planned.tile.n_frames) for one in planned.frames]
    learner = Learner(candidate_method(planned), n_channels, planned.tile, planned.n_iter)
    learned = learn_filters(learner, [X[:n_channels] for X in spectra], jax.random.key(0))
    for (filters, _), (X, S) in zip(
        learned, (np.split(one, [n_channels]) for one in spectra), strict=True
    ):
        Y = small.apply(filters, X)
        power, heard = abs2(Y).sum(1), Y[:, 0]
        gram, cross = (np.einsum("nft,kft->nkf", Z, heard.conj()).real for Z in (heard, S))
        seen = first_members(power, n_sources), power, Components(X).steering(filters)
        yield Case(*seen, gram, cross, abs2(S).sum((1, 2)))


@jax.jit
def error(weights: Float[Array, " weights"], case: Case) -> Float[Array, ""]:
    """The sources' mean error after regrouping, in decibels, under their best pairing."""
    hertz = np.linspace(0, SAMPLE_RATE / 2, case.power.shape[1], dtype=np.float32)
    members = regroup(*case[:3], hertz, weights)
    own = jnp.einsum("nkf,klf,nlf->n", members, case.gram, members)[:, None]
    errors = 1 + (own - 2 * jnp.einsum("nkf,skf->ns", members, case.cross)) / case.energy[None]
    pairings, sources = np.array(list(permutations(range(len(own))))), np.arange(len(own))[None]
    return (10 * jnp.log10(jnp.maximum(errors[pairings, sources], 1e-4))).mean(1).min()


def fit(cases: Sequence[Case], n_steps: int) -> Float[np.ndarray, " weights"]:
    """By Adam. A vote can tip a whole band, so each case's gradient is clipped."""
    optimiser, slope = optax.adam(optax.linear_schedule(RATE, 0, n_steps)), jax.jit(jax.grad(error))
    weights, rng = jnp.full(len(WEIGHTS), START), np.random.default_rng(0)
    state = optimiser.init(weights)
    for _ in range(n_steps):
        slopes = np.array([slope(weights, cases[k]) for k in rng.integers(len(cases), size=BATCH)])
        slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1)
        steps, state = optimiser.update(slopes.mean(0), state)
        weights = optax.apply_updates(weights, steps)
    return np.asarray(weights)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.affinity", description=__doc__)
    parser.add_argument("speech", type=Path, help="a folder of audio files, one for each talker")
    parser.add_argument("--scenes", type=int, default=96)
    parser.add_argument("--steps", type=int, default=300)
    args = parser.parse_args()
    try:
        voices = read_folder(args.speech)
        cases = [case for n in range(args.scenes) for case in cases_of(scene(voices, n))]
    except (ValueError, OSError) as failure:
        parser.error(str(failure))
    print(f"Fitting on {len(cases)} candidates.", file=sys.stderr)
    print("WEIGHTS =", tuple(round(float(weight), 2) for weight in fit(cases, args.steps)))


if __name__ == "__main__":
    main()
