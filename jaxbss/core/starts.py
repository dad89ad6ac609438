"""The ways to choose a first state: cold, from what the user gives, or from another method."""

import dataclasses
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxbss.kernels import matrices
from jaxbss.kernels.backend import FEW
from jaxbss.kernels.matrices import adjoint, matmul
from jaxbss.kernels.numerics import abs2, averaged, share, tiny
from jaxbss.kernels.passes import Filters
from jaxbss.kernels.pytree import iterate
from jaxbss.kernels.small import scaled
from jaxbss.observation import Observation
from jaxbss.source.model import NoSourceModel, TimeVaryingGauss
from jaxbss.spatial.cacgmm import CACGMM
from jaxbss.spatial.demixing import Demixing, heard_power
from jaxbss.spatial.mixture import Mixture, fit_whitening, no_whitening, prepare
from jaxbss.spatial.model import Images, Masks, image_power
from jaxbss.spatial.permutation import align, reorder

if TYPE_CHECKING:
    from jaxbss.core.algorithm import Algorithm

IP2_STEPS, IP_STEPS, CLUSTERING_STEPS, RESTART_STEPS = 12, 25, 40, 10
NEIGHBOURS = 9  # bins: about the width of a partial
UNHEARD = 1e-6  # of an output's power at its loudest microphone: less is the whitening's rounding

Models = tuple[Any, Any]  # the states of the spatial model and of the source model


def plain(algo: "Algorithm", mixture: Mixture, key: PRNGKeyArray) -> Models:
    """The textbook start: identity matrices on the microphones, and a fresh source model."""
    return _cold(algo, algo.spatial.init(mixture, key), mixture, key)


def whitened(algo: "Algorithm", mixture: Mixture, key: PRNGKeyArray) -> Models:
    """As `plain`, as if the principal components of each bin were the microphones."""
    components = dataclasses.replace(mixture, whitening=no_whitening(mixture.X))
    return _cold(algo, algo.spatial.init(components, key), mixture, key)


def separated(algo: "Algorithm", mixture: Mixture, key: PRNGKeyArray) -> Models:
    """From sources that a cheaper method has taken apart."""
    first_key, key = (jax.random.fold_in(key, index) for index in range(2))
    model, n_sources, n_channels = algo.spatial, mixture.n_sources, len(mixture.X)
    if isinstance(model, CACGMM):
        # Activity that tells all sources apart has put every bin in order already.
        has_twins = model.twins(n_sources).sum(dtype="int32") > n_sources
        return jax.lax.cond(
            has_twins, *(partial(f, algo, mixture) for f in (_restarted, plain)), key
        )
    own = _in_our_coordinates(algo, mixture)
    if n_sources > n_channels and not model.determined:
        masks = _clustered(algo, CACGMM(), own, first_key)
        return from_masks(algo, share(masks**2), mixture, key)

    # IP2 converges in fewer steps, but with many channels each costs far more.
    rule, n_steps = ("ip2", IP2_STEPS) if n_channels <= FEW else ("ip", IP_STEPS)
    taps = (model.n_taps, model.delay) if isinstance(model, Demixing) else ()
    guide = dataclasses.replace(algo, spatial=Demixing(rule, *taps), source=TimeVaryingGauss())
    (state, _), _ = iterate(partial(guide.advance, own), whitened(guide, own, first_key), n_steps)
    order = align(heard_power(state.D, own), own.support)
    state = state._replace(demixing=reorder(state.demixing, order, bin_axis=2))
    return take_over(algo, mixture, guide, (state, None), own, key)


STARTS = {"plain": plain, "whitened": whitened, "separated": separated}


def from_matrix(algo: "Algorithm", D: Filters, mixture: Mixture, key: PRNGKeyArray) -> Models:
    """From demixing matrices on the microphones. A bin whose own is singular starts at I."""
    (n_channels, n_bins, _), own = mixture.X.shape, _in_our_coordinates(algo, mixture)
    if D.shape not in [(n_bins, count, n_channels) for count in (n_channels, mixture.n_sources)]:
        shape = n_bins, n_channels, n_channels
        raise ValueError(
            f"demixing must be (bins, sources, channels) = {shape}, not {D.shape}: for the result "
            "of filters, write W.transpose(2, 0, 1)"
        )
    D = matmul(D.astype(mixture.X.dtype), own.whitening.back)
    if (n_rows := D.shape[1]) < n_channels:  # the rest takes what the rows are uncorrelated with
        rows = scaled(D, jax.lax.rsqrt(abs2(D).sum(-1, keepdims=True) + tiny(D) ** 2))
        rest = matrices.eigh(matmul(adjoint(rows), rows))[1][..., n_rows:]
        D = jnp.concatenate([D, adjoint(rest)], 1)
    D = matrices.unless_singular(D, own.whitening.back)
    if hasattr(algo.spatial, "from_matrix"):
        return _cold(algo, algo.spatial.from_matrix(D, mixture), mixture, key)
    guide: Any = dataclasses.replace(algo, spatial=Demixing(), source=TimeVaryingGauss())
    return take_over(algo, mixture, guide, (guide.spatial.from_matrix(D, own), None), own, key)


def from_masks(algo: "Algorithm", masks: Masks, mixture: Mixture, key: PRNGKeyArray) -> Models:
    state = algo.spatial.from_masks(masks, mixture, key)
    return _warm(algo, state, scaled(mixture.X[None], masks[:, None]), mixture, key)


def with_factors(
    algo: "Algorithm", state: Any, W: Array | None, H: Array | None, mixture: Mixture, key: Array
) -> Models:
    """W is as microphone 0 hears each source; or its loudest one, for an output that 0 lacks."""
    if not hasattr(algo.source, "from_factors"):
        raise ValueError(f"{algo.name} has no NMF factors to start from: leave them out")
    gains = algo.spatial.gains(state, mixture.whitening.back)
    loudest = gains.max(1, keepdims=True)
    gain = jnp.sqrt(jnp.where(gains[:, :1] > UNHEARD * loudest, gains[:, :1], loudest))
    observed = _first_observation(algo, state, mixture)
    return state, algo.source.from_factors(W, H, gain * mixture.whitening.level, observed, key)


def take_over(
    algo: "Algorithm",
    mixture: Mixture,
    previous: "Algorithm",
    models: Models,
    its_mixture: Mixture,
    key: PRNGKeyArray,
) -> Models:
    """States that carry on from those of another algorithm."""
    state = algo.spatial.adopt(previous.spatial, models[0])
    keeps_outputs = state is not None and algo.spatial.determined
    if mixture.n_sources != its_mixture.n_sources and not keeps_outputs:
        raise ValueError(
            f"the previous method has {its_mixture.n_sources} sources and this one "
            f"{mixture.n_sources}: give both the same n_sources"
        )
    if state is None:
        # Where only one of the two is whitened, the other's matrices are the identity.
        rows = matmul(mixture.whitening.forth, its_mixture.whitening.back)
        is_alike = algo.spatial.whitened == previous.spatial.whitened
        images = previous.heard(its_mixture, models, matrices.identity(rows) if is_alike else rows)
        return _warm(algo, algo.spatial.from_images(images, mixture, key), images, mixture, key)
    observed = algo.spatial.observe(state, mixture)
    if not observed.separable:
        variances = previous.variances(its_mixture, models)
        observed = observed.with_power(jnp.broadcast_to(variances, observed.power.shape))
    return state, algo.source.resume(previous.source.hand_over(models[1]), observed, key)


def _cold(algo: "Algorithm", state: Any, mixture: Mixture, key: PRNGKeyArray) -> Models:
    return state, algo.source.init(_first_observation(algo, state, mixture), key)


def _first_observation(algo: "Algorithm", state: Any, mixture: Mixture) -> Observation:
    """A model of covariances has nothing apart yet, so the first channel stands for all."""
    observed = algo.spatial.observe(state, mixture)
    if observed.separable:
        return observed
    first = observed.with_power(jnp.broadcast_to(mixture.first_channel_power, observed.power.shape))
    return first._replace(slopes=observed.slopes, separable=False)


def _warm(algo: "Algorithm", state: Any, images: Images, mixture: Mixture, key: Array) -> Models:
    """With a source model that is fitted to the sources that `state` was made from."""
    observed = algo.spatial.observe(state, mixture)
    if not observed.separable:
        observed = observed.with_power(image_power(images, mixture))
    return state, algo.source.resume(None, observed, key)


def _in_our_coordinates(algo: "Algorithm", mixture: Mixture) -> Mixture:
    """For a guide, which is one of our models also where a user's is to follow."""
    if algo.spatial.whitened:
        return mixture
    return prepare(fit_whitening(mixture.heard), mixture.heard, mixture.n_sources)


def _clustered(algo: "Algorithm", model: CACGMM, mixture: Mixture, key: PRNGKeyArray) -> Masks:
    """The posteriors of a cACGMM fitted to each bin alone, with the bins then put in one order."""
    by_bin = dataclasses.replace(model, weights="bin")
    guide = dataclasses.replace(algo, spatial=by_bin, source=NoSourceModel())
    models, _ = iterate(
        partial(guide.advance, mixture), plain(guide, mixture, key), CLUSTERING_STEPS
    )
    masks = by_bin.masks(models[0], mixture, guide.variances(mixture, models))
    return reorder(masks, align(masks, mixture.support, model.twins(mixture.n_sources)))


def _restarted(algo: Any, mixture: Mixture, key: PRNGKeyArray) -> Models:
    """Each bin starts again from its neighbours' masks, which frees one that was stuck."""
    masks = averaged(_clustered(algo, algo.spatial, mixture, key), NEIGHBOURS, 1)
    models = from_masks(algo, masks, mixture, key)
    return iterate(partial(algo.advance, mixture), models, RESTART_STEPS)[0]
