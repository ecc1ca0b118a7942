"""Coincidences of GATE 9 and GATE 10 in ROOT files, through `uproot`.

Neither holds the geometry. Each detection goes to the nearest crystal of `--scanner`; without one, the crystals are
the mean positions of the detections in each volume. GATE's axes are right-handed, so z is reversed, as for PETSIRD.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from petrecon.errors import InputError, about, missing_extra
from petrecon.files.names import PathLike
from petrecon.geometry import ScannerModel
from petrecon.geometry.crystal_table import CrystalTable, faces_from_positions, require_crystal_count
from petrecon.io.formats.crystal_events import EVENTS_AT_ONCE, Coincidences, CrystalListMode
from petrecon.io.formats.format import Format
from petrecon.io.sidecar import read_json
from petrecon.kernels.compiling import thread_count

_TO_SCANNER = np.array([1.0, 1.0, -1.0])
_POSITIONS = ("globalPos{axis}{end}", "PostPosition_{axis}{end}", "PostPosition{end}_{axis}")
_SECONDS_PER_UNIT = {"time": 1.0, "GlobalTime": 1e-9}
_VOLUMES = (
    "gantryID",
    "rsectorID",
    "moduleID",
    "submoduleID",
    "blockID",
    "crystalID",
    "layerID",
    "PreStepUniqueVolumeID",
)
_FURTHEST_MM = 20.0  # of most detections from their crystal


@contextmanager
def _trees(path: PathLike) -> Iterator[tuple[Any, Any]]:
    """Those of the prompts and, or else None, of the delayeds."""
    try:
        import uproot
    except ImportError:
        raise missing_extra("gate", "GATE's ROOT files") from None
    try:
        with uproot.open(Path(path), handler=uproot.MemmapSource, array_cache=None) as file:
            names = [name for name, kind in file.classnames(cycle=False).items() if kind in ("TTree", "ROOT::RNTuple")]
            names = [name for name in dict.fromkeys(names) if {"time1", "GlobalTime1"} & set(file[name].keys())]
            late = [name for name in names if "delay" in name.lower()]
            prompt = [name for name in names if name == "Coincidences"] or [name for name in names if name not in late]
            if len(prompt) != 1:
                raise InputError(f"has {len(prompt)} trees of coincidences with times; write one, named Coincidences")
            yield file[prompt[0]], file[late[0]] if late else None
    except InputError:
        raise
    except Exception as error:  # uproot raises many kinds on damaged files
        raise InputError(f"is truncated or damaged ({str(error).strip()[:60]!r}); copy it again") from None


def _parts(tree: Any, names: list[str]) -> Iterator[dict[str, np.ndarray]]:
    return iter(tree.iterate(names, step_size=EVENTS_AT_ONCE // 2, library="np"))


def _position_names(tree: Any) -> list[str]:
    for form in _POSITIONS:
        if set(names := [form.format(axis=axis, end=end) for end in "12" for axis in "XYZ"]) <= set(tree.keys()):
            return names
    raise InputError("has no positions of the detections; write globalPos (GATE 9) or PostPosition (GATE 10)")


def _positions(part: dict[str, np.ndarray], names: list[str]) -> np.ndarray:
    """(end, event, 3)."""
    return np.array([part[name] for name in names], float).reshape(2, 3, -1).swapaxes(1, 2)


def _bore_last(positions: np.ndarray) -> list[int]:
    """The axes, turned round until the last is one that no crystal lies on: z, if it will do."""
    turns = [[0, 1, 2], [1, 2, 0], [2, 0, 1]]
    radii = [np.hypot(*positions[:, turn[:2]].T) for turn in turns]
    openings = np.array([each.min() / each.max() for each in radii])
    return turns[int(np.argmax(openings > 0.5 * openings.max()))]


def _crystals_of_events(tree: Any) -> np.ndarray:
    """(crystal, 3). Crystals without events are missed."""
    names, volumes = _position_names(tree), [each for each in _VOLUMES if f"{each}1" in tree.keys()]  # noqa: SIM118
    if not {"crystalID", _VOLUMES[-1]} & set(volumes):
        raise InputError("does not name the crystal of each detection; give --scanner")
    sums: dict[Any, np.ndarray] = {}
    for part in _parts(tree, [*names, *(each + end for each in volumes for end in "12")]):
        for end, positions in zip("12", _positions(part, names)):
            columns = [part[each + end] for each in volumes]
            keys = (
                columns[-1].astype(str)
                if _VOLUMES[-1] in volumes
                else sum(
                    (each.astype(np.uint64) + np.uint64(1)) * np.uint64(pow(1_000_003, i, 2**64))
                    for i, each in enumerate(columns)
                )
            )
            own, inverse = np.unique(keys, return_inverse=True)
            totals = np.transpose([np.bincount(inverse, each) for each in (*positions.T, None)])
            for key, total in zip(own.tolist(), totals):
                sums[key] = sums.get(key, 0) + total
        require_crystal_count(max(len(sums), 4))
    table = np.reshape(list(sums.values()), (-1, 4))
    return table[:, :3] / table[:, 3:]


def _table_at(positions: np.ndarray, name: str) -> CrystalTable:
    directions, pitch_mm = faces_from_positions(positions)
    return CrystalTable(name=name, positions_mm=positions, directions=directions, size_mm=np.array(pitch_mm))


def read_scanner(path: Path) -> CrystalTable:
    """The JSON file that GATE 10 writes for CASToR."""
    with about(path):
        try:
            positions = np.array(read_json(path)["translation"], float).reshape(-1, 3)
        except (KeyError, TypeError, ValueError):
            raise InputError("has no 'translation' of three numbers for each crystal; write it again") from None
        require_crystal_count(len(positions))
        return _table_at(positions[:, _bore_last(positions)] * _TO_SCANNER, path.stem)


def _fitted_to(table: CrystalTable, detections: np.ndarray) -> CrystalTable:
    """CASToR's tables that are made from GATE's keep its numbers, although their y axis points the other way."""
    up = np.array([1, -1, 1])
    both = table, replace(table, positions_mm=table.positions_mm * up, directions=table.directions * up)
    distances = [
        np.mean(scipy.spatial.KDTree(each.positions_mm).query(detections[:: 1 + len(detections) // 10**4])[0])
        for each in both
    ]
    if not min(distances) < _FURTHEST_MM:
        raise InputError(f"its detections lie {min(distances):.0f} mm from the crystals of --scanner; give its own")
    return both[int(distances[1] < 0.95 * distances[0])]


def open_list_mode(path: PathLike, model: ScannerModel | None) -> CrystalListMode:
    with _trees(path) as (tree, delayed_tree):
        names, has_delayeds = _position_names(tree), delayed_tree is not None
        clock = next(name for name in _SECONDS_PER_UNIT if f"{name}1" in tree.keys())  # noqa: SIM118
        moving = [name for name in ("axialPos", "rotationAngle") if name in tree.keys()]  # noqa: SIM118
        first = next(_parts(tree, names + moving))
        if model and model.crystals:
            points = _positions(first, names).reshape(-1, 3)
            table = _fitted_to(model.crystals, points[:, (axes := _bore_last(points))] * _TO_SCANNER)
        else:
            points = _crystals_of_events(tree)
            table = _table_at(points[:, (axes := _bore_last(points))] * _TO_SCANNER, "GATE")
    nearest = scipy.spatial.KDTree(table.positions_mm)

    def events_of(tree: Any, *, are_delayed: bool) -> Iterator[Coincidences]:
        for part in _parts(tree, [*names, f"{clock}1", f"{clock}2", *moving * (not are_delayed)]):
            if any(np.any(part[name] != first[name][0]) for name in moving if name in part):
                raise InputError("its gantry moves, which is not modelled; simulate a still one")
            ends = nearest.query(_positions(part, names)[..., axes] * _TO_SCANNER, workers=thread_count())[1]
            times_s = [part[clock + end].astype(float) * _SECONDS_PER_UNIT[clock] for end in "12"]
            yield Coincidences(
                time_s=times_s[0],
                first=ends[0],
                second=ends[1],
                tof_ps=(times_s[0] - times_s[1]) * 1e12,
                is_delayed=np.full(len(ends[0]), are_delayed) if has_delayeds else None,
            )

    def read() -> Iterator[Coincidences]:
        """The delayeds run ahead of the prompts, so that none is missing when a frame ends."""
        with _trees(path) as (tree, delayed_tree):
            late, late_s = events_of(delayed_tree, are_delayed=True) if has_delayeds else iter(()), -1.0
            for part in events_of(tree, are_delayed=False):
                while late_s < part.time_s.max() and (delayeds := next(late, None)):
                    late_s = delayeds.time_s.max()
                    yield delayeds
                yield part

    return CrystalListMode(table, read, notes=("GATE's x, y and -z are taken as the scanner's x, y and z",))


GATE = Format(
    description="GATE's coincidences",
    recognises=lambda sample: sample.start.startswith(b"root\0"),
    read_header=lambda path, model: open_list_mode(path, model).header_facts,
    open_events=open_list_mode,
)
