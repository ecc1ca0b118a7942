"""CASToR's scanners: a table of crystals (.hscan with .lut), or nested blocks (.geom)."""

from pathlib import Path

import numpy as np

from petrecon.errors import InputError, about
from petrecon.files.inputs import note_input
from petrecon.geometry.crystal_table import (
    CrystalTable,
    faces_from_positions,
    flat_panels,
    nested_offsets,
    require_crystal_count,
)
from petrecon.io.formats.castor.header import Header
from petrecon.io.formats.format import Format

TO_SCANNER = np.array([1.0, -1.0, -1.0])  # CASToR has y up, and z away from the front
_MAX_LAYERS = 64


def read_lut(path: Path, n_crystals: float) -> tuple[np.ndarray, np.ndarray]:
    """Centres and directions, on our axes. Some tables have wrong directions; those are found from the centres."""
    require_crystal_count(n_crystals)
    if not path.is_file() or path.stat().st_size != 24 * n_crystals:
        raise InputError(
            f"needs {path.name} beside it, with six float32 for each of {n_crystals:,.0f} crystals; add it"
        )
    with np.errstate(all="ignore"):
        centres, directions = np.fromfile(note_input(path), "<f4").reshape(-1, 2, 3).swapaxes(0, 1) * TO_SCANNER
        outward = (centres[:, :2] * directions[:, :2]).sum(axis=1) / np.hypot(*centres[:, :2].T)
    are_right = (outward > 0.1).all() and (np.abs(directions) < 1.1).all()
    return centres, directions if are_right else faces_from_positions(centres)[0]


def _to_interaction_mm(header: Header, layer: int) -> float:
    """From a crystal's centre."""
    depth_mm, mean_mm = header.number("crystals size depth", 0, layer), header.number("mean depth of inter", -1, layer)
    return mean_mm - depth_mm / 2 if mean_mm >= 0 else 0.0


def _face_mm(header: Header, layer: int, default: float | None = None) -> list[float]:
    return [header.number(f"crystals size {way}", default, layer) for way in ("trans", "axial")]


def _layers_of_table(header: Header) -> list[tuple[np.ndarray, np.ndarray, list[float]]]:
    n = header.number("number of elements")
    centres, directions = read_lut(header.path.with_suffix(".lut"), n)
    sizes = np.array(header.numbers("number of crystals in layer", n), int)
    if sizes.sum() != n or sizes.min() < 1 or len(sizes) > _MAX_LAYERS:
        raise InputError("'number of crystals in layer' does not add up to 'number of elements'; correct them")
    pitch_mm = None if header.text("crystals size trans", "") else faces_from_positions(centres)[1]
    parts = zip(*(np.split(each, np.cumsum(sizes)[:-1]) for each in (centres, directions)))
    return [(at, out, _face_mm(header, layer, pitch_mm)) for layer, (at, out) in enumerate(parts)]


def _offsets_mm(header: Header, layer: int, way: str, size_mm: float) -> np.ndarray:
    """Of the crystals of one rsector, across or along the bore."""
    levels: list[tuple[int, float]] = []
    for part in ("crystal", "submodule", "module", "rsector")[: 4 if way == "axial" else 3]:
        n = int(header.number(f"number of {part}s {way}", 1, layer))
        gap_mm = header.number(f"{part} gap {way}", 0, layer)
        levels.insert(0, (n, size_mm + gap_mm))
        size_mm = n * size_mm + (n - 1) * gap_mm
    return nested_offsets(*levels)


def _layer_of_blocks(header: Header, layer: int) -> tuple[np.ndarray, np.ndarray, list[float]]:
    n, face_mm = header.number("number of rsectors", None, layer), _face_mm(header, layer)
    require_crystal_count(4 * n)
    span_deg = header.number("rsectors angular span", 360, layer)
    angles = np.radians(header.number("rsectors first angle", 0, layer) + np.arange(int(n)) * span_deg / n)
    across, along = (_offsets_mm(header, layer, way, mm) for way, mm in zip(("transaxial", "axial"), face_mm))
    distance_mm = header.number("scanner radius", None, layer) + header.number("crystals size depth", None, layer) / 2
    centres, directions = flat_panels(angles, distance_mm, across, -along)
    shifts = np.resize(header.numbers("rsectors ZShift", 0), len(angles))
    centres[:, 2] -= np.tile(np.repeat(shifts, len(across)), len(along))
    mirror = [-1 if header.text("rotation direction", "CW").upper() == "CCW" else 1, 1, 1]
    return centres * mirror, directions * mirror, face_mm


def read_scanner(path: Path) -> CrystalTable:
    with about(path):
        header = Header(path)
        if path.suffix.lower() == ".hscan":
            layers = _layers_of_table(header)
        elif 1 <= (n := int(header.number("number of layers", 1))) <= _MAX_LAYERS:
            layers = [_layer_of_blocks(header, layer) for layer in range(n)]
        else:
            raise InputError(f"has {n} layers; give 1 to {_MAX_LAYERS}")
        return CrystalTable(
            name=header.text("scanner name", path.stem),
            positions_mm=np.vstack([at + out * _to_interaction_mm(header, i) for i, (at, out, _) in enumerate(layers)]),
            directions=np.vstack([out for _, out, _ in layers]),
            size_mm=np.vstack([np.tile(face_mm, (len(at), 1)) for at, _, face_mm in layers]),
            min_angle_deg=header.number("min angle difference", 0),
        )


CASTOR_SCANNER = Format(
    description="a scanner for CASToR", recognises=lambda sample: sample.is_named(".hscan", ".geom")
)
