"""The stages of `find_talkers`, which can each be called alone."""

import lazy_loader

# The command checks its options, which are in this package, before it imports JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
