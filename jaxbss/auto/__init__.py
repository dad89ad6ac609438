"""The parts of the default procedure. Each is a pure function that can be called alone."""

from jaxbss.auto.blending import blend, overlap
from jaxbss.auto.candidates import candidate
from jaxbss.auto.refitting import refit

__all__ = ["blend", "candidate", "overlap", "refit"]
