"""Full-rank covariances (MNMF): x has the covariance X̂ = Σₙ λₙGₙ, and z = X̂⁻¹x.    (3)"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from jaxbss.kernels import matrices, passes, steps
from jaxbss.kernels.backend import tuned
from jaxbss.kernels.matrices import adjoint, loaded, matmul, packed, trace, unpacked
from jaxbss.kernels.numerics import einsum, loading, power_floor, tiny, total, with_sum
from jaxbss.kernels.passes import Covariances, Planes, Points
from jaxbss.kernels.pytree import pytree
from jaxbss.kernels.small import scaled
from jaxbss.spatial.mixture import Mixture
from jaxbss.spatial.model import Images, SpatialModel

DIFFUSE_SHARE = 1e-2  # added to the covariance of given images, which may have rank 1

Vectors = Complex[Array, "channels bins frames"]


class FullRankState(NamedTuple):
    covariance: Float[Array, "sources channels channels bins"]  # packed

    @property
    def G(self) -> Covariances:
        """As the model uses it. The loading bounds the condition of X̂, whatever the variances."""
        G = unpacked(self.covariance)
        return loaded(G, _share(G), power_floor(G))


@pytree
class FullRank(SpatialModel):
    """A full-rank covariance G for each source and bin, as in MNMF. It lowers

        Σ (xᴴX̂⁻¹x + log det X̂),    X̂ = Σₙ λₙGₙ.

    There may be fewer sources than channels, or more.

    Example:
        >>> algo = jaxbss.combine(jaxbss.spatial.FullRank(), jaxbss.source.NMF(), n_sources=3)
    """

    whitened, default_start = True, "separated"
    state_type = FullRankState

    def init(self, mixture: Mixture, key: PRNGKeyArray) -> FullRankState:
        """G = I/M on the M microphones."""
        forth = mixture.whitening.forth
        G = matmul(forth, adjoint(forth)) / len(mixture.X)
        return FullRankState(packed(jnp.stack([G] * mixture.n_sources)))

    def slopes(self, state: FullRankState, mixture: Mixture, variances: Planes) -> tuple:
        return slopes(state.G, _in_every_bin(variances, mixture), mixture.points)

    def step(self, state: FullRankState, mixture: Mixture, variances: Planes) -> FullRankState:
        """G ← B⁻¹ ♯ (GAG), the positive solution of G′BG′ = GAG.    (36), (39)"""
        frames, variances = mixture.support.frames, _in_every_bin(variances, mixture)
        sums = moments(state.G, variances, mixture.points, frames / frames.sum())
        # The loading is part of the model, so its adjoint belongs in the step.
        A, B = (loaded(one, _share(one), tiny(one)) for one in sums)
        return FullRankState(packed(matrices.geometric_mean(B, unpacked(state.covariance), A)))

    def loss(self, state: FullRankState, mixture: Mixture, variances: Planes) -> Float[Array, ""]:
        """Σ (xᴴz + log det X̂).    (12)"""
        z, log_det = solve(state.G, _in_every_bin(variances, mixture), mixture.X)
        return mixture.support.sum(total((mixture.X.conj() * z).real) + log_det)

    def images(self, state: FullRankState, mixture: Mixture, variances: Planes) -> Images:
        """λₙGₙz, the multichannel Wiener filter."""
        z, _ = solve(state.G, _in_every_bin(variances, mixture), mixture.X)
        images = scaled(matrices.apply(matmul(mixture.rows[None], state.G), z), variances[:, None])
        # X̂ is inverted with rounding that grows with its condition, which would show in the sum.
        return with_sum(images, matrices.apply(mixture.rows, mixture.X))

    def gains(self, state: FullRankState, rows: Array) -> Float[Array, "sources microphones bins"]:
        return jnp.diagonal(matrices.congruence(rows[None], state.G).real, 0, 2, 3).mT

    def from_images(self, images: Images, mixture: Mixture, key: PRNGKeyArray) -> FullRankState:
        G = jax.lax.map(lambda y: passes.sample_covariance(y, mixture.support.frames), images)
        G = loaded(G, DIFFUSE_SHARE, power_floor(G))
        return FullRankState(packed(scaled(G, (images.shape[1] / trace(G))[..., None, None])))


def _solved(G: Covariances, variances: Planes, X: Vectors) -> tuple[Array, Vectors, Array]:
    precision, log_det = matrices.positive_inverse(einsum("nft,nfij->ftij", variances, G))
    return precision, einsum("ftij,jft->ift", precision, X), log_det


@tuned(steps.solve)
def solve(G: Covariances, variances: Planes, X: Vectors) -> tuple[Vectors, Array]:
    """z and log det X̂ at every point."""
    return _solved(G, variances, X)[1:]


@tuned(steps.slopes)
def slopes(G: Covariances, variances: Planes, points: Points) -> tuple[Planes, Planes]:
    """a = zᴴGₙz and b = tr(X̂⁻¹Gₙ).    (26), (27)"""
    precision, z, _ = _solved(G, variances, points.x)
    a, b = einsum("ift,nfij,jft->nft", z.conj(), G, z), einsum("ftij,nfji->nft", precision, G)
    return jnp.maximum(a.real, 0), jnp.maximum(b.real, 0)


@tuned(steps.moments)
def moments(
    G: Covariances, variances: Planes, points: Points, frames: Float[Array, " frames"]
) -> tuple[Covariances, Covariances]:
    """A = Σ λₙzzᴴ and B = Σ λₙX̂⁻¹, over frames with these weights.    (37), (38)"""
    precision, z, _ = _solved(G, variances, points.x)
    weights = variances * frames[None, None]
    A = einsum("nft,ift,jft->nfij", weights, z, z.conj())
    return A, einsum("nft,ftij->nfij", weights, precision)


def _share(like: Array) -> float:
    return 4 * loading(like)


def _in_every_bin(variances: Planes, mixture: Mixture) -> Planes:
    return jnp.broadcast_to(variances, (len(variances), *mixture.X.shape[1:]))
