"""Input functions, kinetic models, and one fitter for regional curves and for images."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
