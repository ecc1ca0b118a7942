"""The network's units: cubic pixels of a fixed part of a resolution element, and a few numbers about the scan."""

import numpy as np
from scipy import ndimage

from petrecon.geometry import ImageGrid
from petrecon.kernels.filters import FWHM_PER_SIGMA, gaussian_blur, gaussian_matrix, per_frame
from petrecon.reconstruction.pilot.whitening import Whitening

# The weights were trained with these.
PIXELS_PER_CELL = 6
SECOND_UNIT = 4  # noise standard deviations


def _interpolation(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """(target, source): cubic splines between evenly spaced positions, going on as the ends."""
    index = np.arange(len(source))
    at = np.meshgrid(np.interp(target, source, index), index, indexing="ij")
    return ndimage.map_coordinates(np.eye(len(source)), at, mode="nearest")


def _along_axes(matrices: list[np.ndarray], images: np.ndarray) -> np.ndarray:
    """(component, z, y, x), multiplied by one matrix along each axis of space."""
    along_z, along_y, along_x = (each.astype(np.float32) for each in matrices)
    return np.stack([np.tensordot(along_z, along_y @ each @ along_x.T, 1) for each in images])


def typical_value(component: np.ndarray, whitening: Whitening) -> float:
    """Of a whitened image, (z, y, x), in the object. That is its signal over its noise."""
    inside = whitening.inside
    return max(float(component[inside].sum() / whitening.relative_activity[inside].sum()), 1e-3)


def leading_pair(components: np.ndarray) -> np.ndarray:
    """(2, z, y, x). A static scan's second component is 0."""
    return components[:2] if len(components) > 1 else np.stack([components[0], np.zeros_like(components[0])])


def pair_units(pair: np.ndarray, whitening: Whitening) -> np.ndarray:
    """(2, 1, 1, 1): the first component's typical value, and a fixed multiple of the noise for the second.

    A component's sign is arbitrary. The second's unit has that of its skew, so that vessels and other peaks point up.
    """
    skew = np.sum(pair[1][whitening.inside].astype(float) ** 3)
    return per_frame(np.array([typical_value(pair[0], whitening), np.copysign(SECOND_UNIT, skew)]))


class GuidePixels:
    """The box around the object, with an even number of pixels along each axis that has more than one voxel.

    `sensitivity` is (z, y, x). Counts fall off towards the scanner's ends, so the noise is stated plane by plane.
    """

    def __init__(self, grid: ImageGrid, whitening: Whitening, sensitivity: np.ndarray) -> None:
        inside, cell_mm, pixel_mm = whitening.inside, whitening.cell_mm, whitening.cell_mm / PIXELS_PER_CELL
        self._grid, self._whitening = grid, whitening
        self._to_pixels, self._to_grid = [], []
        for axis, voxel_mm in enumerate(grid.voxel_size_mm):
            own = grid.axis_mm(axis)
            first, last = own[inside.any(axis=tuple({0, 1, 2} - {axis}))][[0, -1]]
            low, high = max(first - cell_mm, own[0]), min(last + cell_mm, own[-1])
            n = 2 * int((high - low) / pixel_mm / 2 + 1.5) if len(own) > 1 else 1
            pixels = (low + high) / 2 + pixel_mm * (np.arange(n) - (n - 1) / 2)
            # Voxels much smaller than the pixels are averaged first.
            fwhm = np.sqrt(max((pixel_mm / voxel_mm) ** 2 - 1.5**2, 0))
            self._to_pixels.append(_interpolation(own, pixels) @ gaussian_matrix(fwhm / FWHM_PER_SIGMA, len(own)))
            self._to_grid.append(_interpolation(pixels, own) * ((own >= low) & (own <= high))[:, None])
        by_plane = (sensitivity * inside).sum(axis=(1, 2)) / np.maximum(inside.sum(axis=(1, 2)), 1)
        by_plane = gaussian_matrix(cell_mm / 2 / grid.voxel_size_mm[0], len(by_plane)) @ by_plane
        self._exposure = np.maximum(self._to_pixels[0] @ by_plane / sensitivity[inside].mean(), 0)

    def from_grid(self, images: np.ndarray) -> np.ndarray:
        return _along_axes(self._to_pixels, images)

    def on_grid(self, images: np.ndarray) -> np.ndarray:
        """They are 0 outside the box."""
        return _along_axes(self._to_grid, images)

    def near_object(self) -> np.ndarray:
        """(z, y, x): the pixels in the object, or up to about a resolution element from it."""
        inside = self._whitening.inside.astype(np.float32)
        spread = gaussian_blur(inside, self._whitening.cell_mm, self._grid.voxel_size_mm)
        return self.from_grid(spread[None])[0] > 0.02

    def facts(self, level: float, strength: float) -> np.ndarray:
        """(z, fact), each scaled to about ±1 and kept within the range of the training.

        They are ln of the plane's signal over its noise; the PSF's width and ln of the voxel's width and depth, in
        resolution elements; ln of that element's size; and ln of the prior's strength. `level` is the first
        component's typical value.
        """
        cell_mm, (depth_mm, _, width_mm) = self._whitening.cell_mm, self._grid.voxel_size_mm
        signal = np.log(np.clip(level * np.sqrt(self._exposure), 3, 300) / 35)
        sizes = 3 * np.log([4 * width_mm / cell_mm, 4 * depth_mm / cell_mm, cell_mm / 11])
        sizes[1] *= self._grid.shape[0] > 1
        others = [4 * self._whitening.blur_cells - 1.8, *sizes, 1.5 * np.log(strength / 0.7)]
        return np.array([[each, *np.clip(others, -1.5, 1.5)] for each in signal], np.float32)
