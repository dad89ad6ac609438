"""Which source each strong output of each bin belongs to.

A voice's bands rise and fall together, which is enough to put its bins in order. An instrument's
do not: each note has bins of its own, and the players share beats. But the partials of one note
have one envelope, and nearby bins of one source arrive alike. So every strong output takes the
source of those that resemble it in either way: by an affinity, or by their time differences of
arrival (TDOA). The method is our own.
"""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxbss.kernels.arrays import as_complex, namespace, softmax, with_rows
from jaxbss.kernels.numerics import abs2, einsum, matmul, share, tiny, unit
from jaxbss.kernels.pytree import iterate
from jaxbss.spatial.permutation import envelopes

STRONGEST = 1024
ROUNDS, INERTIA = 12, 0.4
# The weight of each of `_affinities`, and of `_tdoa_fit`, in an output's log-odds for a source.
# They were set on five real songs. Weights fitted on synthesised songs separate speech less well.
WEIGHTS = (-1.4, 1.2, 2.4, 1.6, 1.8, 0.4)
# The share of the votes that uphold the first guess, from where it counts to where it counts fully.
DOUBTED, UPHELD = 0.925, 0.965
NEIGHBOURS, NOTE = 8.0, 20.0  # hertz
TDOAS = np.linspace(-1.2e-3, 1.2e-3, 97, dtype=np.float32)  # seconds, between two microphones


class Voters(NamedTuple):
    """The strongest outputs of all bins, one in each row."""

    power: Float[Any, "outputs frames"]
    shares: Float[Any, "outputs frames"]  # of its bin's power
    steering: Complex[Any, "outputs channels"]  # of unit length
    hertz: Float[Any, " outputs"]
    say: Float[Any, " outputs"]  # the weight of its vote


def regroup(
    members: Float[Any, "sources outputs bins"],
    power: Float[Any, "outputs bins frames"],
    steering: Complex[Any, "outputs channels bins"],
    hertz: Float[np.ndarray, " bins"],
    weights: Any = WEIGHTS,
) -> Float[Any, "sources outputs bins"]:
    """From a first guess, each source's share of each output. A doubtful one is divided."""
    rows, outputs = _strongest(power, steering, hertz)
    pairs = zip(weights[:-1], _affinities(outputs, float(hertz[1])), strict=True)
    affinity = sum(weight * one for weight, one in pairs)
    everything, tdoa_fit = members.reshape(len(members), -1).T, _tdoa_fit(outputs)
    first = everything[rows]
    upheld = first * outputs.say[:, None] / outputs.say.sum()

    def voted(owners: Any) -> Any:
        logits = matmul(affinity, owners) + weights[-1] * tdoa_fit(owners)
        # A guess that is nearly all right, as it is for speech, is surer than the few objections.
        trust = (((upheld * softmax(logits)).sum() - DOUBTED) / (UPHELD - DOUBTED)).clip(0, 1)
        return INERTIA * owners + (1 - INERTIA) * softmax(logits + trust * first)

    if namespace(affinity) is np:
        owners = reduce(lambda owners, _: voted(owners), range(ROUNDS), first)
    else:  # a loop, so that a round is compiled once
        owners, _ = iterate(voted, first, ROUNDS)
    return with_rows(everything, rows, owners).T.reshape(members.shape)


def _strongest(power: Any, steering: Any, hertz: np.ndarray) -> tuple[Any, Voters]:
    """High bins are favoured, or the bass would take every place."""
    xp, energy = namespace(power), power.sum(-1)
    merit = energy * ((hertz + 100) * (hertz > 30))[None]
    rows = xp.argsort(-merit.ravel(), stable=True)[:STRONGEST].astype(np.int32)
    output, bins = rows // len(hertz), rows % len(hertz)
    whole = energy.sum(0)[bins] + tiny(power)
    vectors = steering[output, :, bins]
    vectors = vectors * (1 / xp.sqrt(abs2(vectors).sum(1, keepdims=True) + tiny(power)))
    say = energy[output, bins] / whole * (whole / whole.mean()) ** 0.25 + tiny(power)
    shares = share(power[:, bins])[output, np.arange(len(rows), dtype=np.int32)]
    return rows, Voters(power[output, bins], shares, vectors, xp.asarray(hertz)[bins], say)


def _affinities(outputs: Voters, spacing: float) -> list[Float[Any, "outputs outputs"]]:
    """How much each output heeds each other one, for several reasons."""
    xp, frames = namespace(outputs.power), np.ones(outputs.power.shape[1], outputs.power.dtype)
    levels, shares = (
        envelopes(xp.sqrt(one + tiny(one)), frames) for one in (outputs.power, outputs.shares)
    )
    level, lead = matmul(levels, levels.T), matmul(shares, shares.T)
    distance = abs(outputs.hertz[:, None] - outputs.hertz[None])
    # The window makes the nearest bins rise and fall together, whoever owns them.
    apart = distance > 2.5 * spacing
    arrival = _steering_similarity(outputs) ** 2 * (distance > 0)
    square = xp.maximum(level, 0) ** 2
    fourth = square * square
    kinds = (
        level * apart,
        fourth * fourth * square * apart,
        lead * lead * lead * apart,
        arrival * _fading(distance / NEIGHBOURS),
        arrival * square * _fading(distance / NOTE),
    )

    def normalised(kind: Any) -> Any:
        sums = matmul(abs(kind), outputs.say[:, None])
        return kind * outputs.say[None] * (1 / (sums + 0.1 * sums.mean() + tiny(sums)))

    return [normalised(kind) for kind in kinds]


def _fading(distance: Any) -> Any:
    """exp(−distance), but never so small that arithmetic on it is slow."""
    xp = namespace(distance)
    return xp.exp(-xp.minimum(distance, 20))


def _steering_similarity(outputs: Voters) -> Float[Any, "outputs outputs"]:
    """The squared cosine of steering vectors, once each is whitened by those around its pitch."""
    xp, a = namespace(outputs.say), outputs.steering
    pitch, size = xp.log(outputs.hertz + 50), a.shape[1]
    near = _fading(abs(pitch[:, None] - pitch[None]) / 0.15) * outputs.say[:, None]
    near = near + tiny(near)
    around = (near / near.sum(0, keepdims=True)).T  # `share` would write out a thousand terms
    products = (a[:, :, None] * a[:, None].conj()).reshape(len(a), -1)
    usual = as_complex(matmul(around, products.real), matmul(around, products.imag))
    usual = usual.reshape(-1, size, size) + 1e-4 * np.eye(size, dtype=around.dtype)[None]
    z = xp.linalg.solve(xp.linalg.cholesky(usual), a[..., None])[..., 0]
    parts = unit(xp.concatenate([z.real, z.imag], 1))
    turned = xp.concatenate([parts[:, size:], -parts[:, :size]], 1)
    return matmul(parts, parts.T) ** 2 + matmul(parts, turned.T) ** 2


def _tdoa_fit(outputs: Voters) -> Any:
    """A function from owners to how well each output fits each source's TDOAs."""
    xp, a = namespace(outputs.say), outputs.steering
    first, second = (index.astype(np.int32) for index in np.triu_indices(a.shape[1], 1))
    phases = a[:, first] * a[:, second].conj() * a.shape[1]
    angles = 2 * np.pi * outputs.hertz[:, None] * TDOAS[None]
    ramps = as_complex(xp.cos(angles), xp.sin(angles))

    def fit(owners: Float[Any, "outputs sources"]) -> Float[Any, "outputs sources"]:
        votes = (owners * outputs.say[:, None])[:, :, None] * phases[:, None]
        peaks = einsum("inp,il->npl", votes, ramps.conj()).real
        likely = softmax(40 * peaks / (abs(peaks).max(-1, keepdims=True) + tiny(peaks)))
        misfit = abs2(phases[:, None] - einsum("npl,il->inp", likely + 0j, ramps)).mean(-1)
        return -xp.log(misfit + 0.3 * misfit.mean(1, keepdims=True) + 1e-6)

    return fit
