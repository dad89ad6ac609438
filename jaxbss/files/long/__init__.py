"""Separation of a recording of any length, block by block."""

from jaxbss.files.long.blocks import Block, separate_blocks
from jaxbss.files.long.layout import block_length

__all__ = ["Block", "block_length", "separate_blocks"]
