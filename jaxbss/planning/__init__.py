"""Defaults, limits and refusals. Nothing here imports JAX."""

from jaxbss.moved import forward

__getattr__ = forward("planning.plan", "Frame Plan")
