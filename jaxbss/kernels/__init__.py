"""Numerics that every model shares."""
