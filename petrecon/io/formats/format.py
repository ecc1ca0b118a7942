"""What petrecon knows of a file format."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from petrecon.data import DynamicImage, Scan, Sinograms, Volume
from petrecon.errors import InputError
from petrecon.files.names import PathLike
from petrecon.files.text import decode
from petrecon.geometry import ScannerModel, SinogramLayout
from petrecon.io.formats.raw_data import ComponentNorm, HeaderFacts, ListMode, RawData

TIMING = "timing"  # in the metadata of an image that has just been read: its `Timing`, which is yet to be settled


@dataclass(frozen=True)
class Sample:
    """A file to be recognised, with its first 16 KiB. A folder has none."""

    path: Path
    start: bytes

    def is_named(self, *suffixes: str) -> bool:
        return not self.path.is_dir() and self.path.name.lower().endswith(suffixes)

    @cached_property
    def text(self) -> str | None:
        """The start as text, or None if it is binary."""
        return decode(self.start)


@dataclass(frozen=True, kw_only=True)
class Format:
    """A format gives the functions that fit what its files hold, and leaves the others None.

    Attributes
    ----------
    description : completes "The file is ...".
    recognises : whether a file is in this format. The first format in `FORMATS` that says so reads it.
    read_scan : a whole scan, with its corrections.
    read_header : the geometry and facts, without the data. A scanner model stands in for geometry that is not stated.
    read_sinograms : the same with the sinograms.
    read_array : sinograms without geometry, and which of some layouts they fit.
    open_events : list mode.
    read_norm : a norm in components, or by pairs of crystals.
    read_image : a static or dynamic image. Its JSON sidecar is read for it, and its `TIMING` is settled.
    read_volume : one volume that has no sidecar, and the tube voltage if it is a CT.
    suffixes, write_image : the names that `save` writes in this format, and how. The sidecar is written for it.
    """

    description: str
    recognises: Callable[[Sample], bool]
    read_scan: Callable[[PathLike], Scan] | None = None
    read_header: Callable[[PathLike, ScannerModel | None], HeaderFacts] | None = None
    read_sinograms: Callable[[PathLike, ScannerModel | None], RawData] | None = None
    read_array: Callable[[PathLike, list[SinogramLayout]], tuple[Sinograms, SinogramLayout]] | None = None
    open_events: Callable[[PathLike, ScannerModel | None], ListMode] | None = None
    read_norm: Callable[[PathLike, ScannerModel | None], ComponentNorm] | None = None
    read_image: Callable[[PathLike], DynamicImage] | None = None
    read_volume: Callable[[PathLike], tuple[Volume, float | None]] | None = None
    suffixes: tuple[str, ...] = ()
    write_image: Callable[[Path, DynamicImage], None] | None = None

    def refusal(self, wanted: str) -> InputError:
        """The error for a file of this format where another kind is needed."""
        return InputError(f"is {self.description}; give {wanted}")
