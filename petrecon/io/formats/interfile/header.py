"""Interfile headers: keys and values, and the binary data that they point to."""

import gzip
import math
import re
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from petrecon.data import Nuclide
from petrecon.data.instants import Instant
from petrecon.data.nuclides import stated_nuclide
from petrecon.errors import InputError, about, warn
from petrecon.files.inputs import not_as_input, note_input
from petrecon.files.names import PathLike, check_interfile_name
from petrecon.files.packed import can_hold
from petrecon.files.text import read_text
from petrecon.geometry import Frames
from petrecon.geometry.frames import MAX_FRAMES
from petrecon.geometry.grid import RAS_SIGNS

WRITTEN_BY = "; written by petrecon"
_REQUIRED: Any = object()
_NUMBER_KINDS = {"float": "f", "shortfloat": "f", "longfloat": "f", "signedinteger": "i", "unsignedinteger": "u"}


def _plain(key: str) -> str:
    return re.sub(r"[\s!%_]", "", key.lower())


class Header:
    """All keys of a header. Order, case, spacing, `!`, `%` and comments do not matter.

    A header that lies inside another file is given its `text`, and the `place` of its data, as `data_place` returns it.
    `wall_clock` is the local time of the scan, if that file states it.
    """

    def __init__(
        self,
        path: PathLike,
        text: str | None = None,
        place: tuple[Path, int, int | None] | None = None,
        wall_clock: Instant | None = None,
    ) -> None:
        self.path, self._place, self._wall_clock = Path(path), place, wall_clock
        self._values: dict[str, str] = {}
        for line in re.sub(r"\\[ \t]*\n", "", read_text(path) if text is None else text).split("\n"):
            key, separator, value = line.partition(":=")
            if separator and not key.lstrip().startswith(";"):
                self._values[_plain(key)] = value.split(";")[0].strip()
        if not self._values:
            raise InputError("has no 'key := value' lines; give an Interfile header")

    @property
    def is_siemens(self) -> bool:
        return any(map(self.has_key, ("SMS-MI header name space", "SMS-MI version number", "axial compression")))

    def keys_like(self, start: str) -> list[str]:
        """The keys that start so, without their case, spaces, `!` and `%`."""
        return [key for key in self._values if key.startswith(_plain(start))]

    def __contains__(self, key: str) -> bool:
        return bool(self._values.get(_plain(key)))

    def has_key(self, key: str) -> bool:
        return _plain(key) in self._values

    def text(self, key: str, default: Any = _REQUIRED) -> Any:
        if key not in self and default is _REQUIRED:
            raise InputError(f"the header lacks '{key}'; add that line")
        return self._values[_plain(key)] if key in self else default

    def numbers(self, key: str) -> list[float]:
        """A value such as `3` or `{ 1, 2, 3}`."""
        text = self.text(key)
        try:
            values = [float(each) for each in text.strip("{} ").split(",")]
        except ValueError:
            values = [math.nan]
        if not all(abs(value) < 1e18 for value in values):
            raise InputError(f"'{key}' is {text!r:.40}; write a finite number, with a decimal point")
        return values

    def integers(self, key: str) -> list[int]:
        values = self.numbers(key)
        if any(value != int(value) for value in values):
            raise InputError(f"'{key}' is {self.text(key)!r:.40}; write whole numbers")
        return [int(value) for value in values]

    def number(self, key: str, default: Any = _REQUIRED) -> Any:
        return self._single(key, self.numbers(key)) if key in self or default is _REQUIRED else default

    def integer(self, key: str, default: Any = _REQUIRED) -> Any:
        return self._single(key, self.integers(key)) if key in self or default is _REQUIRED else default

    def _single(self, key: str, values: list) -> Any:
        if len(values) != 1:
            raise InputError(f"'{key}' is {self.text(key)!r:.40}; write one number, with a decimal point")
        return values[0]

    def first_of(self, *keys: str) -> str:
        """The first of several spellings that the header has, or else the first."""
        return next((key for key in keys if key in self), keys[0])

    def beside(self, name: str) -> Path:
        """A file that the header names. One that moved along with the header is found too, as is a gzipped one."""
        name = name.strip('"')
        places = [self.path.parent / name, self.path.parent / PureWindowsPath(name).name]
        for path in (*places, *(Path(f"{place}.gz") for place in places)):
            if path.is_file():
                return path
        raise InputError(f"names the file {name}, which is not there; put it beside the header")

    def data_place(self) -> tuple[Path, int, int]:
        """The file that holds the data, and the bytes at which they start and end there."""
        path, first, end = self._place or (self.beside(self.text("name of data file")), 0, None)
        if not path.is_file():
            raise InputError(f"has its data in {path.name}, which is not there; put it beside this file")
        return note_input(path), first, min(path.stat().st_size, end or 2**63)

    @property
    def n_frames(self) -> int:
        n = self.integer("number of time frames", 1)
        if not 0 <= n <= MAX_FRAMES:
            raise InputError(f"claims {n} time frames; the limit is {MAX_FRAMES}")
        return max(n, 1)

    def frames(self) -> Frames | None:
        """The timing, if the header has it."""
        keys = [
            [
                self.first_of(f"{key} (sec)[{t + 1}]", f"{key}[{t + 1}]", *[f"{key} (sec)", key] * (t == 0))
                for t in range(self.n_frames)
            ]
            for key in ("image relative start time", "image duration")
        ]
        if not any(self.number(key, 0) for key in keys[1]):
            return None
        starts = [self.number(key, 0.0 if self.n_frames == 1 else _REQUIRED) for key in keys[0]]
        return Frames(starts, [self.number(key) for key in keys[1]])

    def instant(self, event: str) -> Instant | None:
        """Of the "study" or the "tracer injection". Siemens names the zone in the key, and the order of the date."""
        times, days = (self.keys_like(f"{event} {part}") for part in ("time", "date"))
        zone = re.search(r"gmt([-+]\d\d:\d\d)", times[0]) if times else None
        day = re.findall(r"\d+", self._values[days[0]]) if days else []
        day = day[::-1] if days and "(dd" in days[0] else day
        dated = f"{'-'.join(day)} " if len(day) == 3 and len(day[0]) == 4 else ""
        found = Instant.parse(dated + self._values[times[0]] + (zone[1] if zone else "")) if times else None
        if found is None or (found.day and found.day.year <= 1970):
            return None
        if found.zone_s != 0:
            return found
        # These headers are in GMT wherever the scanner stands.
        started = found if event == "study" else self.instant("study")
        if not (self._wall_clock and started):
            return replace(found, is_local=False)
        return found.in_zone((started.zone_s or 0) + 900 * round(self._wall_clock.since(started) / 900))

    def nuclide(self) -> Nuclide | None:
        """The nuclide, with the header's own half-life and branching factor where it gives them."""
        name = self.text(self.first_of("radionuclide name[1]", "isotope name", "dose type"), "")
        half_life = self.number(self.first_of("radionuclide halflife (sec)[1]", "isotope gamma halflife (sec)"), 0)
        fraction = self.number(self.first_of("radionuclide branching factor[1]", "isotope branching factor"), 0)
        found = stated_nuclide(name, half_life, fraction)
        if found is None and name.lower() not in ("", "unknown", "none"):
            warn(f"{self.path.name}: the nuclide {name!r} is not known, so decay is not corrected; give --nuclide")
        return found

    def patient_position(self) -> str | None:
        orientation, rotation = (_plain(self.text(f"patient {key}", "")) for key in ("orientation", "rotation"))
        code = {"headin": "HF", "feetin": "FF"}.get(orientation, orientation.upper())
        code += {"supine": "S", "prone": "P"}.get(rotation, "") if len(code) == 2 else ""
        return code if code in RAS_SIGNS else None

    def bed_mm(self) -> tuple[float, float] | None:
        """The bed's horizontal and vertical position, if the header has them."""
        keys = [f"start {direction} bed position (mm)" for direction in ("horizontal", "vertical")]
        return (self.number(keys[0], 0.0), self.number(keys[1], 0.0)) if any(key in self for key in keys) else None

    def data(self, n_values: int, n_volumes: int | None = None) -> "Binary":
        """The data file, checked to hold `n_values` for every frame, or for so many volumes."""
        kind = _NUMBER_KINDS.get(_plain(self.text("number format")))
        size = self.integer("number of bytes per pixel")
        if kind is None or size not in ((4, 8) if kind == "f" else (1, 2, 4, 8)):
            raise InputError(
                f"holds {size}-byte '{self.text('number format')}' numbers; convert them to float or integer"
            )
        order = _plain(self.text("image data byte order", "littleendian" if self.is_siemens else "bigendian"))
        if order not in ("littleendian", "bigendian"):
            raise InputError(f"the byte order is {order!r}; write LITTLEENDIAN or BIGENDIAN")
        offsets: list[int] = []
        scales = []
        for t in range(1, (n_volumes or self.n_frames) + 1):
            following = offsets[-1] + n_values * size if offsets else self.integer("data offset in bytes", 0)
            offsets.append(self.integer(f"data offset in bytes[{t}]", following))
            key = self.first_of(f"image scaling factor[{t}]", "image scaling factor", "quantification units")
            is_number = key in self and (key != "quantification units" or re.fullmatch(r"[-+.,\d eE]+", self.text(key)))
            scales.append(self.numbers(key) if is_number else [1.0])
        path, first, end = self.data_place()
        dtype = np.dtype(f"{'<' if order[0] == 'l' else '>'}{kind}{size}")
        binary = Binary(path, dtype, [first + each for each in offsets], scales, end)
        binary.require(min(offsets), first + max(offsets) + n_values * size)
        return binary


@dataclass(frozen=True)
class Binary:
    """Raw numbers, plain or gzipped, with an offset and scale factors per frame. They end at the byte `end`."""

    path: Path
    dtype: np.dtype
    offsets: list[int]
    scales: list[list[float]]
    end: int

    @property
    def _is_gzipped(self) -> bool:
        return self.path.suffix.lower() == ".gz"

    def require(self, first_byte: int, end_byte: int) -> None:
        size = self.end
        if first_byte < 0 or not (can_hold(self.path, end_byte) if self._is_gzipped else end_byte <= size):
            raise InputError(
                f"describes bytes {first_byte:,} to {end_byte:,}, but {self.path.name} has only {size:,}; "
                "the data are truncated or the header's sizes are wrong"
            )

    def blocks(self, frame: int, shapes: Sequence[tuple[int, ...]]) -> Any:
        """A frame's values as float32 arrays of these shapes, one after the other, before scaling."""
        with about(self.path), (gzip.open if self._is_gzipped else open)(note_input(self.path), "rb") as file:
            try:
                file.seek(self.offsets[frame])
                for shape in shapes:
                    raw = file.read(math.prod(shape) * self.dtype.itemsize)
                    if len(raw) < math.prod(shape) * self.dtype.itemsize:
                        raise EOFError
                    with np.errstate(all="ignore"):
                        values = np.frombuffer(raw, self.dtype).astype(np.float32)
                    yield values.reshape(shape)
            except (EOFError, zlib.error, gzip.BadGzipFile):
                raise InputError("is truncated or damaged; copy it again") from None


def one_line(text: object) -> str:
    """Users' text made safe as a header value."""
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029;\\]|:=", " ", str(text)).strip()


def study_lines(
    position: str | None, isotope: Nuclide | None, frames: Frames | None, bed_mm: Sequence[float] | None = None
) -> list[str]:
    """The header lines that sinograms and images share."""
    lines = [f"start {way} bed position (mm) := {mm:.10g}" for way, mm in zip(("horizontal", "vertical"), bed_mm or ())]
    if position:
        lines.append(f"patient orientation := {'head_in' if position[0] == 'H' else 'feet_in'}")
        lines.append(f"patient rotation := {'supine' if position[2] == 'S' else 'prone'}")
    if isotope:
        lines += ["number of radionuclides := 1", f"radionuclide name[1] := {one_line(isotope.name)}"]
        lines.append(f"radionuclide halflife (sec)[1] := {isotope.half_life_s:.9g}")
        lines.append(f"radionuclide branching factor[1] := {isotope.positron_fraction:.9g}")
    if frames:
        lines.append(f"number of time frames := {len(frames)}")
        for t, (start, duration) in enumerate(zip(frames.start_s, frames.duration_s), 1):
            lines += [
                f"image duration (sec)[{t}] := {duration:.10g}",
                f"image relative start time (sec)[{t}] := {start:.10g}",
            ]
    return lines


def write_header(path: Path, data_path: Path, system: str | None, lines: list[str]) -> None:
    """A header for little-endian float32 data."""
    check_interfile_name(data_path.name)
    head = ["!INTERFILE :=", WRITTEN_BY, "!imaging modality := PT", f"name of data file := {data_path.name}"]
    head += [f"originating system := {one_line(system)}"] * bool(system)
    head += ["!version of keys := STIR6.0", "!GENERAL DATA :=", "!GENERAL IMAGE DATA :=", "!type of data := PET"]
    head += ["imagedata byte order := LITTLEENDIAN", "!number format := float", "!number of bytes per pixel := 4"]
    path.write_text("\n".join([*head, "!PET STUDY (General) :=", *lines, "!END OF INTERFILE :=", ""]), encoding="utf-8")


def multi_members(header: Header) -> list[Header]:
    """The headers that a "Multi" header, or Siemens' .mhdr, lists; any other header stands for itself."""
    is_siemens_main = "data set[1]" in header and "name of data file" not in header
    if not (header.has_key("multi") or is_siemens_main):
        return [header]
    n = header.integer("total number of data sets", len(header.keys_like("data set[")))
    if not 1 <= n <= MAX_FRAMES:
        raise InputError(f"lists {n} data sets; give 1 to {MAX_FRAMES}")
    members = []
    for i in range(n):
        listed = header.text(f"data set[{i + 1}]")  # Siemens writes {number, header, data}
        path = header.beside(listed.strip("{}").split(",")[1].strip() if re.fullmatch(r"\{.*,.*\}", listed) else listed)
        with about(path):
            members.append(Header(path))
    return members


def written_members(path: Path) -> list[Path]:
    """The headers and data of a sinogram that petrecon wrote; none if another program did."""
    with suppress(InputError, OSError), not_as_input():
        named = re.compile(re.escape(path.stem) + r"(_f\d+)?")
        own = [each.path for each in multi_members(Header(path)) if named.fullmatch(each.path.stem)]
        own = [each for each in own if WRITTEN_BY in read_text(each)]
        return [file for each in own for file in (each, each.with_suffix(".s")) if file.is_file()]
    return []


def joined_frames(parts: list[Frames | None]) -> Frames | None:
    """The timing of a Multi header's members, if all have one."""
    timed = [part for part in parts if part]
    if timed and len(timed) < len(parts):
        raise InputError(f"frame {parts.index(None) + 1} states no duration above 0, and the others do; correct it")
    if not timed:
        return None
    return Frames(np.concatenate([part.start_s for part in timed]), np.concatenate([part.duration_s for part in timed]))
