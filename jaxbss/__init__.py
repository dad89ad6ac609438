"""Blind separation of multichannel audio in JAX."""
