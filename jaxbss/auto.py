"""The parts of the default procedure. Each is a pure function that can be called alone."""

from jaxbss.separation.auto.blending import blend, overlap, refit
from jaxbss.separation.auto.procedure import candidate

__all__ = ["blend", "candidate", "overlap", "refit"]
