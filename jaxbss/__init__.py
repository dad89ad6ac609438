"""Blind separation of multichannel audio in JAX.

`__init__.pyi` lists the whole public interface; the modules that hold those names are private. They
load on first use, so that the command starts quickly.
"""

import lazy_loader

__version__ = "0.5.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
