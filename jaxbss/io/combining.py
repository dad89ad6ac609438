"""Names that have moved."""

from jaxbss.io.readers import Placed

__all__ = ["Placed"]
