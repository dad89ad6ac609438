"""The stages of `find_talkers`, which can each be called alone.

They are `screen`, `count`, `extract` and `timeline`, in that order. `extract` is `separate` and
`clean`, a minute at a time. Each checks its arguments, and then calls the step beside it in its
file, as the pipeline in `finding.py` does.
"""

import lazy_loader

# The command checks its options, which are in this package, before it imports JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
