"""Separation of sound as it arrives."""
