"""The ways to choose a first state."""

import jax
from jaxtyping import PRNGKeyArray

from jaxbss.algorithm.bound import Bound, Models
from jaxbss.linalg import small
from jaxbss.linalg.iteration import iterate
from jaxbss.linalg.numerics import share
from jaxbss.linalg.planes import FEW
from jaxbss.source.spherical import TimeVaryingGauss
from jaxbss.spatial.clustering import cluster
from jaxbss.spatial.demixing import Demixing, DemixingState, heard_power
from jaxbss.spatial.permutation import align, reorder

IP2_STEPS, IP_STEPS = 12, 25


def plain(bound: Bound, key: PRNGKeyArray) -> Models:
    """The textbook start: identity matrices on the microphones, and a fresh source model."""
    whitening = bound.whitening
    spatial = bound.spatial.init(whitening.inverse, whitening.matrix, bound.n_sources)
    return spatial, bound.source.init(bound.observe(spatial), key)


def whitened(bound: Bound, key: PRNGKeyArray) -> Models:
    """As `plain`, on the principal components of each bin."""
    identity = small.identity(bound.whitening.matrix)
    spatial = bound.spatial.init(identity, identity, bound.n_sources)
    return spatial, bound.source.init(bound.observe(spatial), key)


def separated(bound: Bound, key: PRNGKeyArray) -> Models:
    """From sources that a cheaper method has taken apart."""
    first_key, key = (jax.random.fold_in(key, index) for index in range(2))
    n_channels = len(bound.mixture.whitened)
    if bound.n_sources > n_channels and not bound.spatial.determined:
        masks = share(cluster(bound.mixture, bound.n_sources, first_key) ** 2)
        return bound.from_images(small.scaled(bound.mixture.whitened[None], masks[:, None]), key)

    # IP2 converges in fewer steps, but with many channels each costs far more.
    rule, n_steps = ("ip2", IP2_STEPS) if n_channels <= FEW else ("ip", IP_STEPS)
    past = bound.mixture.past
    demixer = Demixing(rule, past.n_taps, past.delay) if past else Demixing(rule)
    guide = bound._replace(spatial=demixer, source=TimeVaryingGauss())
    (spatial, _), _ = iterate(guide.step, whitened(guide, first_key), n_steps)
    return bound.take_over(guide, (aligned(guide, spatial), None), key)


def aligned(bound: Bound, spatial: DemixingState) -> DemixingState:
    """A demixing matrix with every bin's outputs in one order."""
    order = align(share(heard_power(spatial.demixing, bound.mixture)), bound.mixture.support)
    return spatial._replace(demixing=reorder(spatial.demixing, order, bin_axis=2))


STARTS = {"plain": plain, "whitened": whitened, "separated": separated}
