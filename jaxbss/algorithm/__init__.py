"""A spatial model joined to a source model: the loop, the starts and the recipes."""

from jaxbss.moved import forward

__getattr__ = forward("algorithm.core", "Algorithm State")
