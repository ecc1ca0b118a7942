"""Voxel grids in scanner coordinates, and their place in the patient."""

import math
from dataclasses import dataclass, replace

import numpy as np

from petrecon.errors import InputError, require_positive, unknown
from petrecon.limits import MAX_VOXELS

# The sign with which scanner (x, y, z) run along the patient's right, anterior and superior.
RAS_SIGNS = {"HFS": (-1, -1, -1), "HFP": (1, 1, -1), "FFS": (1, -1, 1), "FFP": (-1, 1, 1)}

Triple = tuple[float, float, float]


def scanner_to_ras(patient_position: str | None, centre_ras_mm: Triple = (0.0, 0.0, 0.0)) -> np.ndarray:
    """The 4 x 4 map from scanner mm to RAS mm. An unknown position is drawn as head first supine."""
    position = patient_position or "HFS"
    if position not in RAS_SIGNS:
        raise unknown("patient position", position, RAS_SIGNS)
    matrix = np.diag([*RAS_SIGNS[position], 1.0])
    matrix[:3, 3] = centre_ras_mm
    return matrix


@dataclass(frozen=True)
class ImageGrid:
    """Voxels of an array indexed [z, y, x]. `shape`, `voxel_size_mm` and `offset_mm` are all in that order.

    With no offset the axis passes through voxel (ny // 2, nx // 2) and the middle plane is the scanner's middle.
    """

    shape: tuple[int, int, int]
    voxel_size_mm: Triple
    offset_mm: Triple = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        if len(self.shape) != 3 or min(self.shape) < 1 or math.prod(self.shape) > MAX_VOXELS:
            raise InputError(f"an image of {self.shape} voxels is empty or over {MAX_VOXELS:,}; change the grid")
        if not all(0.01 <= size <= 1000 for size in self.voxel_size_mm) or not all(
            abs(offset) < 1e5 for offset in self.offset_mm
        ):
            raise InputError(f"voxels of {self.voxel_size_mm} mm, moved by {self.offset_mm} mm; check the units")

    def axis_mm(self, axis: int) -> np.ndarray:
        """Voxel centres along axis 0 (z), 1 (y) or 2 (x)."""
        n = self.shape[axis]
        centre = (n - 1) / 2 if axis == 0 else n // 2
        return (np.arange(n) - centre) * self.voxel_size_mm[axis] + self.offset_mm[axis]

    @property
    def radius_mm(self) -> float:
        """Radius of the circle that touches the grid's farthest side."""
        return max(float(np.abs(self.axis_mm(axis)).max()) for axis in (1, 2))

    @property
    def first_voxel_mm(self) -> Triple:
        """The (z, y, x) of its centre."""
        z, y, x = (float(self.axis_mm(axis)[0]) for axis in range(3))
        return z, y, x

    def disc(self, radius_mm: float) -> np.ndarray:
        """(y, x): True within a radius of the axis."""
        return np.hypot(self.axis_mm(1)[:, None], self.axis_mm(2)) <= radius_mm * (1 + 1e-6)

    def affine(self, to_ras: np.ndarray) -> np.ndarray:
        """The map from voxel (x, y, z) indices to RAS mm, given the map from scanner mm to RAS mm."""
        matrix = np.diag([*self.voxel_size_mm[::-1], 1.0])
        matrix[:3, 3] = [self.axis_mm(axis)[0] for axis in (2, 1, 0)]
        return to_ras @ matrix

    @classmethod
    def from_first_voxel(cls, shape: tuple[int, ...], voxel_size_mm: Triple, first_mm: Triple) -> "ImageGrid":
        """The grid whose voxel [0, 0, 0] is centred at scanner (z, y, x) = `first_mm`."""
        centred = cls((shape[0], shape[1], shape[2]), voxel_size_mm)
        offsets = [first_mm[axis] - float(centred.axis_mm(axis)[0]) for axis in range(3)]
        # Headers round positions; what is left of a centred grid's offset is that rounding.
        z, y, x = (0.0 if abs(offset) < 2e-3 * size else offset for offset, size in zip(offsets, voxel_size_mm))
        return replace(centred, offset_mm=(z, y, x))

    def resized(self, *, voxel_size_mm: float | None = None, fov_mm: float | None = None) -> "ImageGrid":
        """The same planes with other square pixels, or another transaxial width."""
        require_positive(voxel_size_mm=voxel_size_mm, fov_mm=fov_mm)
        if voxel_size_mm is None and fov_mm is None:
            return self
        size = voxel_size_mm or self.voxel_size_mm[2]
        n = max(2, round((fov_mm or self.shape[2] * self.voxel_size_mm[2]) / size))
        return ImageGrid((self.shape[0], n, n), (self.voxel_size_mm[0], size, size), (self.offset_mm[0], 0.0, 0.0))

    def padded(self, before: int, after: int) -> "ImageGrid":
        """With so many more planes at each end."""
        z, y, x = self.offset_mm
        shape = (self.shape[0] + before + after, *self.shape[1:])
        return ImageGrid(shape, self.voxel_size_mm, (z + (after - before) * self.voxel_size_mm[0] / 2, y, x))

    def points_mm(self, mask: np.ndarray) -> np.ndarray:
        """(n, 3): the scanner (x, y, z) of the voxels where a mask is True."""
        z, y, x = np.nonzero(mask)
        return np.column_stack([self.axis_mm(2)[x], self.axis_mm(1)[y], self.axis_mm(0)[z]])

    def refined(self, factors: tuple[int, int, int]) -> "ImageGrid":
        """Each voxel cut into equal parts."""
        dz, dy, dx = (size / factor for size, factor in zip(self.voxel_size_mm, factors))
        z, y, x = (float(self.axis_mm(i)[0]) - (self.voxel_size_mm[i] - d) / 2 for i, d in enumerate((dz, dy, dx)))
        return ImageGrid.from_first_voxel(tuple(n * f for n, f in zip(self.shape, factors)), (dz, dy, dx), (z, y, x))

    def describe(self) -> str:
        """One line for people, in x, y, z order."""
        sizes = " x ".join(f"{size:.4g}" for size in self.voxel_size_mm[::-1])
        return f"{' x '.join(map(str, self.shape[::-1]))} voxels of {sizes} mm"
