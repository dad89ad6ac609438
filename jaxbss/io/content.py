"""Names that have moved."""

from jaxbss.io.formats import Encoding

__all__ = ["Encoding"]
