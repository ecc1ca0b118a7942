"""Moving an image from one grid to another, rigidly or along a field, and the exact transpose."""

import numpy as np

from petrecon.geometry import ImageGrid
from petrecon.kernels.compiling import in_runs, kernel
from petrecon.kernels.filters import mix
from petrecon.proximal.protocols import Operator

_COST = 16  # of a voxel, in values that are only copied


class Warp(Operator):
    """M, with (M x)(r) = x(pose⁻¹ r), by trilinear interpolation: (z, y, x) on `source` to (z, y, x) on `target`.

    `pose` is a 4 x 4 map in scanner (x, y, z) mm. The image is 0 beyond its sides. Beyond its ends it goes on as its
    end planes, as a patient does.
    """

    def __init__(self, source: ImageGrid, target: ImageGrid, pose: np.ndarray) -> None:
        self.input_shape, self.output_shape = source.shape, target.shape
        to_source = np.linalg.solve(pose @ source.affine(np.eye(4)), target.affine(np.eye(4)))
        self._to_source = np.round(to_source[:3], 9)  # voxel (x, y, z, 1) to voxel (x, y, z)
        self._places = np.empty((0, 0, 3, 0), np.float32)  # a field's, which then stand in for that matrix

    @property
    def places(self) -> np.ndarray:
        """(3, z, y, x): the source voxel (z, y, x) of every second target voxel, to a little beyond the last."""
        voxels = 2 * np.indices([n // 2 + 2 for n in self.output_shape])
        return np.tensordot(self._to_source[::-1, 2::-1], voxels, 1) + self._to_source[::-1, 3, None, None, None]

    def blur_variances(self) -> np.ndarray:
        """The variance that interpolation adds along (z, y, x), in squared source voxels: the mean of f (1 - f), where
        f is the fraction of the way between two samples. It is 0 for a move by whole voxels, and 1/6 for a turn."""
        voxels = np.random.default_rng(0).integers(self.output_shape[::-1], size=(512, 3))
        fractions = (voxels @ self._to_source[:, :3].T + self._to_source[:, 3]) % 1
        return (fractions * (1 - fractions)).mean(axis=0)[::-1]

    def forward(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Of one image, or of a stack of them, which is faster than one by one. `out` must be contiguous."""
        out = np.empty((*x.shape[:-3], *self.output_shape), np.float32) if out is None else out
        images, moved = _stack(x), out.reshape(-1, *self.output_shape)
        in_runs(_interpolate, moved.shape[1], _COST * out.size, self._to_source, self._places, images, moved)
        return out

    def adjoint(self, y: np.ndarray, add_to: np.ndarray | None = None) -> np.ndarray:
        out = np.zeros((*y.shape[:-3], *self.input_shape), np.float32) if add_to is None else add_to
        images, moved = out.reshape(-1, *self.input_shape), _stack(y)
        in_runs(_spread, images.shape[1], _COST * y.size, self._to_source, self._places, images, moved)
        return out


def _stack(images: np.ndarray) -> np.ndarray:
    return np.require(images, np.float32, ("C", "W")).reshape(-1, *images.shape[-3:])


class FieldWarp(Warp):
    """M, with (M x)(r) = x(r + u(r)). The field u is (3, z, y, x) on `grid`, in mm along x, y and z.

    It is kept at every second voxel of the target, and goes on beyond its grid as at its border.
    """

    def __init__(self, source: ImageGrid, target: ImageGrid, field: np.ndarray, grid: ImageGrid) -> None:
        super().__init__(source, target, np.eye(4))
        origins = []
        for axis in range(3):
            knots_mm = target.axis_mm(axis)[0] + 2 * target.voxel_size_mm[axis] * np.arange(target.shape[axis] // 2 + 2)
            field = mix(hat_matrix(knots_mm, grid.axis_mm(axis)), np.asarray(field, np.float32), axis + 1)
            origins.append((knots_mm - source.axis_mm(axis)[0]) / source.voxel_size_mm[axis])
        places = field[::-1] / np.reshape(source.voxel_size_mm, (3, 1, 1, 1)) + np.meshgrid(*origins, indexing="ij")
        self._places = np.ascontiguousarray(np.moveaxis(places, 0, 2), np.float32)  # (z, y, axis, x), in source voxels

    @property
    def places(self) -> np.ndarray:
        return np.moveaxis(self._places, 2, 0)

    def blur_variances(self) -> np.ndarray:
        fractions = np.round(self._places[::2, ::2, :, ::2], 4) % 1
        return (fractions * (1 - fractions)).mean(axis=(0, 1, 3))


def hat_matrix(places: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """(place, sample): linear interpolation, which holds the end samples beyond them."""
    return np.array([np.interp(places, samples, row) for row in np.eye(len(samples))], np.float32).T


@kernel(inline=True, allocates=False)
def _row_places(matrix: np.ndarray, places: np.ndarray, z: int, y: int, out: np.ndarray) -> None:
    """`out`, (axis, x), gets the source voxels (z, y, x) of one row of the target. Its length is even."""
    for axis in range(3):
        row = out[axis]
        if not places.size:
            own = matrix[2 - axis]
            start, step = np.float32(own[1] * y + own[2] * z + own[3]), np.float32(own[0])
            for x in range(len(row)):
                row[x] = start + step * np.float32(np.int32(x))
            continue
        a, b = places[z // 2, y // 2, axis], places[z // 2, (y + 1) // 2, axis]
        c, d = places[(z + 1) // 2, y // 2, axis], places[(z + 1) // 2, (y + 1) // 2, axis]
        for k in range(len(row) // 2):
            left, right = (a[k] + b[k]) + (c[k] + d[k]), (a[k + 1] + b[k + 1]) + (c[k + 1] + d[k + 1])
            row[2 * k], row[2 * k + 1] = left * np.float32(0.25), (left + right) * np.float32(0.125)


@kernel(inline=True, allocates=False)
def _neighbours(row: np.ndarray, shape: tuple, weights: np.ndarray, corners: np.ndarray) -> None:
    """For places `row`, (axis, x): the flat index of the first of the 8 voxels around each, and the `weights`,
    (axis, 2, x), of the lower and the upper ones. The voxels lie in the image, so beyond it their weights are 0."""
    zero, one = np.float32(0), np.float32(1)
    for x in range(row.shape[1]):
        row[0, x], corners[x] = min(max(row[0, x], zero), np.float32(shape[0] - 1)), 0
    for axis in range(3):
        n, own, low, high = np.int32(shape[axis]), row[axis], weights[axis, 0], weights[axis, 1]
        last, has_upper = np.float32(max(shape[axis] - 2, 0)), np.float32(n > 1)
        for x in range(len(own)):
            below = min(np.floor(own[x]), last) if own[x] > zero else zero  # even NaN must give a voxel of the image
            low[x] = max(one - abs(own[x] - below), zero)
            high[x] = max(one - abs(own[x] - below - one), zero) * has_upper
            corners[x] = corners[x] * n + np.int32(below)


@kernel(inline=True, allocates=False)
def _steps(shape: tuple) -> tuple:
    """From a flat index to that of the next voxel along z, y and x; 0 along an axis that has only one."""
    nz, ny, nx = shape
    return np.uint64(ny * nx * (nz > 1)), np.uint64(nx * (ny > 1)), np.uint64(nx > 1)


@kernel()
def _interpolate(
    first: int, end: int, matrix: np.ndarray, places: np.ndarray, images: np.ndarray, moved: np.ndarray
) -> None:
    """Fill a range of the planes of `moved`, (image, z, y, x)."""
    shape, nx = images.shape[1:], moved.shape[3]
    n, (dz, dy, dx) = nx + nx % 2, _steps(shape)
    row, w, corners = np.empty((3, n), np.float32), np.empty((3, 2, n), np.float32), np.empty(n, np.uint32)
    for z in range(first, end):
        for y in range(moved.shape[2]):
            _row_places(matrix, places, z, y, row)
            _neighbours(row, shape, w, corners)
            for k in range(len(images)):
                image, out = images[k].reshape(-1), moved[k, z, y]
                for x in range(nx):
                    i, left, right = np.uint64(corners[x]), w[2, 0, x], w[2, 1, x]
                    j = i + dz
                    lower = w[1, 0, x] * (left * image[i] + right * image[i + dx])
                    lower += w[1, 1, x] * (left * image[i + dy] + right * image[i + dy + dx])
                    upper = w[1, 0, x] * (left * image[j] + right * image[j + dx])
                    upper += w[1, 1, x] * (left * image[j + dy] + right * image[j + dy + dx])
                    out[x] = w[0, 0, x] * lower + w[0, 1, x] * upper


@kernel()
def _spread(
    first: int, end: int, matrix: np.ndarray, places: np.ndarray, images: np.ndarray, moved: np.ndarray
) -> None:
    """Add to a range of the planes of `images`. The rows of `moved` that do not reach them are skipped."""
    shape, nx = images.shape[1:], moved.shape[3]
    n, (dz, dy, dx) = nx + nx % 2, _steps(shape)
    row, w, corners = np.empty((3, n), np.float32), np.empty((3, 2, n), np.float32), np.empty(n, np.uint32)
    start, stop = np.uint64(first * shape[1] * shape[2]), np.uint64(end * shape[1] * shape[2])
    for z in range(moved.shape[1]):
        for y in range(moved.shape[2]):
            _row_places(matrix, places, z, y, row)
            if (first > 0 and row[0].max() < first - 1) or (end < shape[0] and row[0].min() > end):
                continue
            _neighbours(row, shape, w, corners)
            for k in range(len(images)):
                image, values = images[k].reshape(-1), moved[k, z, y]
                for x in range(nx):
                    if values[x] == 0:
                        continue
                    left, right, i = values[x] * w[2, 0, x], values[x] * w[2, 1, x], np.uint64(corners[x])
                    for upper in range(2):
                        if start <= i < stop:
                            near, far = w[0, upper, x] * w[1, 0, x], w[0, upper, x] * w[1, 1, x]
                            image[i] += near * left
                            image[i + dx] += near * right
                            image[i + dy] += far * left
                            image[i + dy + dx] += far * right
                        i += dz
