"""Dynamic PET reconstruction and kinetic modelling.

A package's public names stand in its `__init__.pyi`, where type checkers see them. Each is imported when it is first
used, so that a short command loads neither numba nor matplotlib.
"""

import lazy_loader

from petrecon._version import __version__ as __version__

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
_PACKAGES = "corrections data errors geometry io jobs kinetics projection proximal reconstruction report simulation"
__all__ = [*(name for name in _names if name not in _PACKAGES.split()), "__version__"]
