"""Names that have moved."""

from jaxbss.io.readers import spooled

__all__ = ["spooled"]
