"""Scan in, dynamic image out: PPXA with its priors, and the methods that it is compared with."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
