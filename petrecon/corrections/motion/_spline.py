"""Sampling a cubic B-spline. It gives what scipy's `map_coordinates` does within the image, several times faster."""

import numpy as np
from scipy import ndimage

from petrecon.kernels.compiling import kernel, on_threads, slices_for_threads
from petrecon.kernels.simd import lane_sum, load, splat


@kernel(inline=True, allocates=False)
def _taps(position: float, n: int) -> tuple:
    """The four coefficients around a position, mirrored at the ends, and their weights."""
    position = min(position, n - 1.0) if position > 0 else 0.0  # even NaN must give coefficients that exist
    i = int(position)
    t = np.float32(position - i)
    s, sixth = np.float32(1) - t, np.float32(1 / 6)
    first, last = sixth * s * s * s, sixth * t * t * t
    second = np.float32(2 / 3) - t * t + np.float32(3) * last
    top = n - 1
    index = (min(abs(i - 1), top), i, max(top - abs(top - i - 1), 0), max(top - abs(top - i - 2), 0))
    return index, (first, second, np.float32(1) - first - second - last, last)


def spline_of(image: np.ndarray) -> np.ndarray:
    """Its coefficients, with a mirrored border along x that puts every row's four side by side."""
    coefficients = ndimage.spline_filter(image, output=np.float32, mode="mirror")
    return np.pad(coefficients, ((0, 0), (0, 0), (1, 2)), "reflect")


def sample_spline(spline: np.ndarray, matrix: np.ndarray, points: np.ndarray, margin: float) -> tuple:
    """The values at the voxel positions `matrix` @ (x, y, z, 1) of points (n, 3); and which lie within the image.

    Those nearer to an end plane than `margin` voxels count as outside.
    """
    values, within = np.empty(len(points), np.float32), np.empty(len(points), np.bool_)

    def work(own: slice) -> None:
        _sample(spline, matrix, points[own], margin, np.empty(4, np.float32), values[own], within[own])

    on_threads(work, slices_for_threads(len(points)))
    return values, within


@kernel(allocates=False)
def _sample(
    padded: np.ndarray,
    matrix: np.ndarray,
    points: np.ndarray,
    margin: float,
    along_x: np.ndarray,
    values: np.ndarray,
    within: np.ndarray,
) -> None:
    nz, ny, width = padded.shape
    nx = width - 3
    for p in range(len(points)):
        a, b, c = points[p, 0], points[p, 1], points[p, 2]
        x = matrix[0, 0] * a + matrix[0, 1] * b + matrix[0, 2] * c + matrix[0, 3]
        y = matrix[1, 0] * a + matrix[1, 1] * b + matrix[1, 2] * c + matrix[1, 3]
        z = matrix[2, 0] * a + matrix[2, 1] * b + matrix[2, 2] * c + matrix[2, 3]
        within[p] = -0.5 <= x <= nx - 0.5 and -0.5 <= y <= ny - 0.5 and margin <= z <= nz - 1 - margin
        (ix, wx), (iy, wy), (iz, wz) = _taps(x, nx), _taps(y, ny), _taps(z, nz)
        along_x[0], along_x[1], along_x[2], along_x[3] = wx
        total = splat(0, 4)
        for k in range(4):
            plane = splat(0, 4)
            for j in range(4):
                plane = plane + splat(wy[j], 4) * load(padded, (iz[k] * ny + iy[j]) * width + ix[1], 4)
            total = total + splat(wz[k], 4) * plane
        values[p] = lane_sum(total * load(along_x, 0, 4))
