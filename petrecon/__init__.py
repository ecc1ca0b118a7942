"""Dynamic PET reconstruction and kinetic modelling."""

from importlib import import_module
from typing import Any

from petrecon._version import __version__

# Names are imported on first use, so that `import petrecon` loads neither numba nor matplotlib.
_HOMES = {
    "DynamicImage": "data",
    "Frames": "geometry",
    "InputError": "errors",
    "Scan": "data",
    "compare": "simulation",
    "fit": "kinetics",
    "import_scan": "io",
    "load": "io",
    "project": "projection",
    "reconstruct": "reconstruction",
    "save": "io",
    "simulate": "simulation",
    "tacs": "kinetics",
    "write_report": "report",
}

_PACKAGES = {*_HOMES.values(), "corrections", "proximal"}

__all__ = [*_HOMES, "__version__"]


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"petrecon.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'petrecon' has no attribute {name!r}")
    return getattr(import_module(f"petrecon.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
