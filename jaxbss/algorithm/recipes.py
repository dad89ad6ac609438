"""The published methods, each a short recipe over a spatial model and a source model."""

import importlib
from collections.abc import Callable
from typing import Any

from jax.typing import ArrayLike

from jaxbss.algorithm.core import Algorithm
from jaxbss.algorithm.starts import STARTS
from jaxbss.planning import catalogue, limits
from jaxbss.planning.options import concrete, require_choice, require_count, require_positive
from jaxbss.source.likelihoods import (
    Gaussian,
    GeneralisedGaussian,
    Likelihood,
    StudentT,
    SubGaussian,
)
from jaxbss.source.minvol import MinimumVolume
from jaxbss.source.model import SourceModel
from jaxbss.source.nmf import NMF
from jaxbss.source.spherical import Laplace, TimeVaryingGauss
from jaxbss.spatial.demixing import Demixing, QuarticDemixing
from jaxbss.spatial.diagonal import JointlyDiagonal
from jaxbss.spatial.full_rank import FullRank
from jaxbss.spatial.model import CovarianceModel
from jaxbss.spatial.updates import UPDATES

_SPHERICAL = {"laplace": Laplace(), "gauss": TimeVaryingGauss()}


def auxiva(
    *,
    model: str = "laplace",
    n_sources: int | None = None,
    update: str = "ip",
    start: str = "whitened",
) -> Algorithm:
    """Independent vector analysis with auxiliary functions (Ono 2011).

    Args:
        model: "laplace", or "gauss" for the time-varying Gaussian.
        n_sources: by default, the number of channels. With fewer, all channels are separated
            and each surplus output joins the source that it follows.
        update: the demixing step: "ip", "ip2" or "iss".
        start: "plain" for identity matrices, "whitened" for each bin's principal components, or
            "separated" for the result of a cheaper method with its bins aligned.

    Example:
        >>> algo = jaxbss.auxiva(model="gauss", update="iss")
    """
    require_choice("model", model, _SPHERICAL)
    return _join("auxiva", Demixing(_rule(update)), _SPHERICAL[model], n_sources, start)


def ilrma(
    *,
    n_basis: int | None = None,
    n_sources: int | None = None,
    update: str = "ip",
    start: str = "plain",
    nmf_start: str = "random",
) -> Algorithm:
    """Independent low-rank matrix analysis (Kitamura et al. 2016): each source's power is WH.

    Args:
        n_basis: the columns of each source's W; 10 by default.
        n_sources: as for `auxiva`.
        update: as for `auxiva`.
        start: as for `auxiva`.
        nmf_start: "random", or "snpa" to pick the bases from the frames.

    Example:
        >>> algo = jaxbss.ilrma(n_basis=2)
    """
    return _join("ilrma", Demixing(_rule(update)), _nmf(n_basis, nmf_start), n_sources, start)


def m_ilrma(
    *,
    gamma: ArrayLike = 0.02,
    eta: ArrayLike = 0.5,
    n_basis: int | None = None,
    n_sources: int | None = None,
    update: str = "ip",
    start: str = "plain",
    nmf_start: str = "random",
) -> Algorithm:
    """ILRMA with the minimum-volume prior γ log det(WᵀW + ηI) (Wang et al. 2021).

    `gamma` sets γ as a share of the first state's misfit; 0 gives ILRMA. `eta` is η. The other
    options are those of `ilrma`.

    Example:
        >>> algo = jaxbss.m_ilrma(gamma=0.01, n_basis=20)
    """
    source = _nmf(n_basis, nmf_start, prior=_prior(gamma, eta))
    return _join("m-ilrma", Demixing(_rule(update)), source, n_sources, start)


def t_ilrma(
    *,
    nu: ArrayLike = 1000.0,
    domain: ArrayLike = 2.0,
    n_basis: int | None = None,
    n_sources: int | None = None,
    update: str = "ip",
    start: str = "plain",
    nmf_start: str = "random",
) -> Algorithm:
    """ILRMA with Student's t of `nu` degrees of freedom (Mogami et al. 2017).

    WH models σ ** `domain`, for a domain up to 10. The other options are those of `ilrma`.

    Example:
        >>> algo = jaxbss.t_ilrma(nu=100.0, domain=1.0)
    """
    require_positive("nu", nu)
    require_positive("domain", domain, most=limits.MAX_DOMAIN)
    source = _nmf(n_basis, nmf_start, StudentT(nu, domain))
    return _join("t-ilrma", Demixing(_rule(update)), source, n_sources, start)


def ggd_ilrma(
    *,
    beta: ArrayLike = 1.99,
    domain: ArrayLike = 0.5,
    n_basis: int | None = None,
    n_sources: int | None = None,
    update: str = "ip",
    start: str = "plain",
    nmf_start: str = "random",
) -> Algorithm:
    """ILRMA with a generalised Gaussian of shape `beta`: at most 2, or the sub-Gaussian 4.

    WH models σ ** `domain`. `beta=4` has its own form of the "ip" step, so it cannot be part of
    a traced sweep. The other options are those of `ilrma`.

    Example:
        >>> algo = jaxbss.ggd_ilrma(beta=1.0, domain=1.0)
    """
    require_positive("domain", domain, most=limits.MAX_DOMAIN)
    if concrete("beta", beta) == 4:
        require_choice("with beta=4, update", update, ["ip"])
        source = _nmf(n_basis, nmf_start, SubGaussian(beta, domain))
        return _join("ggd-ilrma", QuarticDemixing(), source, n_sources, start)
    require_positive("beta, unless it is 4,", beta, most=2)
    source = _nmf(n_basis, nmf_start, GeneralisedGaussian(beta, domain))
    return _join("ggd-ilrma", Demixing(_rule(update)), source, n_sources, start)


def mnmf(
    *,
    n_basis: int | None = None,
    n_sources: int | None = None,
    start: str = "separated",
    nmf_start: str = "random",
) -> Algorithm:
    """Multichannel NMF with full-rank spatial covariances (Sawada et al. 2013).

    Args:
        n_basis: 10 by default, or 64 with more sources than channels.
        n_sources: fewer than, as many as (the default) or more than the channels.
        start: "separated" starts from a demixing solution, or from clustering where there are more
            sources than channels. "plain" and "whitened" have no spatial knowledge.
        nmf_start: as for `ilrma`.

    Example:
        >>> algo = jaxbss.mnmf(n_sources=3)
    """
    return _join("mnmf", FullRank(), _nmf(n_basis, nmf_start), n_sources, start)


def m_mnmf(
    *,
    gamma: ArrayLike = 0.01,
    eta: ArrayLike = 0.5,
    n_basis: int | None = None,
    n_sources: int | None = None,
    start: str = "separated",
    nmf_start: str = "random",
) -> Algorithm:
    """`mnmf` with the prior of `m_ilrma` (Wang et al. 2021), and the options of both.

    The default `gamma` is half of `m_ilrma`'s.

    Example:
        >>> algo = jaxbss.m_mnmf(n_sources=3)
    """
    source = _nmf(n_basis, nmf_start, prior=_prior(gamma, eta))
    return _join("m-mnmf", FullRank(), source, n_sources, start)


def fastmnmf(
    *,
    n_basis: int | None = None,
    n_sources: int | None = None,
    update: str = "ip",
    start: str = "separated",
    nmf_start: str = "random",
) -> Algorithm:
    """FastMNMF2 (Sekiguchi et al. 2020): one matrix per bin diagonalises every covariance.

    `update` is that matrix's step, as for `auxiva`. The other options are those of `mnmf`.

    Example:
        >>> algo = jaxbss.fastmnmf(n_sources=2, update="iss")
    """
    spatial = JointlyDiagonal(_rule(update))
    return _join("fastmnmf", spatial, _nmf(n_basis, nmf_start), n_sources, start)


def m_fastmnmf(
    *,
    gamma: ArrayLike = 0.01,
    eta: ArrayLike = 0.5,
    n_basis: int | None = None,
    n_sources: int | None = None,
    update: str = "ip",
    start: str = "separated",
    nmf_start: str = "random",
) -> Algorithm:
    """`fastmnmf` with the prior of `m_ilrma`, and the options of both.

    Example:
        >>> algo = jaxbss.m_fastmnmf(n_sources=2)
    """
    source = _nmf(n_basis, nmf_start, prior=_prior(gamma, eta))
    return _join("m-fastmnmf", JointlyDiagonal(_rule(update)), source, n_sources, start)


def demixing(
    source: SourceModel,
    *,
    n_sources: int | None = None,
    update: str = "ip",
    start: str = "whitened",
) -> Algorithm:
    """A demixing method with your own `SourceModel`. The options are those of `auxiva`.

    Example:
        >>> algo = jaxbss.demixing(jaxbss.auxiva().source, update="ip2")
    """
    if not isinstance(source, SourceModel):
        raise ValueError(f"source must be an instance of a jaxbss.SourceModel, but got {source!r}")
    return _join("demixing", Demixing(_rule(update)), source, n_sources, start)


def _join(
    name: str,
    spatial: Demixing | CovarianceModel,
    source: SourceModel,
    n_sources: int | None,
    start: str,
) -> Algorithm:
    if n_sources is not None:
        require_count("n_sources", n_sources, most=limits.MAX_SOURCES)
    require_choice("start", start, STARTS)
    return Algorithm(spatial, source, name, n_sources, STARTS[start])


def _rule(update: str) -> str:
    require_choice("update", update, UPDATES)
    return update


def _nmf(
    n_basis: int | None,
    start: str,
    likelihood: Likelihood | None = None,
    prior: MinimumVolume | None = None,
) -> NMF:
    if n_basis is not None:
        require_count("n_basis", n_basis, most=limits.MAX_BASES)
    require_choice("nmf_start", start, ["random", "snpa"])
    return NMF(likelihood or Gaussian(), prior, n_basis, start)


def _prior(gamma: ArrayLike, eta: ArrayLike) -> MinimumVolume:
    require_positive("gamma", gamma, or_zero=True)
    require_positive("eta", eta)
    return MinimumVolume(gamma, eta)


def find(name: str) -> Callable[..., Algorithm]:
    """The recipe of a method in the catalogue."""
    require_choice("a recipe's name", name := catalogue.method_name(name), catalogue.CATALOGUE)
    home = importlib.import_module(catalogue.CATALOGUE[name].home)
    return getattr(home, catalogue.recipe_name(name))


def build(name: str, /, **settings: Any) -> Algorithm:
    """The algorithm of a method's name and settings."""
    return find(name)(**catalogue.checked_settings(catalogue.method_name(name), settings))


RECIPES = {name: find(name) for name in catalogue.CATALOGUE}
