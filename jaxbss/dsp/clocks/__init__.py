"""Devices that recorded one event, each on its own clock. NumPy only."""

from jaxbss.dsp.clocks.joining import Joined as Joined
