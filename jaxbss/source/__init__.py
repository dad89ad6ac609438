"""Source models, which say what a source's power looks like, and their likelihoods and priors.

Equations are numbered as in `jaxbss.spatial`.
"""

from jaxbss.source.likelihoods import Gaussian, GeneralisedGaussian, StudentT
from jaxbss.source.model import Laplace, TimeVaryingGauss
from jaxbss.source.nmf import NMF
from jaxbss.source.partitioned import PartitionedNMF
from jaxbss.source.priors import Factors, MinimumVolume, Prior, Slopes

__all__ = [
    "NMF",
    "Factors",
    "Gaussian",
    "GeneralisedGaussian",
    "Laplace",
    "MinimumVolume",
    "PartitionedNMF",
    "Prior",
    "Slopes",
    "StudentT",
    "TimeVaryingGauss",
]
