"""`combine`, and the published methods, each a few lines on it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxbss import catalogue
from jaxbss.catalogue import checked
from jaxbss.core.algorithm import Algorithm
from jaxbss.options import concrete, require_choice
from jaxbss.source import (
    NMF,
    Gaussian,
    GeneralisedGaussian,
    Laplace,
    MinimumVolume,
    PartitionedNMF,
    Prior,
    StudentT,
    TimeVaryingGauss,
)
from jaxbss.source.likelihoods import SubGaussian
from jaxbss.source.model import NoSourceModel, SourceModel
from jaxbss.spatial import CACGMM, Demixing, FullRank, JointlyDiagonal
from jaxbss.spatial.demixing import DELAY, QuarticDemixing
from jaxbss.spatial.model import SpatialModel


def combine(
    spatial: SpatialModel,
    source: SourceModel | None = None,
    *,
    n_sources: int | None = None,
    start: str | None = None,
    name: str = "combined",
) -> Algorithm:
    """A spatial model and a source model as one algorithm, which `run` and `separate` take.

    Args:
        spatial: a model of `jaxbss.spatial`, or your own `SpatialModel`.
        source: a model of `jaxbss.source`, or your own `SourceModel`. The cACGMM takes none.
        n_sources: by default, the number of channels.
        start: "plain", "whitened" or "separated", as for `auxiva`. The default is "plain" for
            `Demixing` and your own models, and "separated" for the others.
        name: what messages and saved states call it.

    Raises:
        ValueError: with the reason, if the two cannot work together.

    Example:
        >>> from jaxbss import source, spatial
        >>> nmf = source.NMF(10, source.StudentT(nu=100), source.MinimumVolume(gamma=0.02))
        >>> algo = jaxbss.combine(spatial.Demixing(update="iss"), nmf)
    """
    n_sources = checked("n_sources", n_sources)
    _require_part("spatial", spatial, SpatialModel)
    if isinstance(spatial, CACGMM):
        if source is not None:
            raise ValueError("the cACGMM reads no variances, so it takes no source model")
        source, rows = NoSourceModel(), None if spatial.activity is None else len(spatial.activity)
        if rows and n_sources not in (None, rows):
            raise ValueError(
                f"n_sources is {n_sources}, but activity has {rows} rows: leave it out"
            )
        n_sources = rows or n_sources
    _require_part("source", source, SourceModel)
    start = checked("start", spatial.default_start if start is None else start)
    return Algorithm(*_paired(spatial, source), name, n_sources, start)


def _require_part(role: str, part: Any, kind: type) -> None:
    if not isinstance(part, kind):
        raise ValueError(
            f"{role} must be an instance of a jaxbss.{kind.__name__}, but got {part!r}"
        )
    for leaf in jax.tree.leaves(part):
        if isinstance(leaf, SpatialModel | SourceModel | Prior):
            raise ValueError(f"{type(leaf).__name__} must be a pytree: put @jaxbss.pytree above it")


def _paired(spatial: SpatialModel, source: Any) -> tuple[SpatialModel, SourceModel]:
    """Refuse a pair for which no step is known, and give β = 4 the step of its own."""
    has_outputs, name = not hasattr(spatial, "slopes"), type(spatial).__name__
    if isinstance(source, TimeVaryingGauss) and not has_outputs:
        raise ValueError(
            f"{type(source).__name__} takes its variances from separated outputs, and {name} has "
            "none: pair it with Demixing, or use NMF"
        )
    likelihood = source.likelihood if isinstance(source, NMF) else Gaussian()
    if not has_outputs and concrete("domain", likelihood.domain) not in (2, None):
        raise ValueError(f"{name} adds up its sources' variances, so the domain must be 2")
    if not isinstance(likelihood, GeneralisedGaussian) or concrete("beta", likelihood.beta) != 4:
        return spatial, source
    if not isinstance(spatial, Demixing):
        raise ValueError(
            f"no variance majorises beta=4, and {name} has no other step: use Demixing"
        )
    require_choice("with beta=4, update", spatial.update, ["ip"])
    source = dataclasses.replace(source, likelihood=SubGaussian(likelihood.beta, likelihood.domain))
    return QuarticDemixing("ip", spatial.n_taps, spatial.delay), source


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
        n_taps: also dereverberate, with y = Dx + Cx̄ for this many earlier frames x̄ of all channels.
            The outputs then add up to the mixture less its late reverberation.
        delay: how many frames ago the latest of them is. Reflections that come sooner are kept.

    Example:
        >>> algo = jaxbss.auxiva(model="gauss", update="iss")
    """
    source = Laplace() if checked("model", model) == "laplace" else TimeVaryingGauss()
    spatial = Demixing(update, n_taps, delay)
    return combine(spatial, source, n_sources=n_sources, start=start, name="auxiva")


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
    source = _nmf(partitioned)(n_basis, start=nmf_start)
    spatial = Demixing(update, n_taps, delay)
    return combine(spatial, source, n_sources=n_sources, start=start, name="ilrma")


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
    gamma = MinimumVolume.gamma if gamma is None else gamma
    prior = MinimumVolume(gamma, eta, 1.0 * checked("anneal", anneal))
    source = _nmf(partitioned)(n_basis, prior=prior, start=nmf_start)
    spatial = Demixing(update, n_taps, delay)
    return combine(spatial, source, n_sources=n_sources, start=start, name="m-ilrma")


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
    source = _nmf(partitioned)(n_basis, StudentT(nu, domain), start=nmf_start)
    spatial = Demixing(update, n_taps, delay)
    return combine(spatial, source, n_sources=n_sources, start=start, name="t-ilrma")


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
    source = _nmf(partitioned)(n_basis, GeneralisedGaussian(beta, domain), start=nmf_start)
    spatial = Demixing(update, n_taps, delay)
    return combine(spatial, source, n_sources=n_sources, start=start, name="ggd-ilrma")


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
    source = NMF(n_basis, start=nmf_start)
    return combine(FullRank(), source, n_sources=n_sources, start=start, name="mnmf")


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
    source = NMF(n_basis, prior=MinimumVolume(gamma, eta), start=nmf_start)
    return combine(FullRank(), source, n_sources=n_sources, start=start, name="m-mnmf")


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
    source = NMF(n_basis, start=nmf_start)
    spatial = JointlyDiagonal(update)
    return combine(spatial, source, n_sources=n_sources, start=start, name="fastmnmf")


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
    source = NMF(n_basis, prior=MinimumVolume(gamma, eta), start=nmf_start)
    spatial = JointlyDiagonal(update)
    return combine(spatial, source, n_sources=n_sources, start=start, name="m-fastmnmf")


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
    require_choice("start", checked("start", start), ["plain", "separated"])
    return combine(CACGMM(activity, weights), n_sources=n_sources, start=start, name="cacgmm")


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
    spatial = Demixing(update, n_taps, delay)
    return combine(spatial, source, n_sources=n_sources, start=start, name="demixing")


def _nmf(partitioned: bool) -> type[NMF]:
    return PartitionedNMF if checked("partitioned", partitioned) else NMF


def build(name: str, /, **settings: Any) -> Algorithm:
    """The algorithm of a method's name and settings, as the command and saved states give them."""
    require_choice("a recipe's name", name := catalogue.method_name(name), catalogue.CATALOGUE)
    recipe: Callable[..., Algorithm] = globals()[catalogue.recipe_name(name)]
    return recipe(**catalogue.checked_settings(name, settings))
