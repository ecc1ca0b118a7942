"""Headers: lines of `key value`, and then a block of them for each frame."""

import math
import re
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from petrecon.data.instants import Instant
from petrecon.data.nuclides import stated_nuclide
from petrecon.errors import InputError, warn
from petrecon.files.inputs import note_input
from petrecon.files.names import PathLike
from petrecon.files.text import decode, read_text
from petrecon.geometry import Frames
from petrecon.io.formats.format import Sample

_DATA_TYPES = {1: "u1", 2: "<i2", 3: "<i4", 4: "<f4", 5: ">f4", 6: ">i2", 7: ">i4"}
_POSITIONS = {1: "FFP", 2: "HFP", 3: "FFS", 4: "HFS"}
_MBQ_PER_DOSE_UNIT = {1: 37.0, 2: 1.0}


def _header_path(path: Path) -> Path:
    return path if path.suffix.lower() == ".hdr" else path.with_name(f"{path.name}.hdr")


def file_type(sample: Sample) -> int | None:
    """Of a header, or of the data beside one: 1 list mode, 2 sinogram, 3 norm, 4 attenuation, 5 image, 8 μ-map..."""
    if not sample.path.name or not (header := _header_path(sample.path)).is_file():
        return None
    with open(header, "rb") as file:
        found = re.search(r"^\s*file_type\s+(\d)\s*$", decode(file.read(2**15)) or "", re.IGNORECASE | re.MULTILINE)
    return int(found[1]) if found else None


class Header:
    def __init__(self, path: PathLike) -> None:
        self.path = _header_path(Path(path))
        self._blocks: list[dict[str, str]] = [{}]  # the study's, then each frame's
        for line in read_text(note_input(self.path)).splitlines():
            key, value = [*line.partition("#")[0].split(None, 1), "", ""][:2]
            self._blocks += [{}] * (key.lower() == "frame")
            self._blocks[-1].setdefault(key.lower(), value.strip())
        self.n_frames = max(len(self._blocks) - 1, 1)

    def text(self, key: str) -> str:
        return self._blocks[0].get(key, "")

    def number(self, key: str, default: float | None = None, block: int = 0) -> float:
        text = self._blocks[min(block, len(self._blocks) - 1)].get(key, "")
        if not text and default is not None:
            return default
        with suppress(ValueError, IndexError):
            if abs(value := float(text.split()[0])) < 1e15:
                return value
        raise InputError(f"'{key}' is {repr(text[:40]) if text else 'missing'}; give a number")

    def of_frames(self, key: str, default: float | None = None) -> np.ndarray:
        return np.array([self.number(key, default, t + 1) for t in range(self.n_frames)])

    @property
    def frames(self) -> Frames | None:
        durations_s = self.of_frames("frame_duration", 0)
        return Frames(self.of_frames("frame_start"), durations_s) if durations_s.any() else None

    @property
    def data_path(self) -> Path:
        if not (path := self.path.with_suffix("")).is_file():
            raise InputError(f"describes {path.name}, which is not there; put it beside the header")
        return note_input(path)

    def data(self, shape: tuple[int, ...]) -> np.ndarray:
        """(frame, *shape), mapped from the file."""
        if (kind := _DATA_TYPES.get(int(self.number("data_type")))) is None:
            raise InputError("'data_type' is not 1 to 7; correct it")
        size, due = self.data_path.stat().st_size, self.n_frames * math.prod(shape) * np.dtype(kind).itemsize
        if size != due or min(shape) < 1:
            raise InputError(f"describes {due:,} bytes, but {self.data_path.name} has {size:,}; copy both again")
        return np.memmap(self.data_path, kind, "r", shape=(self.n_frames, *shape))

    def _instant(self, key: str) -> Instant | None:
        """They are written as C's `ctime` does. One that was never set is in 1970."""
        with suppress(ValueError):
            moment = datetime.strptime(" ".join(self.text(key).split()[1:]), "%b %d %H:%M:%S %Y")
            return Instant.of(moment) if moment.year > 1970 else None
        return None

    def study(self) -> dict[str, Any]:
        """Arguments of `HeaderFacts`."""
        if 5 <= (orientation := int(self.number("subject_orientation", 0))) <= 8:
            warn("the subject lay on its side, and is drawn as if head first and supine; turn the image to read it")
        dose_mbq = self.number("dose", 0) * _MBQ_PER_DOSE_UNIT.get(int(self.number("dose_units", 0)), 0)
        return {
            "nuclide": stated_nuclide(self.text("isotope"), self.number("isotope_half_life", 0), None),
            "patient_position": _POSITIONS.get(orientation),
            "started": self._instant("scan_time"),
            "injection": self._instant("injection_time"),
            "facts": {"InjectedRadioactivity": dose_mbq, "InjectedRadioactivityUnits": "MBq"} if dose_mbq > 0 else {},
        }


def warn_of_sides() -> None:
    warn("Inveon and microPET files do not settle which side is the subject's left; check it with a marker")
