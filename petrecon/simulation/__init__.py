"""Phantoms with known truth, scans made from them, and scores against that truth."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
