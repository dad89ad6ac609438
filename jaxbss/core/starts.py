"""The ways to choose a first state."""

import dataclasses
from functools import partial

import jax
from jaxtyping import PRNGKeyArray

from jaxbss.core.bound import Bound, Models
from jaxbss.kernels import small
from jaxbss.kernels.iteration import iterate
from jaxbss.kernels.numerics import averaged, share
from jaxbss.kernels.planes import FEW
from jaxbss.source.model import NoSourceModel
from jaxbss.source.spherical import TimeVaryingGauss
from jaxbss.spatial.cacgmm import CACGMM
from jaxbss.spatial.demixing import Demixing, DemixingState, heard_power
from jaxbss.spatial.model import Masks, Matrix
from jaxbss.spatial.permutation import align, reorder

IP2_STEPS, IP_STEPS, CLUSTERING_STEPS, RESTART_STEPS = 12, 25, 40, 10
NEIGHBOURS = 9  # bins: about the width of a partial


def plain(bound: Bound, key: PRNGKeyArray) -> Models:
    """The textbook start: identity matrices on the microphones, and a fresh source model."""
    return _on_axes(bound, bound.whitening.inverse, bound.whitening.matrix, key)


def whitened(bound: Bound, key: PRNGKeyArray) -> Models:
    """As `plain`, on the principal components of each bin."""
    identity = small.identity(bound.whitening.matrix)
    return _on_axes(bound, identity, identity, key)


def separated(bound: Bound, key: PRNGKeyArray) -> Models:
    """From sources that a cheaper method has taken apart."""
    first_key, key = (jax.random.fold_in(key, index) for index in range(2))
    n_channels = len(bound.mixture.whitened)
    if isinstance(model := bound.spatial, CACGMM):
        # Activity that tells all sources apart has put every bin in order already.
        has_twins = model.twins(bound.n_sources).sum(dtype="int32") > bound.n_sources
        return jax.lax.cond(
            has_twins, partial(_restarted, bound, model), partial(plain, bound), key
        )
    if bound.n_sources > n_channels and not bound.spatial.determined:
        masks = share(_clustered(bound, CACGMM(), first_key) ** 2)
        return bound.from_images(small.scaled(bound.mixture.whitened[None], masks[:, None]), key)

    # IP2 converges in fewer steps, but with many channels each costs far more.
    rule, n_steps = ("ip2", IP2_STEPS) if n_channels <= FEW else ("ip", IP_STEPS)
    past = bound.mixture.past
    demixer = Demixing(rule, past.n_taps, past.delay) if past else Demixing(rule)
    guide = bound._replace(spatial=demixer, source=TimeVaryingGauss())
    (spatial, _), _ = iterate(guide.step, whitened(guide, first_key), n_steps)
    return bound.take_over(guide, (_aligned(guide, spatial), None), key)


def _on_axes(bound: Bound, axes: Matrix, inverse_axes: Matrix, key: PRNGKeyArray) -> Models:
    spatial = bound.spatial.init(axes, inverse_axes, bound.n_sources)
    spatial = bound.spatial.seeded(spatial, bound.mixture, key)
    return spatial, bound.source.init(bound.observe(spatial), key)


def _clustered(bound: Bound, model: CACGMM, key: PRNGKeyArray) -> Masks:
    """The posteriors of a cACGMM fitted to each bin alone, with the bins then put in one order."""
    guide = bound._replace(
        spatial=dataclasses.replace(model, weights="bin"), source=NoSourceModel()
    )
    masks = guide.masks(iterate(guide.step, plain(guide, key), CLUSTERING_STEPS)[0])
    return reorder(masks, align(masks, bound.mixture.support, model.twins(bound.n_sources)))


def _restarted(bound: Bound, model: CACGMM, key: PRNGKeyArray) -> Models:
    """Each bin starts again from its neighbours' masks, which frees one that was stuck."""
    masks = averaged(_clustered(bound, model, key), NEIGHBOURS, 1)
    return iterate(bound.step, (model.from_masks(masks, bound.mixture), None), RESTART_STEPS)[0]


def _aligned(bound: Bound, spatial: DemixingState) -> DemixingState:
    """A demixing matrix with every bin's outputs in one order."""
    order = align(heard_power(spatial.demixing, bound.mixture), bound.mixture.support)
    return spatial._replace(demixing=reorder(spatial.demixing, order, bin_axis=2))


STARTS = {"plain": plain, "whitened": whitened, "separated": separated}
