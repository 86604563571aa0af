"""Fractional and intrinsic Bayes factors in JAX. Start with `analyze`."""

import lazy_loader as _lazy_loader

from jaxbf._engine import forks as _forks

_forks.watch()

# The public names are listed in __init__.pyi and imported on first use, so that --help does not load JAX.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
