"""Its names are in `diagnostics`."""

from jaxbss.separation.streaming.diagnostics import ChannelDiagnostics as ChannelWatch

__all__ = ["ChannelWatch"]
