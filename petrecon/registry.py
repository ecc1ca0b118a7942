"""Tables of methods, priors and file formats, whose modules load only when they are used."""

import pkgutil
from collections.abc import Iterator, Mapping
from typing import TypeVar

from petrecon.errors import unknown

T = TypeVar("T")


class Registry(Mapping[str, T]):
    """Records by name. `places` gives each one's home as "package.module:NAME". An unknown name is an input error."""

    def __init__(self, kind: str, places: dict[str, str]) -> None:
        self.kind, self.places = kind, places

    def __getitem__(self, name: str) -> T:
        if name not in self.places:
            raise unknown(self.kind, str(name), self.places)
        return pkgutil.resolve_name(self.places[name])

    def __contains__(self, name: object) -> bool:
        return name in self.places

    def __iter__(self) -> Iterator[str]:
        return iter(self.places)

    def __len__(self) -> int:
        return len(self.places)
