"""Separation of a recording of any length, block by block."""

from jaxbss.separation.long.blocks import Block, separate_blocks
from jaxbss.separation.long.tiling import block_length

__all__ = ["Block", "block_length", "separate_blocks"]
