"""Images packed for the report's viewer, within a size budget."""

import base64
import itertools
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from skimage.measure import block_reduce

from petrecon.geometry import Frames
from petrecon.report.drawing import busiest_plane, display_range, upright

BUDGET_BYTES = 17e6  # before base64, which adds a third


@dataclass(frozen=True)
class Layer:
    """`values` are [frame, z, y, x]. Layers of one `group` share a colour scale."""

    name: str
    values: np.ndarray
    affine: np.ndarray
    unit: str
    group: str
    frames: Frames | None = None
    sides_known: bool = True


def _packed(volume: np.ndarray, bits: int, shrink: int) -> tuple[bytes, float, float]:
    """Codes from 1 up, with 0 for NaN, as a plane of low bytes and, above 8 bits, one of high bytes."""
    if shrink > 1:
        volume = block_reduce(volume, tuple(min(shrink, n) for n in volume.shape), np.mean)
    finite = np.isfinite(volume)
    low, high = (float(each(volume[finite])) if finite.any() else 0.0 for each in (np.min, np.max))
    step = (high - low) / (2**bits - 2) or 1.0
    codes = np.where(finite, np.rint((np.nan_to_num(volume, posinf=0, neginf=0) - low) / step) + 1, 0).astype(np.uint16)
    planes = [codes & 255, codes >> 8][: 1 + (bits > 8)]
    return zlib.compress(b"".join(each.astype(np.uint8).tobytes() for each in planes), 4), low, step


def pack(layers: list[Layer]) -> tuple[list[dict[str, Any]], str | None]:
    """The layers as the viewer wants them, at the best precision that fits; and a note if precision was given up."""
    turned = [upright(layer.values, layer.affine) for layer in layers]
    for bits, shrink in itertools.chain([(16, 1), (10, 1)], ((8, n) for n in itertools.count(1))):
        samples = [values[:: -max(len(values) // 3, 1)] for values, _ in turned]
        estimate = sum(
            len(values) * np.mean([len(_packed(each, bits, shrink)[0]) for each in sample])
            for (values, _), sample in zip(turned, samples)
        )
        if estimate <= BUDGET_BYTES:
            frames = [[_packed(volume, bits, shrink) for volume in values] for values, _ in turned]
            if sum(len(data) for each in frames for data, _, _ in each) <= 1.1 * BUDGET_BYTES:
                break
    out = []
    for layer, (values, affine), packed in zip(layers, turned, frames):
        factors = np.minimum(shrink, values.shape[:0:-1])
        size = np.linalg.norm(affine[:3, :3], axis=0)
        out.append(
            {
                "name": layer.name,
                "unit": layer.unit,
                "group": layer.group,
                "sidesKnown": layer.sides_known,
                "shape": (-(-np.array(values.shape[:0:-1]) // factors)).tolist(),
                "size": (size * factors).tolist(),
                "origin": (affine[:3, 3] + size * (factors - 1) / 2).tolist(),
                "plane": busiest_plane(values[-1]) // int(factors[2]),
                "start": layer.frames and layer.frames.start_s.tolist(),
                "end": layer.frames and layer.frames.end_s.tolist(),
                "ranges": [display_range(volume) for volume in values],
                "frames": [
                    {"data": base64.b64encode(data).decode(), "low": low, "step": step} for data, low, step in packed
                ],
            }
        )
    note = (
        f"To keep this file small, values are rounded to {2**bits - 1} levels per frame"
        + f", in voxels {shrink} times larger" * (shrink > 1)
        + "."
    )
    return out, note if bits < 16 else None
