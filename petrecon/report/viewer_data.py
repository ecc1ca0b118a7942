"""Images packed for the report's viewer, within a size budget."""

import base64
import itertools
import zlib
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from skimage.measure import block_reduce

from petrecon.data import DynamicImage, Volume
from petrecon.errors import InputError, withheld_warnings
from petrecon.geometry import Frames
from petrecon.kinetics import tacs
from petrecon.report.drawing import busiest_plane, display_range, upright

BUDGET_BYTES = 17e6  # before base64, which adds a third
_ANATOMY_SHARE, _DEBIASED_SHARE = 0.2, 0.3
_HEADROOM = {"pet": np.inf, "map": 3.0, "anatomy": 1.0, "labels": 1.0}  # failed fits make false peaks in a map


@dataclass(frozen=True)
class Layer:
    """`values` are [frame, z, y, x]. Layers of one `group` share a window at first.

    `kind` is "pet", "map", "anatomy" or "labels". `suv_per_unit` turns activity into SUV. `names` go with labels.
    """

    name: str
    values: np.ndarray
    affine: np.ndarray
    unit: str
    group: str
    frames: Frames | None = None
    sides_known: bool = True
    kind: str = "pet"
    suv_per_unit: float | None = None
    names: dict[int, str] | None = None
    is_shown: bool = True
    debiased: DynamicImage | None = None  # from which the means of regions are taken


def _deflated(codes: np.ndarray, bits: int) -> bytes:
    """A plane of low bytes and, above 8 bits, one of high bytes."""
    planes = [codes & 255, codes >> 8][: 1 + (bits > 8)]
    return zlib.compress(b"".join(each.astype(np.uint8).tobytes() for each in planes), 4)


def _packed(volume: np.ndarray, bits: int, shrink: int) -> tuple[bytes, float, float]:
    """Codes from 1 up, with 0 for NaN; the value of code 1; and the step."""
    if shrink > 1:
        volume = block_reduce(volume, tuple(min(shrink, n) for n in volume.shape), np.mean)
    finite = np.isfinite(volume)
    low, high = (float(each(volume[finite])) if finite.any() else 0.0 for each in (np.min, np.max))
    step = (high - low) / (2**bits - 2) or 1.0
    codes = np.where(finite, np.rint((np.nan_to_num(volume, posinf=0, neginf=0) - low) / step) + 1, 0).astype(np.uint16)
    return _deflated(codes, bits), low, step


def _within(images: list[np.ndarray], budget: float, finest_bits: int) -> tuple[list[list[tuple]], int, int]:
    """Each image's packed frames, at the best precision that fits; the bits; and the factor on the voxels' size."""
    for bits, shrink in itertools.chain(
        ((n, 1) for n in (16, 10) if n <= finest_bits), ((8, n) for n in itertools.count(1))
    ):
        samples = [values[:: -max(len(values) // 3, 1)] for values in images]
        sizes = (
            len(values) * np.mean([len(_packed(each, bits, shrink)[0]) for each in own])
            for values, own in zip(images, samples)
        )
        if sum(sizes) <= budget:
            frames = [[_packed(volume, bits, shrink) for volume in values] for values in images]
            if sum(len(data) for each in frames for data, _, _ in each) <= 1.1 * budget:
                break
    return frames, bits, shrink


def _frames(packed: list[tuple]) -> list[dict[str, Any]]:
    return [{"data": base64.b64encode(data).decode(), "low": low, "step": step} for data, low, step in packed]


def _entry(layer: Layer, values: np.ndarray, affine: np.ndarray, packed: list[tuple], shrink: int) -> dict[str, Any]:
    factors, coarser = np.minimum(shrink, values.shape[:0:-1]), np.eye(4)
    coarser[:3] = np.column_stack([np.diag(factors), (factors - 1) / 2])
    return {
        "name": layer.name,
        "kind": layer.kind,
        "unit": layer.unit,
        "suv": layer.suv_per_unit,
        "group": layer.group,
        "shown": layer.is_shown,
        "sidesKnown": layer.sides_known,
        "shape": (-(-np.array(values.shape[:0:-1]) // factors)).tolist(),
        "toMm": (affine @ coarser)[:3].tolist(),
        "toVoxel": np.linalg.inv(affine @ coarser)[:3].tolist(),
        "plane": busiest_plane(values[-1]) // int(factors[2]),
        "start": layer.frames and layer.frames.start_s.tolist(),
        "end": layer.frames and layer.frames.end_s.tolist(),
        "ranges": [display_range(volume, _HEADROOM[layer.kind]) for volume in values],
        "frames": _frames(packed),
    }


def _labels(layer: Layer) -> dict[str, Any]:
    """Exactly, as the number of each voxel's region among `names`, from 1."""
    (values, affine), given = upright(layer.values, layer.affine), layer.names or {}
    found, index = np.unique(values, return_inverse=True)
    named = [given.get(label, f"label-{label}") if label else None for label in found.astype(int).tolist()]
    names = list(dict.fromkeys(filter(None, named)))[: 2**16 - 2]
    numbers = {name: number for number, name in enumerate(names, 1)}
    codes = np.array([numbers.get(name or "", 0) + 1 for name in named], np.uint16)[index]
    return _entry(layer, values, affine, [(_deflated(codes, 16), 0.0, 1.0)], 1) | {"names": names}


def _label_curves(layer: Layer, labels: Layer) -> dict[str, list[float | None]]:
    """By region, as `tacs` gives them."""
    assert layer.debiased
    with suppress(InputError), withheld_warnings():
        curves = tacs(layer.debiased, Volume(labels.values[0], labels.affine, names=labels.names or {}))
        return {name: [each if np.isfinite(each) else None for each in curves[name].tolist()] for name in curves.names}
    return {}


def _debiased(layers: list[Layer]) -> list[dict[str, Any]]:
    """For spheres: the debiased frames themselves, if they fit at their own voxel size."""
    turned = [upright(layer.debiased.values, layer.affine)[0] for layer in layers if layer.debiased]
    if sum(np.count_nonzero(each) for each in turned) * 1.3 > _DEBIASED_SHARE * BUDGET_BYTES:
        return []
    return [
        {"name": layer.name, "kind": "debiased", "frames": _frames([_packed(each, 10, 1) for each in values])}
        for layer, values in zip(layers, turned)
    ]


def pack(layers: list[Layer]) -> tuple[list[dict[str, Any]], str | None]:
    """The layers as the viewer wants them; and a note if precision was given up. Anatomy gives it up first."""
    entries = {i: _labels(layer) for i, layer in enumerate(layers) if layer.kind == "labels"}
    for kinds, share, finest_bits in ((("anatomy",), _ANATOMY_SHARE, 10), (("pet", "map"), 1.0, 16)):
        spent = 0.75 * sum(len(frame["data"]) for each in entries.values() for frame in each["frames"])
        turned = {i: upright(layer.values, layer.affine) for i, layer in enumerate(layers) if layer.kind in kinds}
        budget = share * max(BUDGET_BYTES - spent, BUDGET_BYTES / 4)
        frames, bits, shrink = _within([values for values, _ in turned.values()], budget, finest_bits)
        entries |= {i: _entry(layers[i], *turned[i], own, shrink) for i, own in zip(turned, frames)}
    labels = [each for each in layers if each.kind == "labels"]
    with_debiased = {i: layer for i, layer in enumerate(layers) if layer.debiased}
    for i, layer in with_debiased.items():
        entries[i]["labelCurves"] = {each.name: _label_curves(layer, each) for each in labels}
    further = _debiased(list(with_debiased.values())) if shrink == 1 else []
    note = f"To keep this file small, values are rounded to {2**bits - 1} levels per frame"
    note += f", in voxels {shrink} times larger" * (shrink > 1)
    return [entries[i] for i in range(len(layers))] + further, f"{note}." if bits < 16 else None
