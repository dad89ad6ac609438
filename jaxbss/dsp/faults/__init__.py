"""Faults that show in what a recording's channels share. NumPy only."""

from jaxbss.dsp.faults.screening import screen_channels as screen_channels
