"""The filters' former home, until its importers are relinked."""

from jaxbss.spatial.beamforming import blurred, normal_equations, power_weights, wiener, with_frames

__all__ = ["blurred", "normal_equations", "power_weights", "wiener", "with_frames"]
