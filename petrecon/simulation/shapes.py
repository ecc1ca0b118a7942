"""Geometric shapes, with soft edges one voxel wide."""

from dataclasses import dataclass

import numpy as np

from petrecon.errors import InputError, unknown
from petrecon.geometry.grid import Triple

Box = tuple[slice, ...]
_ROUND_AXES = {"ellipsoid": (0, 1, 2), "cylinder": (0, 1), "box": ()}


@dataclass(frozen=True)
class Shape:
    """An ellipsoid, a cylinder along z or a box, in RAS mm."""

    kind: str
    centre_mm: Triple
    half_sizes_mm: Triple

    def __post_init__(self) -> None:
        if self.kind not in _ROUND_AXES:
            raise unknown("shape", self.kind, _ROUND_AXES)
        if not 1e-3 <= min(self.half_sizes_mm) <= max(self.half_sizes_mm) <= 1e5:
            raise InputError(f"a shape has half sizes of {self.half_sizes_mm} mm; give three sizes above 0")

    def coverage(self, axes_mm: list[np.ndarray], voxel_mm: Triple) -> tuple[Box, np.ndarray] | None:
        """The [z, y, x] box that the shape touches, and how much of each voxel there it covers.

        `axes_mm` and `voxel_mm` are in x, y, z order.
        """
        box, offsets = [], []
        for axis in range(3):
            offset = axes_mm[axis] - self.centre_mm[axis]
            near = np.flatnonzero(np.abs(offset) <= self.half_sizes_mm[axis] + voxel_mm[axis])
            if not len(near):
                return None
            box.append(slice(near[0], near[-1] + 1))
            offsets.append(offset[box[-1]].astype(np.float32).reshape((-1,) + (1,) * axis))
        covered = np.ones([len(offset) for offset in offsets[::-1]], np.float32)
        rounded, half = _ROUND_AXES[self.kind], self.half_sizes_mm
        for axis in set(range(3)) - set(rounded):
            covered *= np.clip(0.5 + (half[axis] - np.abs(offsets[axis])) / voxel_mm[axis], 0, 1)
        if rounded:
            radius = np.sqrt(sum((offsets[axis] / half[axis]) ** 2 for axis in rounded)) + 1e-6
            per_voxel = (
                np.sqrt(sum((offsets[axis] * voxel_mm[axis] / half[axis] ** 2) ** 2 for axis in rounded)) / radius
            )
            covered *= np.clip(0.5 + (1 - radius) / (per_voxel + 1e-6), 0, 1)
        return tuple(box[::-1]), covered
