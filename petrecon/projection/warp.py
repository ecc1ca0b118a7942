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
        out = np.empty(self.output_shape, np.float32) if out is None else out
        arguments = np.ascontiguousarray(x, np.float32), self._to_source, out
        in_runs(_interpolate, out.shape[0] * out.shape[1], _COST * out.size, *arguments)
        return out

    def adjoint(self, y: np.ndarray, add_to: np.ndarray | None = None) -> np.ndarray:
        out = np.zeros(self.input_shape, np.float32) if add_to is None else add_to
        in_runs(_spread, len(out), _COST * y.size, np.ascontiguousarray(y, np.float32), self._to_source, out)
        return out


@kernel(inline=True, allocates=False)
def _between(position: np.float32, n: int) -> tuple:
    """The two samples around a position and their weights, of which those outside 0 to n - 1 are 0."""
    below = int(position + np.float32(2)) - 2
    above = position - np.float32(below)
    low = np.float32(1) - above if 0 <= below < n else np.float32(0)
    high = above if -1 <= below < n - 1 else np.float32(0)
    return np.uint64(min(max(below, 0), n - 1)), np.uint64(min(max(below + 1, 0), n - 1)), low, high


@kernel(inline=True, allocates=False)
def _row_start(matrix: np.ndarray, axis: int, z: int, y: int) -> np.float32:
    return np.float32(matrix[axis, 1] * y + matrix[axis, 2] * z + matrix[axis, 3])


@kernel(allocates=False)
def _interpolate(first: int, end: int, image: np.ndarray, matrix: np.ndarray, out: np.ndarray) -> None:
    nz, ny, nx = image.shape
    dx, dy, dz = np.float32(matrix[0, 0]), np.float32(matrix[1, 0]), np.float32(matrix[2, 0])
    for row in range(first, end):
        z, y = row // out.shape[1], row % out.shape[1]
        sx, sy, sz = _row_start(matrix, 0, z, y), _row_start(matrix, 1, z, y), _row_start(matrix, 2, z, y)
        for x in range(out.shape[2]):
            step = np.float32(x)
            x0, x1, wx0, wx1 = _between(sx + dx * step, nx)
            y0, y1, wy0, wy1 = _between(sy + dy * step, ny)
            z0, z1, wz0, wz1 = _between(min(max(sz + dz * step, np.float32(0)), np.float32(nz - 1)), nz)
            lower = wy0 * (wx0 * image[z0, y0, x0] + wx1 * image[z0, y0, x1])
            lower += wy1 * (wx0 * image[z0, y1, x0] + wx1 * image[z0, y1, x1])
            upper = wy0 * (wx0 * image[z1, y0, x0] + wx1 * image[z1, y0, x1])
            upper += wy1 * (wx0 * image[z1, y1, x0] + wx1 * image[z1, y1, x1])
            out[z, y, x] = wz0 * lower + wz1 * upper


@kernel(allocates=False)
def _spread(start: int, stop: int, values: np.ndarray, matrix: np.ndarray, out: np.ndarray) -> None:
    """Into a range of the planes of `out`. The rows of `values` that do not reach them are skipped."""
    nz, ny, nx = out.shape
    dx, dy, dz = np.float32(matrix[0, 0]), np.float32(matrix[1, 0]), np.float32(matrix[2, 0])
    first, last = np.uint64(start), np.uint64(stop)
    for row in range(values.shape[0] * values.shape[1]):
        z, y = row // values.shape[1], row % values.shape[1]
        sx, sy, sz = _row_start(matrix, 0, z, y), _row_start(matrix, 1, z, y), _row_start(matrix, 2, z, y)
        ez = sz + dz * values.shape[2]
        if (first > 0 and max(sz, ez) < first - 1.0) or (last < nz and min(sz, ez) > last):
            continue
        for x in range(values.shape[2]):
            value, step = values[z, y, x], np.float32(x)
            if value == 0:
                continue
            x0, x1, wx0, wx1 = _between(sx + dx * step, nx)
            y0, y1, wy0, wy1 = _between(sy + dy * step, ny)
            z0, z1, wz0, wz1 = _between(min(max(sz + dz * step, np.float32(0)), np.float32(nz - 1)), nz)
            for plane, weighted in ((z0, wz0 * value), (z1, wz1 * value)):
                if first <= plane < last:
                    out[plane, y0, x0] += weighted * wy0 * wx0
                    out[plane, y0, x1] += weighted * wy0 * wx1
                    out[plane, y1, x0] += weighted * wy1 * wx0
                    out[plane, y1, x1] += weighted * wy1 * wx1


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

    def forward(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = np.empty(self.output_shape, np.float32) if out is None else out
        in_runs(
            _along_field, len(out), _COST * out.size, np.require(x, np.float32, ("C", "W")), self._places, out, False
        )
        return out

    def adjoint(self, y: np.ndarray, add_to: np.ndarray | None = None) -> np.ndarray:
        out = np.zeros(self.input_shape, np.float32) if add_to is None else add_to
        in_runs(_along_field, len(out), _COST * y.size, out, self._places, np.require(y, np.float32, ("C", "W")), True)
        return out


def hat_matrix(places: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """(place, sample): linear interpolation, which holds the end samples beyond them."""
    return np.array([np.interp(places, samples, row) for row in np.eye(len(samples))], np.float32).T


@kernel()
def _along_field(first: int, end: int, image: np.ndarray, places: np.ndarray, moved: np.ndarray, back: bool) -> None:
    """Fill planes `first` to `end` of `moved` from `image`; or, going `back`, add to those planes of `image`."""
    nz, ny, nx = image.shape
    row, half = np.empty_like(places[0, 0]), np.float32(0.5)
    for z in range(0 if back else first, len(moved) if back else end):
        for y in range(moved.shape[1]):
            below, above = places[z // 2], places[(z + 1) // 2]
            for axis in range(3):
                for k in range(row.shape[1]):
                    total = below[y // 2, axis, k] + below[(y + 1) // 2, axis, k]
                    row[axis, k] = (total + above[y // 2, axis, k] + above[(y + 1) // 2, axis, k]) * half * half
            if back and ((first > 0 and row[0].max() < first - 1) or (end < nz and row[0].min() > end)):
                continue
            for x in range(moved.shape[2]):
                a, b = x // 2, (x + 1) // 2
                x0, x1, wx0, wx1 = _between((row[2, a] + row[2, b]) * half, nx)
                y0, y1, wy0, wy1 = _between((row[1, a] + row[1, b]) * half, ny)
                z0, z1, wz0, wz1 = _between(min(max((row[0, a] + row[0, b]) * half, half * 0), np.float32(nz - 1)), nz)
                value = np.float32(0)
                for plane, weight in ((z0, wz0), (z1, wz1)):
                    if not back:
                        value += weight * wy0 * (wx0 * image[plane, y0, x0] + wx1 * image[plane, y0, x1])
                        value += weight * wy1 * (wx0 * image[plane, y1, x0] + wx1 * image[plane, y1, x1])
                    elif np.uint64(first) <= plane < np.uint64(end):
                        weighted = weight * moved[z, y, x]
                        image[plane, y0, x0] += weighted * wy0 * wx0
                        image[plane, y0, x1] += weighted * wy0 * wx1
                        image[plane, y1, x0] += weighted * wy1 * wx0
                        image[plane, y1, x1] += weighted * wy1 * wx1
                if not back:
                    moved[z, y, x] = value
