"""The `.plot()` method of results."""

from importlib import import_module
from typing import Any


class Plottable:
    """Gives a result `.plot()`. Drawing lives in `petrecon.report`, which loads only when it is asked for."""

    def plot(self, **options: Any) -> Any:
        """Draw an overview and return the matplotlib figure."""
        return import_module("petrecon.report.overviews").plot(self, **options)
