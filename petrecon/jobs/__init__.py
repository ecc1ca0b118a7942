"""A command's whole work as a value: options in, results and files out. The commands, `batch` and Python call these."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
