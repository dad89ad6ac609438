"""Defaults, limits, refusals and small helpers. Nothing here imports JAX."""
