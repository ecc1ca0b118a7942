"""The Inveon's list mode: words of 48 bits."""

from collections.abc import Iterator

import numpy as np

from petrecon.errors import InputError
from petrecon.files.names import PathLike
from petrecon.geometry import ScannerModel
from petrecon.geometry.crystal_table import CrystalTable, flat_panels, nested_offsets
from petrecon.io.formats.crystal_events import EVENTS_AT_ONCE, Coincidences, CrystalListMode
from petrecon.io.formats.format import Format
from petrecon.io.formats.inveon.header import Header, file_type, warn_of_sides

_TIME_MARK, _SECONDS_PER_MARK = 0xA0, 200e-6
_PITCH_MM, _RADIUS_MM, _MEAN_DEPTH_MM = 1.59, 80.5, 4.584


def inveon_crystals() -> CrystalTable:
    """80 rings of 16 flat blocks of 20 crystals, with crystal 0 at the top."""
    angles = 2 * np.pi * (np.arange(16) + 9.5 / 20) / 16
    across, along = nested_offsets((20, _PITCH_MM)), nested_offsets((80, _PITCH_MM))
    positions, directions = flat_panels(angles, _RADIUS_MM + _MEAN_DEPTH_MM, across, along)
    # Blocks are in coincidence only with those well across the ring, which leaves the 128 bins of a sinogram.
    return CrystalTable(
        name="Siemens Inveon",
        positions_mm=positions,
        directions=directions,
        size_mm=np.array(_PITCH_MM),
        min_angle_deg=108,
    )


def open_list_mode(path: PathLike, model: ScannerModel | None) -> CrystalListMode:
    header = Header(path)
    if header.number("model", 5000) < 5000:
        raise InputError("is a microPET's list mode, whose words are not published; give its sinogram (.scn)")

    def read() -> Iterator[Coincidences]:
        """Times count from the first mark, and each event has that of the mark before it."""
        origin, latest = None, 0
        with open(header.data_path, "rb") as file:
            while len(raw := np.fromfile(file, [("low", "<u4"), ("high", "<u2")], EVENTS_AT_ONCE)):
                words = raw["low"] | raw["high"].astype(np.int64) << 32
                is_mark, is_event = words >> 36 & 0xFF == _TIME_MARK, words >> 43 & 1 == 0
                marks = raw["low"][is_mark].astype(np.int64)
                origin = int(marks[0]) if origin is None and len(marks) else origin
                clock, events = np.r_[latest, marks - (origin or 0)], words[is_event]
                latest = clock[-1]
                yield Coincidences(
                    time_s=clock[np.cumsum(is_mark)[is_event]] * _SECONDS_PER_MARK,
                    first=events >> 19 & 0x1FFFF,
                    second=events & 0x1FFFF,
                    is_delayed=events >> 42 & 1 == 0,
                )

    warn_of_sides()
    return CrystalListMode(model.crystals if model and model.crystals else inveon_crystals(), read, **header.study())


INVEON_LIST_MODE = Format(
    description="Inveon list mode",
    recognises=lambda sample: file_type(sample) == 1,
    read_header=lambda path, model: open_list_mode(path, model).header_facts,
    open_events=open_list_mode,
)
