"""CASToR's text files: lines of `key: value`, with comments after #."""

import math
import re
from pathlib import Path

from petrecon.errors import InputError
from petrecon.files.names import PathLike
from petrecon.files.text import read_text

_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)


class Header:
    """As in CASToR, a line answers to any key that its own starts with. Case and spacing do not matter here."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        pairs = (line.partition("#")[0].partition(":") for line in read_text(path).splitlines())
        self._lines = [(" ".join(key.lower().split()), value.strip()) for key, colon, value in pairs if colon]

    def text(self, key: str, default: str | None = None) -> str:
        exact = [value for own, value in self._lines if own == key.lower()]
        found = exact or [value for own, value in self._lines if own.startswith(key.lower())]
        if not found and default is None:
            raise InputError(f"lacks '{key}'; add it")
        return found[0] if found else str(default)

    def numbers(self, key: str, default: float | None = None) -> list[float]:
        """Values with commas between them, such as one for each layer."""
        text = self.text(key, None if default is None else str(default))
        found = [_NUMBER.match(each.strip()) for each in text.split(",")]
        values = [float(each[0]) if each else math.nan for each in found]
        if not all(abs(each) < 1e15 for each in values):
            raise InputError(f"'{key}' is {text[:40]!r}; give a number")
        return values

    def number(self, key: str, default: float | None = None, layer: int = 0) -> float:
        values = self.numbers(key, default)
        return values[min(layer, len(values) - 1)]
