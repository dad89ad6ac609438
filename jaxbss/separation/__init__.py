"""From a recording to its sources: whole, in batches, or block by block."""

from jaxbss.moved import forward

__getattr__ = forward("separation.whole", "Separation separate separate_with_details")
