"""Its names are in `permutation`."""

from jaxbss.spatial.permutation import group

__all__ = ["group"]
