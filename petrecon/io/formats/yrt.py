"""YRT-PET's scanners (.json with .lut) and list mode (.lmDat), as its manual describes them."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from petrecon.errors import InputError, about
from petrecon.files.inputs import note_input
from petrecon.files.names import PathLike
from petrecon.files.text import Fields
from petrecon.geometry import ScannerModel
from petrecon.geometry.crystal_table import CrystalTable, faces_from_positions
from petrecon.io.formats.castor.scanner import read_lut
from petrecon.io.formats.crystal_events import EVENTS_AT_ONCE, Coincidences, CrystalListMode, crystals_of, tof_sign
from petrecon.io.formats.format import Format
from petrecon.io.sidecar import read_json

_LOOKED_AT = 2**16  # records, to tell what they hold


def read_scanner(path: Path) -> CrystalTable:
    with about(path):
        fields = Fields(content := read_json(path), content)
        per_ring, n_rings = fields.get("detsPerRing", int), fields.get("numRings", int)
        n = float(per_ring) * n_rings * fields.get("numDOI", int, 1)
        if "detCoord" not in fields:
            raise InputError("names no table of crystals; write one with YRT-PET, and add it as 'detCoord'")
        centres, directions = read_lut(path.parent / fields.get("detCoord", str), n)
        pitch_mm, alive = faces_from_positions(centres)[1], None
        if "detMask" in fields:
            if not (mask := path.parent / fields.get("detMask", str)).is_file() or mask.stat().st_size != n:
                raise InputError(f"needs {mask.name} beside it, with a byte for each crystal; add it")
            alive = np.fromfile(note_input(mask), np.uint8) > 0
        ring_mm = float(np.ptp(centres[:, 2])) / max(n_rings - 1, 1)
        return CrystalTable(
            name=fields.get("scannerName", str, path.stem),
            positions_mm=centres,
            directions=directions,
            size_mm=np.array([fields.get(f"crystalSize_{way}", float, pitch_mm) for way in ("trans", "z")]),
            efficiencies=alive,
            min_angle_deg=360 * max(fields.get("minAngDiff", int, 0) - 0.5, 0) / per_ring,
            max_axial_mm=(max(fields.get("maxRingDiff", int, n_rings), 0) + 0.5) * ring_mm,
        )


def _words_per_record(path: Path, n_crystals: int) -> int:
    """The file does not say. Only the right number gives rising times and crystals that exist."""
    start = np.fromfile(path, "<u4", 5 * _LOOKED_AT)
    for n in (3, 4, 5):
        records = start[: len(start) // n * n].reshape(-1, n).astype(np.int64)
        if (
            path.stat().st_size % (4 * n) == 0
            and records[:, 1:3].max() < n_crystals
            and np.diff(records[:, 0], prepend=0).min() >= 0
        ):
            return n
    raise InputError("has no records of 12, 16 or 20 bytes with rising times; check the file, and --scanner")


def open_list_mode(path: PathLike, model: ScannerModel | None) -> CrystalListMode:
    """A single real after the crystals is the time of flight if it is ever negative, and else the rate of randoms.

    YRT-PET's manual and its projector disagree on the sign of the time of flight, so the events decide.
    """
    table = crystals_of(model, "YRT-PET's JSON file")
    n = _words_per_record(Path(path), len(table))
    has_tof = n == 5 or (n == 4 and bool((np.fromfile(path, "<f4", 4 * _LOOKED_AT)[3::4] < 0).any()))

    def stored() -> Iterator[Coincidences]:
        with open(path, "rb") as file:
            while len(words := np.fromfile(file, "<u4", n * EVENTS_AT_ONCE).reshape(-1, n)):
                reals = words.view("<f4")
                yield Coincidences(
                    time_s=words[:, 0] / 1000,
                    first=words[:, 1],
                    second=words[:, 2],
                    tof_ps=reals[:, 3] if has_tof else None,
                    randoms_per_s=reals[:, -1] if n > 3 + has_tof else None,
                )

    with np.errstate(all="ignore"):
        is_reversed = has_tof and tof_sign(table, next(stored())[:_LOOKED_AT]) < 0

    def read() -> Iterator[Coincidences]:
        return (replace(part, tof_ps=-np.asarray(part.tof_ps)) if is_reversed else part for part in stored())

    return CrystalListMode(table, read)


YRT_LIST_MODE = Format(
    description="YRT-PET list mode",
    recognises=lambda sample: sample.is_named(".lmdat"),
    read_header=lambda path, model: open_list_mode(path, model).header_facts,
    open_events=open_list_mode,
)
