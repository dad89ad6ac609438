"""The published methods, each a short recipe over a spatial model and a source model."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxbss import catalogue
from jaxbss.catalogue import checked_settings
from jaxbss.core.algorithm import Algorithm
from jaxbss.core.starts import STARTS
from jaxbss.kernels.programs import is_traced
from jaxbss.options import concrete, require_choice
from jaxbss.source.likelihoods import (
    Gaussian,
    GeneralisedGaussian,
    Likelihood,
    StudentT,
    SubGaussian,
)
from jaxbss.source.minvol import MinimumVolume
from jaxbss.source.model import NoSourceModel, SourceModel
from jaxbss.source.nmf import NMF
from jaxbss.source.partitioned import PartitionedNMF
from jaxbss.source.spherical import Laplace, TimeVaryingGauss
from jaxbss.spatial.cacgmm import CACGMM
from jaxbss.spatial.demixing import DELAY, Demixing, QuarticDemixing
from jaxbss.spatial.diagonal import JointlyDiagonal
from jaxbss.spatial.full_rank import FullRank
from jaxbss.spatial.model import SpatialModel

# From a recipe's checked settings to its parts, and from a method's name to its recipe.

Settings = Mapping[str, Any]


def join(name: str, spatial: SpatialModel, source: SourceModel, settings: Settings) -> Algorithm:
    return Algorithm(spatial, source, name, settings["n_sources"], STARTS[settings["start"]])


def demixer(settings: Settings, kind: type[Demixing] = Demixing) -> SpatialModel:
    return kind(settings["update"], settings["n_taps"], settings["delay"])


def nmf(settings: Settings, likelihood: Likelihood | None = None) -> NMF:
    prior = _prior(settings) if "gamma" in settings else None
    kind = PartitionedNMF if settings.get("partitioned") else NMF
    return kind(likelihood or Gaussian(), prior, settings["n_basis"], settings["nmf_start"])


def _prior(settings: Settings) -> MinimumVolume:
    return MinimumVolume(settings["gamma"], settings["eta"], 1.0 * settings.get("anneal", 0))


def find(name: str) -> Callable[..., Algorithm]:
    """The recipe of a method in the catalogue."""
    require_choice("a recipe's name", name := catalogue.method_name(name), catalogue.CATALOGUE)
    home = importlib.import_module(catalogue.CATALOGUE[name].home)
    return getattr(home, catalogue.recipe_name(name))


def build(name: str, /, **settings: Any) -> Algorithm:
    """The algorithm of a method's name and settings."""
    return find(name)(**catalogue.checked_settings(catalogue.method_name(name), settings))


M_ILRMA_GAMMA = 0.02


def auxiva(
    *,
    model: str = "laplace",
    n_sources: int | None = None,
    update: str = "ip",
    start: str = "whitened",
    n_taps: int = 0,
    delay: int = DELAY,
) -> Algorithm:
    """Independent vector analysis with auxiliary functions.

    With y = Dx in each of F bins and T frames, and r the norm of a source's frame, it lowers

        Σ 2r − 2T Σ log |det D|,    or the same with F log r² for 2r in the Gaussian model.

    Ono, "Stable and fast update rules for independent vector analysis based on auxiliary function
    technique", WASPAA 2011.

    Args:
        model: "laplace", or "gauss" for the time-varying Gaussian.
        n_sources: by default, the number of channels. With fewer, all channels are separated
            and each surplus output joins the source that it follows.
        update: the demixing step: "ip", "ip2", "iss" or "ipa".
        start: "plain" for identity matrices, "whitened" for each bin's principal components, or
            "separated" for the result of a cheaper method with its bins aligned.
        n_taps: also dereverberate, with y = Dx + Hx̄ for this many earlier frames x̄ of all channels.
            The outputs then add up to the mixture less its late reverberation.
        delay: how many frames ago the latest of them is. Reflections that come sooner are kept.

    Example:
        >>> algo = jaxbss.auxiva(model="gauss", update="iss")
    """
    settings = checked_settings("auxiva", locals())
    source = Laplace() if settings["model"] == "laplace" else TimeVaryingGauss()
    return join("auxiva", demixer(settings), source, settings)


def ilrma(
    *,
    n_basis: int | None = None,
    n_sources: int | None = None,
    update: str = "ip",
    start: str = "plain",
    nmf_start: str = "random",
    partitioned: bool = False,
    n_taps: int = 0,
    delay: int = DELAY,
) -> Algorithm:
    """Independent low-rank matrix analysis. With y = Dx in each bin, it lowers

        Σ (|y|²/λ + log λ) − 2T Σ log |det D|,    λ = WH for each source.

    Kitamura, Ono, Sawada, Kameoka and Saruwatari, "Determined blind source separation unifying
    independent vector analysis and nonnegative matrix factorization", IEEE/ACM TASLP, 2016.

    Args:
        n_basis: the columns of each source's W; 10 by default.
        n_sources: as for `auxiva`.
        update: as for `auxiva`.
        start: as for `auxiva`.
        nmf_start: "random", or "snpa" to pick the bases from the frames.
        partitioned: share one pool of bases, λₙ = W diag(zₙ) H, so that each source takes what it
            needs. `n_basis` is then the pool's size: by default, 10 for each channel.
        n_taps: as for `auxiva`.
        delay: as for `auxiva`.

    Example:
        >>> algo = jaxbss.ilrma(n_basis=2)
    """
    settings = checked_settings("ilrma", locals())
    return join("ilrma", demixer(settings), nmf(settings), settings)


def m_ilrma(
    *,
    gamma: ArrayLike | None = None,
    eta: ArrayLike = 0.5,
    anneal: ArrayLike | None = None,
    n_basis: int | None = None,
    n_sources: int | None = None,
    update: str = "ip",
    start: str = "plain",
    nmf_start: str = "random",
    partitioned: bool = False,
    n_taps: int = 0,
    delay: int = DELAY,
) -> Algorithm:
    """ILRMA with the minimum-volume prior. For each source it adds to `ilrma`'s objective

        γ log det(WᵀW + ηI),    0 ≤ H ≤ 1.

    Wang, Guan, Liu and Zhang, "Minimum-volume multichannel nonnegative matrix factorization for
    blind source separation", 2021.

    The other options are those of `ilrma`.

    Args:
        gamma: scales γ, and 0 gives ILRMA. None stands for 0.02.
        eta: η.
        anneal: with 1, γ starts high and fades. With 0 it is the paper's, a fixed share of the
            first state's misfit. None stands for 0 if you give `gamma` or `partitioned`, and else
            for 1. So `m_ilrma()` is `m_ilrma(gamma=0.02, anneal=1)`, and `m_ilrma(gamma=0.02)` is
            the paper's method.

    Example:
        >>> algo = jaxbss.m_ilrma(gamma=0.01, n_basis=20)
    """
    if anneal is None:
        # At rank 1, a shared pool would give every source the same envelope.
        anneal = float(gamma is None and partitioned is False)
    gamma = M_ILRMA_GAMMA if gamma is None else gamma
    settings = checked_settings("m-ilrma", locals())
    return join("m-ilrma", demixer(settings), nmf(settings), settings)


def t_ilrma(
    *,
    nu: ArrayLike = 1000.0,
    domain: ArrayLike = 2.0,
    n_basis: int | None = None,
    n_sources: int | None = None,
    update: str = "ip",
    start: str = "plain",
    nmf_start: str = "random",
    partitioned: bool = False,
    n_taps: int = 0,
    delay: int = DELAY,
) -> Algorithm:
    """ILRMA with Student's t of ν = `nu` degrees of freedom. A point costs

        (1 + ν/2) log(1 + 2|y|²/(νσ²)) + log σ²,    σᵖ = WH.

    Mogami et al., "Independent low-rank matrix analysis based on complex Student's t-distribution
    for blind audio source separation", MLSP 2017.

    p is `domain`, up to 10. The other options are those of `ilrma`.

    Example:
        >>> algo = jaxbss.t_ilrma(nu=100.0, domain=1.0)
    """
    settings = checked_settings("t-ilrma", locals())
    return join("t-ilrma", demixer(settings), nmf(settings, StudentT(nu, domain)), settings)


def ggd_ilrma(
    *,
    beta: ArrayLike = 1.99,
    domain: ArrayLike = 0.5,
    n_basis: int | None = None,
    n_sources: int | None = None,
    update: str = "ip",
    start: str = "plain",
    nmf_start: str = "random",
    partitioned: bool = False,
    n_taps: int = 0,
    delay: int = DELAY,
) -> Algorithm:
    """ILRMA with a generalised Gaussian of shape β = `beta`. A point costs

        (|y|/σ)^β + log σ²,    σᵖ = WH.

    Kitamura et al., "Generalized independent low-rank matrix analysis using heavy-tailed
    distributions for blind source separation", EURASIP JASP, 2018.

    p is `domain`. β is at most 2, or the sub-Gaussian 4, which has its own form of the "ip" step
    and so cannot be part of a traced sweep. The other options are those of `ilrma`.

    Example:
        >>> algo = jaxbss.ggd_ilrma(beta=1.0, domain=1.0)
    """
    settings = checked_settings("ggd-ilrma", locals())
    if concrete("beta", beta) == 4:
        source = nmf(settings, SubGaussian(beta, domain))
        return join("ggd-ilrma", demixer(settings, QuarticDemixing), source, settings)
    source = nmf(settings, GeneralisedGaussian(beta, domain))
    return join("ggd-ilrma", demixer(settings), source, settings)


def mnmf(
    *,
    n_basis: int | None = None,
    n_sources: int | None = None,
    start: str = "separated",
    nmf_start: str = "random",
) -> Algorithm:
    """Multichannel NMF, with a full-rank covariance G for each source and bin. It lowers

        Σ (xᴴX̂⁻¹x + log det X̂),    X̂ = Σₙ λₙGₙ,    λₙ = WₙHₙ.

    Sawada, Kameoka, Araki and Ueda, "Multichannel extensions of non-negative matrix factorization
    with complex-valued data", IEEE TASLP, 2013.

    Args:
        n_basis: 10 by default, or 64 with more sources than channels.
        n_sources: fewer than, as many as (the default) or more than the channels.
        start: "separated" starts from a demixing solution, or from clustering where there are more
            sources than channels. "plain" and "whitened" have no spatial knowledge.
        nmf_start: as for `ilrma`.

    Example:
        >>> algo = jaxbss.mnmf(n_sources=3)
    """
    settings = checked_settings("mnmf", locals())
    return join("mnmf", FullRank(), nmf(settings), settings)


def m_mnmf(
    *,
    gamma: ArrayLike = 0.01,
    eta: ArrayLike = 0.5,
    n_basis: int | None = None,
    n_sources: int | None = None,
    start: str = "separated",
    nmf_start: str = "random",
) -> Algorithm:
    """`mnmf` plus `m_ilrma`'s prior γ log det(WᵀW + ηI), from Wang et al. 2021 too.

    It has the options of both. The default `gamma` is half of `m_ilrma`'s.

    Example:
        >>> algo = jaxbss.m_mnmf(n_sources=3)
    """
    settings = checked_settings("m-mnmf", locals())
    return join("m-mnmf", FullRank(), nmf(settings), settings)


def fastmnmf(
    *,
    n_basis: int | None = None,
    n_sources: int | None = None,
    update: str = "ip",
    start: str = "separated",
    nmf_start: str = "random",
) -> Algorithm:
    """FastMNMF2: one matrix Q per bin diagonalises every source's covariance. It lowers

        Σ (|Qx|²/r + log r) − 2T Σ log |det Q|,    rₘ = Σₙ gₙₘλₙ,    λₙ = WₙHₙ.

    Sekiguchi, Bando, Nugraha, Yoshii and Kawahara, "Fast multichannel nonnegative matrix
    factorization with directivity-aware jointly-diagonalizable spatial covariance matrices for
    blind source separation", IEEE/ACM TASLP, 2020.

    `update` is Q's step, as for `auxiva`. The other options are those of `mnmf`.

    Example:
        >>> algo = jaxbss.fastmnmf(n_sources=2, update="iss")
    """
    settings = checked_settings("fastmnmf", locals())
    return join("fastmnmf", JointlyDiagonal(settings["update"]), nmf(settings), settings)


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
    """`fastmnmf` plus `m_ilrma`'s prior γ log det(WᵀW + ηI), with the options of both.

    Wang et al. 2021 do not pair the two.

    Example:
        >>> algo = jaxbss.m_fastmnmf(n_sources=2)
    """
    settings = checked_settings("m-fastmnmf", locals())
    return join("m-fastmnmf", JointlyDiagonal(settings["update"]), nmf(settings), settings)


def cacgmm(
    *,
    n_sources: int | None = None,
    activity: Float[ArrayLike, "sources #frames"] | None = None,
    weights: str = "bin",
    start: str = "separated",
) -> Algorithm:
    """The complex angular central Gaussian mixture model. With z = x/|x| in M channels, EM lowers

        −Σ log Σₙ aₙπₙ / (det Bₙ (zᴴBₙ⁻¹z)ᴹ),    for activities a and weights π.

    Its `masks` are the posteriors, and its `images` are the mixture under those masks.

    Ito, Araki and Nakatani, "Complex angular central Gaussian mixture model for directional
    statistics in mask-based microphone array signal processing", EUSIPCO 2016. With `activity` it
    is the guided source separation (GSS) of Boeddeker et al., "Front-end processing for the
    CHiME-5 dinner party scenario", CHiME 2018.

    Args:
        n_sources: fewer than, as many as or more than the channels. By default, the rows of
            `activity`, or else the number of channels.
        activity: (sources, frames), 0 where a source is silent, and 1 or a probability where it
            may sound. Sources keep the order of the rows. A row of ones takes the noise. A row of
            zeros switches its source off, so that one compiled program serves any count; one
            column is enough for that. A frame with no active source is open to all that are on.
        weights: "bin" for π that vary by bin, or "frame" for π that vary by frame and that all
            bins share, which holds the bins in one order.
        start: "separated" first clusters each bin and aligns the bins, unless `activity` tells all
            sources apart. "plain" starts from the activity, and at random where rows are equal.

    Example:
        >>> blind = jaxbss.cacgmm(n_sources=3)
        >>> guided = jaxbss.cacgmm(activity=np.array([[1, 1, 0, 0], [0, 1, 1, 0], [1, 1, 1, 1]]))
        >>> guided.n_sources
        3
    """
    settings = checked_settings("cacgmm", locals())
    if activity is not None:
        # JAX would compile the cast anew for each length.
        xp = jnp if is_traced(activity) else np
        activity = cast(Array, jax.device_put(xp.asarray(activity, float)))
        if n_sources not in (None, len(activity)):
            raise ValueError(
                f"n_sources is {n_sources}, but activity has {len(activity)} rows: leave it out"
            )
        settings["n_sources"] = len(activity)
    return join("cacgmm", CACGMM(activity, settings["weights"]), NoSourceModel(), settings)


def demixing(
    source: SourceModel,
    *,
    n_sources: int | None = None,
    update: str = "ip",
    start: str = "whitened",
    n_taps: int = 0,
    delay: int = DELAY,
) -> Algorithm:
    """A demixing method with your own `SourceModel`, which gives λ and the penalty in

        Σ (|y|²/λ + log λ) − 2T Σ log |det D| + penalty,    y = Dx.

    The steps are those of Ono 2011, and the options those of `auxiva`.

    Example:
        >>> algo = jaxbss.demixing(jaxbss.auxiva().source, update="ip2")
    """
    settings = checked_settings("demixing", {k: v for k, v in locals().items() if k != "source"})
    if not isinstance(source, SourceModel):
        raise ValueError(f"source must be an instance of a jaxbss.SourceModel, but got {source!r}")
    return join("demixing", demixer(settings), source, settings)
