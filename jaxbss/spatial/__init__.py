"""Spatial models: how sources reach the microphones. All work on the whitened mixture."""
