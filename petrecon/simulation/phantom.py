"""Phantoms, and their TOML files."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from petrecon.data import Blood, Nuclide, Volume, nuclide
from petrecon.errors import InputError, about, require_non_negative, require_positive, unknown, warn
from petrecon.files.inputs import note_input
from petrecon.files.names import PathLike
from petrecon.files.nifti import read_nifti
from petrecon.files.tables import plain, read_table, split_unit
from petrecon.files.text import Fields, find_model, read_toml
from petrecon.geometry import Frames
from petrecon.geometry.grid import Triple
from petrecon.kinetics.inputs.feng import FDG_AMPLITUDES, FDG_RATES_PER_MIN, feng_blood
from petrecon.simulation.shapes import Shape

FORMAT_VERSION = 1
KINETICS = ("K1", "k2", "k3", "k4", "vB")
_NUMBERS = (*KINETICS, "activity_bq_per_ml", "mu_per_cm", "variation", "dip_depth", "delay_s", "mr")
_TOP_KEYS = ["format_version", "extends", "nuclide", "tracer", "frames", "centre_mm", "fov_mm", "label_map", "input"]
_TOP_KEYS += ["centre_on"]
_MAX_EXTENSIONS = 8


@dataclass(frozen=True, eq=False, kw_only=True)
class Region:
    """Part of a phantom: labels of the label map, a map of fractions, or shapes. Later regions cover earlier ones.

    Activity follows the two-tissue model (rates per minute), plus a constant `activity_bq_per_ml`. `variation` is
    the relative standard deviation of smooth changes in K1, k2 and k3. A region with `dip_depth` only lowers what
    lies under it, in `dip_frames` (first and last, from 1). The blood reaches it `delay_s` late. One without `mr`
    does not show in the anatomy.
    """

    name: str
    label: int | tuple[int, ...] | None = None
    fractions: Volume | None = None
    shapes: tuple[Shape, ...] = ()
    K1: float = 0.0
    k2: float = 0.0
    k3: float = 0.0
    k4: float = 0.0
    vB: float = 0.0
    activity_bq_per_ml: float = 0.0
    mu_per_cm: float = 0.096
    variation: float = 0.0
    dip_depth: float = 0.0
    dip_frames: tuple[float, float] = (0, 0)
    delay_s: float = 0.0
    mr: float | None = None

    def __post_init__(self) -> None:
        require_non_negative(**{f"{key} of region {self.name!r}": getattr(self, key) for key in _NUMBERS})
        limits = {"vB": 1, "dip_depth": 1, "variation": 0.5, "mu_per_cm": 5, "delay_s": 1e5, "activity_bq_per_ml": 1e12}
        for key, limit in (dict.fromkeys(KINETICS, 100) | limits).items():
            if getattr(self, key) > limit:
                raise InputError(f"{key} of region {self.name!r} is {getattr(self, key):g}; give at most {limit:g}")
        if (self.label is not None) + (self.fractions is not None) + bool(self.shapes) != 1:
            raise InputError(f"region {self.name!r} needs exactly one of label, map and shapes; give it one")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Phantom:
    """Regions, the blood curve that feeds them, and a frame schedule. `centre_mm` goes to the scanner's centre."""

    name: str
    regions: tuple[Region, ...]
    nuclide: Nuclide
    frames: Frames
    blood: Blood
    label_map: Volume | None = None
    centre_mm: Triple = (0.0, 0.0, 0.0)
    fov_mm: float | None = None
    tracer: str | None = None

    def __post_init__(self) -> None:
        require_positive(fov_mm=self.fov_mm)
        names = [region.name for region in self.regions]
        if not names or len(set(names)) < len(names):
            raise InputError("a phantom needs regions, each with its own name; add or rename [[region]] tables")
        if self.label_map is None and any(region.label is not None for region in self.regions):
            raise InputError("regions have labels but there is no label_map; name its file, or give --labels")

    def __repr__(self) -> str:
        return (
            f"Phantom({self.name}: {', '.join(region.name for region in self.regions)}; {self.nuclide.name}; "
            f"{self.frames})"
        )


def load_phantom(
    name: PathLike, *, extras: tuple[str, ...] | list[str] = (), labels: PathLike | None = None
) -> Phantom:
    """A shipped phantom by name, such as "brain-fdg", or a user's TOML file.

    `extras` turns optional regions on. `labels` is a label map to use in place of the phantom's own.
    """
    path = find_model(name, "phantoms", "phantom")
    with about(path):
        top = Fields(_merged(path, _MAX_EXTENSIONS), [*_TOP_KEYS, "region"])
        tables = top.get("region", list)
        optional = [table["name"] for table in tables if table.get("optional")]
        for extra in set(extras) - set(optional):
            raise unknown("optional region", extra, optional)
        feng = Fields(top.get("input", dict, {}), ["amplitudes_bq_per_ml", "rates_per_min", "delay_s"], "[input]")
        amplitudes = feng.numbers("amplitudes_bq_per_ml", 3, FDG_AMPLITUDES)
        rates, delay_s = feng.numbers("rates_per_min", 3, FDG_RATES_PER_MIN), feng.get("delay_s", float, 0.0)
        if not (min(*amplitudes, *rates, delay_s) >= 0 and max(amplitudes) < 1e13 and delay_s < 1e5):
            raise InputError("[input] has a negative or absurd amplitude, rate or delay; correct it")
        frames = Frames.parse(top.get("frames", str))
        end_s = max(float(frames.end_s[-1]), 3 * 3600.0)
        label_map = (
            _volume(Path(labels)) if labels else _label_map(top.table["label_map"]) if "label_map" in top else None
        )
        regions = tuple(_region(table) for table in tables if not table.get("optional") or table["name"] in extras)
        return Phantom(
            name=path.stem,
            regions=regions,
            nuclide=nuclide(top.get("nuclide", str)),
            frames=frames,
            blood=feng_blood(end_s, amplitudes_bq_per_ml=amplitudes, rates_per_min=rates, delay_s=delay_s),
            label_map=label_map,
            centre_mm=top.numbers("centre_mm", 3, _middle(label_map, regions, top.get("centre_on", list, []))),
            fov_mm=top.get("fov_mm", float, None),
            tracer=top.get("tracer", str, None),
        )


def _middle(label_map: Volume | None, regions: tuple[Region, ...], centre_on: list[str]) -> Triple:
    """The middle of the box around the regions that are named, or else of the whole label map."""
    if label_map is None:
        return 0.0, 0.0, 0.0
    index = (np.array(label_map.values.shape[::-1]) - 1) / 2
    if centre_on:
        labels = [each for region in regions if region.name in centre_on for each in np.ravel(region.label or [])]
        voxels = np.argwhere(np.isin(label_map.values, labels))[:, ::-1]
        if not len(voxels):
            raise InputError(f"the label map has no voxel of {centre_on}; give a map with the phantom's labels")
        index = (voxels.min(axis=0) + voxels.max(axis=0)) / 2
    x, y, z, _ = (label_map.affine @ [*index, 1]).tolist()
    return x, y, z


def _merged(path: Path, depth: int) -> dict[str, Any]:
    """The file's table over the one that it extends, with regions merged by name and file names made absolute."""
    top = Fields(read_toml(path), [*_TOP_KEYS, "kinetics_table", "region"])
    top.require_version(FORMAT_VERSION)
    table, base = dict(top.table), {}
    if "extends" in top:
        if depth == 0:
            raise InputError("phantoms extend each other in a circle; remove one 'extends'")
        parent = top.get("extends", str)
        base = _merged(
            find_model(path.parent / parent if parent.endswith(".toml") else parent, "phantoms", "phantom"), depth - 1
        )
    if "label_map" in top:
        entry = table["label_map"] if isinstance(table["label_map"], dict) else {"file": table["label_map"]}
        table["label_map"] = {**entry, "file": str(path.parent / str(entry.get("file", "")))}
    listed = _kinetics_table(path.parent / top.get("kinetics_table", str)) if table.pop("kinetics_table", None) else []
    regions = {region["name"]: region for region in [*base.get("region", []), *listed]}
    for region in top.get("region", list, []):
        fields = Fields(
            region, ["name", "label", "map", "map_scale", "shapes", "optional", "dip_frames", *_NUMBERS], "[[region]]"
        )
        moved = {"map": str(path.parent / fields.get("map", str))} if "map" in fields else {}
        name = fields.get("name", str)
        regions[name] = regions.get(name, {}) | region | moved
    return base | table | {"region": list(regions.values())}


def _kinetics_table(path: Path) -> list[dict[str, Any]]:
    """Regions from a table with a row per label. Rates are per minute."""
    with about(path):
        table = read_table(path)
        known = {plain(key): key for key in ("label", "name", *_NUMBERS)} | {"index": "label"}
        columns = {}
        for column, title in enumerate(table.header or []):
            name, unit = split_unit(title)
            if plain(name) not in known:
                warn(f"{path.name}: the column {title!r} is none of {', '.join(known.values())}, and is ignored")
                continue
            if unit and known[plain(name)] in KINETICS[:4] and "min" not in unit.lower():
                raise InputError(f"{name} is in {unit}; give rate constants per minute")
            columns[known[plain(name)]] = column
        if "label" not in columns:
            raise InputError("has no column named label; add a header line such as: label, name, K1, k2, k3, k4, vB")
        labels = table.numbers(columns["label"])
        if np.any(labels != np.rint(labels)) or len(set(labels)) < len(labels):
            raise InputError("the labels are not distinct whole numbers; give one row per label")
        names = table.text(columns["name"]) if "name" in columns else [""] * len(labels)
        numbers = {key: table.numbers(column) for key, column in columns.items() if key in _NUMBERS}
        return [
            {"name": name or f"label-{label:.0f}", "label": int(label)}
            | {key: float(values[row]) for key, values in numbers.items() if not np.isnan(values[row])}
            for row, (name, label) in enumerate(zip(names, labels))
        ]


def _label_map(entry: dict[str, Any]) -> Volume:
    """NIfTI, or a raw file with x running fastest, as Zubal's, XCAT and BrainWeb are distributed."""
    fields = Fields(entry, ["file", "shape", "voxel_size_mm", "dtype", "axes"], "[label_map]")
    path = Path(fields.get("file", str))
    if "shape" not in fields:
        return _volume(path)
    shape, size = [int(n) for n in fields.numbers("shape", 3)], fields.numbers("voxel_size_mm", 3)
    dtypes = {name: np.dtype(name).newbyteorder("<") for name in ("uint8", "int16", "uint16", "int32", "float32")}
    dtype, axes = fields.get("dtype", str, "uint8"), fields.get("axes", str).upper()
    if dtype not in dtypes:
        raise unknown("dtype", dtype, dtypes)
    if len(axes) != 3 or any(letter not in pair for letter, pair in zip(axes, ("RL", "AP", "SI"))):
        raise InputError(f"axes is {axes!r}; say where x, y and z point with three letters, such as RAS or LPI")
    with about(path):
        if min(shape) < 1 or path.stat().st_size != math.prod(shape) * dtypes[dtype].itemsize:
            raise InputError(
                f"has {path.stat().st_size} bytes, which is not {shape} of {dtype}; correct shape or dtype"
            )
        steps = [each if letter in "RAS" else -each for each, letter in zip(size, axes)]
        return Volume(np.fromfile(note_input(path), dtypes[dtype]).reshape(shape[::-1]), np.diag([*steps, 1.0]))


def _volume(path: Path) -> Volume:
    with about(path):
        values, affine, _ = read_nifti(path)
        return Volume(np.nan_to_num(values[0]), affine)


def _region(table: dict[str, Any]) -> Region:
    fields = Fields(table, table, f"region {table['name']!r}")
    fractions = None
    if "map" in fields:
        fractions = _volume(Path(table["map"]))
        require_positive(map_scale=fields.get("map_scale", float, 1.0))
        fractions = replace(fractions, values=fractions.values / np.float32(fields.get("map_scale", float, 1.0)))
        if not 0 <= fractions.values.min() <= fractions.values.max() <= 1.001:
            raise InputError(
                f"the map of region {table['name']!r} is not within 0 to 1; set map_scale to its full value"
            )
    shapes = [Fields(each, ["kind", "centre_mm", "half_sizes_mm"], "shapes") for each in fields.get("shapes", list, [])]
    return Region(
        name=table["name"],
        label=tuple(map(int, fields.numbers("label", len(table["label"]))))
        if isinstance(table.get("label"), list)
        else fields.get("label", int, None),
        fractions=fractions,
        shapes=tuple(
            Shape(s.get("kind", str), s.numbers("centre_mm", 3), s.numbers("half_sizes_mm", 3)) for s in shapes
        ),
        dip_frames=fields.numbers("dip_frames", 2) if "dip_depth" in fields else (0, 0),
        **{key: fields.get(key, float) for key in _NUMBERS if key in fields},
    )
