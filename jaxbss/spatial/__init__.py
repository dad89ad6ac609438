"""Spatial models, which say how sources reach the microphones, and the demixing update rules.

A number in brackets in their code is that of an equation in Wang, Guan, Liu and Zhang,
"Minimum-volume multichannel nonnegative matrix factorization for blind source separation", 2021.
docs/methods.md says where we correct it.
"""

from jaxbss.spatial.cacgmm import CACGMM
from jaxbss.spatial.demixing import Demixing, ip
from jaxbss.spatial.diagonal import JointlyDiagonal
from jaxbss.spatial.full_rank import FullRank
from jaxbss.spatial.mixture import Mixture
from jaxbss.spatial.updates import ip2, ipa, iss

__all__ = [
    "CACGMM",
    "Demixing",
    "FullRank",
    "JointlyDiagonal",
    "Mixture",
    "ip",
    "ip2",
    "ipa",
    "iss",
]
