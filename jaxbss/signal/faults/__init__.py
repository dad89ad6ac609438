"""Faults that show in what a recording's channels share. NumPy only."""
