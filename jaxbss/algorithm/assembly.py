"""From a recipe's checked settings to its parts, and from a method's name to its recipe."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any

from jaxbss.algorithm.core import Algorithm
from jaxbss.algorithm.starts import STARTS
from jaxbss.planning import catalogue
from jaxbss.planning.options import require_choice
from jaxbss.source.likelihoods import Gaussian, Likelihood
from jaxbss.source.minvol import MinimumVolume
from jaxbss.source.model import SourceModel
from jaxbss.source.nmf import NMF
from jaxbss.source.partitioned import PartitionedNMF
from jaxbss.spatial.demixing import Demixing
from jaxbss.spatial.model import SpatialModel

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
