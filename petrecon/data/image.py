"""Images with their place in the patient."""

import zlib
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from petrecon.data.deformation import Fields
from petrecon.data.nuclides import Nuclide
from petrecon.errors import InputError
from petrecon.geometry import Frames, ImageGrid
from petrecon.plottable import Plottable

BQ_PER_ML = "Bq/mL"
UNCALIBRATED = "uncalibrated"
# In the metadata where a frame's slices have their own times: (frame, z) mid-times in seconds from the injection.
SLICE_TIMES = "SliceMidTimes"


def _check_affine(affine: np.ndarray) -> None:
    if np.shape(affine) != (4, 4) or not np.isfinite(affine).all() or abs(np.linalg.det(affine)) < 1e-9:
        raise InputError("the image's affine is not an invertible 4 x 4 matrix; repair its header")
    if not all(0.01 <= size <= 1000 for size in _voxel_size_mm(affine)):
        raise InputError(f"the image's voxels are {_voxel_size_mm(affine)} mm; repair its header, and check its units")


def _voxel_size_mm(affine: np.ndarray) -> tuple[float, float, float]:
    x, y, z = np.linalg.norm(affine[:3, :3], axis=0).tolist()
    return z, y, x


@dataclass(frozen=True, eq=False, repr=False)
class Volume(Plottable):
    """One image indexed [z, y, x]: labels, a μ-map, an MR image or a parametric map.

    `affine` maps voxel (x, y, z) indices to RAS mm. `grid` is set if the file gave scanner coordinates, as
    Interfile does. `names` go with the values of a label image.
    """

    values: np.ndarray
    affine: np.ndarray
    unit: str | None = None
    names: dict[int, str] = field(default_factory=dict)
    grid: ImageGrid | None = None

    def __post_init__(self) -> None:
        _check_affine(self.affine)
        if self.values.ndim != 3:
            raise InputError(f"the image has shape {self.values.shape}; give one volume, indexed [z, y, x]")

    @property
    def voxel_size_mm(self) -> tuple[float, float, float]:
        return _voxel_size_mm(self.affine)

    def resampled(self, affine: np.ndarray, shape: tuple[int, ...], *, labels: bool = False) -> np.ndarray:
        """The values at the voxels of another image, matched by affine; 0 outside this one.

        Labels take the nearest voxel. Other images are smoothed to the new voxel size and interpolated.
        """
        index_map = np.linalg.solve(self.affine, affine)
        if self.values.shape == tuple(shape) and np.allclose(index_map, np.eye(4), atol=1e-3):
            return self.values
        matrix, offset = index_map[:3, :3][::-1, ::-1], index_map[:3, 3][::-1]
        inside = scipy.ndimage.affine_transform(
            np.ones(self.values.shape, np.uint8), matrix, offset, shape, order=0, mode="grid-constant"
        )
        if not inside.any():
            raise InputError("the images do not overlap in space; register them, or repair their affines")
        values = self.values
        if not labels:
            coarsening = np.linalg.norm(matrix, axis=1)
            sigma = np.sqrt(np.maximum(coarsening**2 - 1, 0) / 12)
            values = scipy.ndimage.gaussian_filter(values.astype(np.float32), sigma, mode="nearest")
        return inside * scipy.ndimage.affine_transform(
            values, matrix, offset, shape, order=0 if labels else 1, mode="nearest"
        )

    def scanner_grid(self, to_ras: np.ndarray) -> ImageGrid:
        """The grid along the scanner's axes that has this image's voxels; a tilted image gets the box around it."""
        if self.grid:
            return self.grid
        to_scanner = np.linalg.solve(to_ras, self.affine)
        last = np.array(self.values.shape[::-1]) - 1
        corners = to_scanner[:3, :3] @ (np.indices((2, 2, 2)).reshape(3, -1) * last[:, None]) + to_scanner[:3, 3:]
        size = np.linalg.norm(to_scanner[:3, :3], axis=1)
        shape = np.rint(np.ptp(corners, axis=1) / size).astype(int) + 1
        dx, dy, dz = np.round(size, 6).tolist()
        x, y, z = corners.min(axis=1).tolist()
        return ImageGrid.from_first_voxel(tuple(shape[::-1].tolist()), (dz, dy, dx), (z, y, x))

    def on_grid(self, grid: ImageGrid, to_ras: np.ndarray) -> np.ndarray:
        """The values on a scanner grid. An image that came in scanner coordinates is matched in those."""
        placed = Volume(self.values, self.grid.affine(to_ras)) if self.grid else self
        return placed.resampled(grid.affine(to_ras), grid.shape).astype(np.float32)

    def __repr__(self) -> str:
        labels = f", {len(self.names)} named regions" if self.names else ""
        grid = ImageGrid(self.values.shape, self.voxel_size_mm)
        return f"Volume({grid.describe()}, unit {self.unit or 'not stated'}{labels})"


def checksum_of(values: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(values, np.float32).data)


class _Debiased(NamedTuple):
    values: np.ndarray
    belongs_to: int  # the checksum of the image's own values


@dataclass(frozen=True, eq=False, repr=False)
class DynamicImage(Plottable):
    """Activity indexed [frame, z, y, x], with `affine` from voxel (x, y, z) indices to RAS mm.

    Times count from the injection, and corrected values refer to it. `frames`, `unit` and `decay_corrected` are
    None where a file does not state them. `metadata` holds the sidecar's other entries, by their BIDS names. `guide` is
    the learned guide that its reconstruction made, and `fields` the body's motion that was undone, if any.
    """

    values: np.ndarray
    affine: np.ndarray
    frames: Frames | None
    unit: str | None
    decay_corrected: bool | None
    nuclide: Nuclide | None = None
    grid: ImageGrid | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    guide: Volume | None = None
    _debiased: _Debiased | None = None
    fields: Fields | None = None

    def __post_init__(self) -> None:
        _check_affine(self.affine)
        if self.values.ndim != 4:
            raise InputError(f"the image has shape {self.values.shape}; give an array indexed [frame, z, y, x]")
        if self.frames is not None and len(self.frames) != len(self.values):
            raise InputError(
                f"the timing lists {len(self.frames)} frames but the image has {len(self.values)} volumes; "
                "give one entry per volume"
            )

    @property
    def voxel_size_mm(self) -> tuple[float, float, float]:
        return _voxel_size_mm(self.affine)

    @property
    def debiased(self) -> "DynamicImage | None":
        """The frames without the prior's bias, from which regional curves are taken. They are too noisy to look at.

        It is None if the method keeps none, and once `values` have been changed.
        """
        kept = self._debiased
        if kept is None or kept.values.shape != self.values.shape or kept.belongs_to != checksum_of(self.values):
            return None
        record = self.metadata.get("petrecon", {}) | {"is_debiased": True}
        return replace(self, values=kept.values, metadata=self.metadata | {"petrecon": record}, _debiased=None)

    def with_debiased(self, values: np.ndarray) -> "DynamicImage":
        """The image, with these as its `debiased` values."""
        return replace(self, _debiased=_Debiased(values, checksum_of(self.values)))

    def volume(self, frame: int) -> Volume:
        """One frame."""
        return Volume(self.values[frame], self.affine, self.unit, grid=self.grid)

    def __repr__(self) -> str:
        decay = {True: "decay-corrected", False: "not decay-corrected", None: "decay state not stated"}
        untimed = f"{len(self.values)} volume{'s' * (len(self.values) > 1)} without timing"
        return (
            f"DynamicImage({self.frames or untimed}; "
            f"{ImageGrid(self.values.shape[1:], self.voxel_size_mm).describe()}; "
            f"{self.unit or 'unit not stated'}, {decay[self.decay_corrected]})"
        )
