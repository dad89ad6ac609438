"""Its names are in `procedure`."""

from jaxbss.separation.auto.procedure import crossover, lower_band, spectra_below

__all__ = ["crossover", "lower_band", "spectra_below"]
