"""A grid long enough for what moves into the scanner."""

import math

import numpy as np

from petrecon.data import Scan
from petrecon.data.beds import has_beds
from petrecon.geometry import ImageGrid

_HEAD_SHARE = 0.7  # of the grid's radius, within which tilts are followed


def padded_grid(scan: Scan, grid: ImageGrid) -> tuple[ImageGrid, slice]:
    """The grid with the planes beyond its ends that some pose brings into view; and where the grid's own planes are."""
    if not scan.acquisitions or has_beds(scan) or grid.shape[0] == 1:
        return grid, slice(None)
    to_image, z_mm, dz = np.linalg.inv(scan.acquisitions.poses)[:, 2], grid.axis_mm(0), grid.voxel_size_mm[0]
    tilt_mm = _HEAD_SHARE * grid.radius_mm * np.hypot(to_image[:, 0], to_image[:, 1])
    low, high = (to_image[:, 2] * z_mm[end] + to_image[:, 3] for end in (0, -1))
    before, after = (
        max(math.ceil(each.max() / dz - 0.2), 0) for each in (z_mm[0] - low + tilt_mm, high + tilt_mm - z_mm[-1])
    )
    return grid.padded(before, after), slice(before, before + grid.shape[0])
