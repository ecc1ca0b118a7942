"""Smooth displacement fields between noisy images whose contrast may differ.

Two images are compared by their edges, with a free local gain, and each place counts by how well they agree there. So
noise and changing contrast weigh little. The field is linear between knots, and is found by Gauss-Newton steps with a
Gaussian prior on its strain: optical flow, with weights.
"""

import itertools
import math

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from petrecon.data.levels import above_mean
from petrecon.geometry import ImageGrid
from petrecon.kernels.compiling import for_each
from petrecon.kernels.filters import gaussian_blur, mix
from petrecon.projection.warp import FieldWarp, Warp, hat_matrix

# Lengths are in resolution cells.
_FINE_CELLS, _BROAD_CELLS, _WINDOW_CELLS, _KNOT_CELLS = 0.6, 3.0, 4.0, 2.0
_USUAL_MM = 50.0  # the prior's standard deviation of a displacement
_MOST_STEPS, _SETTLED_CELLS = 12, 0.02
_FLOOR = 1e-4  # of the variance of the edges, which are those of a root image whose typical value is 1


def flow_for(images: np.ndarray, grid: ImageGrid, cell_mm: float) -> tuple["Flow", list[np.ndarray]]:
    """With the images' edges. Two voxels to a cell are enough for those."""
    lengths_mm = (np.array(grid.shape) - 1) * grid.voxel_size_mm
    n = np.rint(lengths_mm / np.maximum(grid.voxel_size_mm, cell_mm / 2)).astype(int)
    z, y, x = np.where(n > 0, lengths_mm / np.maximum(n, 1), grid.voxel_size_mm).tolist()
    coarser, whole = (
        ImageGrid.from_first_voxel(tuple((n + 1).tolist()), (z, y, x), grid.first_voxel_mm),
        Flow(grid, cell_mm),
    )
    return Flow(coarser, cell_mm), for_each(
        lambda each: Warp(grid, coarser, np.eye(4)).forward(whole.edges(each)), images
    )


class Flow:
    """For images (z, y, x) on `grid`. Fields are (3, z, y, x) on `knots`, in mm along x, y and z."""

    def __init__(self, grid: ImageGrid, cell_mm: float) -> None:
        self.grid, self.cell_mm = grid, cell_mm
        lengths = (np.array(grid.shape) - 1) * grid.voxel_size_mm
        n = np.ceil(lengths / (_KNOT_CELLS * cell_mm)).astype(int)
        z, y, x = np.where(n > 0, lengths / np.maximum(n, 1), _KNOT_CELLS * cell_mm).tolist()
        self.knots = ImageGrid.from_first_voxel(tuple((n + 1).tolist()), (z, y, x), grid.first_voxel_mm)
        self._hats = [hat_matrix(grid.axis_mm(axis), self.knots.axis_mm(axis)).T for axis in range(3)]
        self._axes = [axis for axis in range(3) if grid.shape[axis] > 1]
        self._voxels_per_cell = math.prod(max(cell_mm / grid.voxel_size_mm[axis], 1) for axis in self._axes)
        self._trusted = np.ones((grid.shape[0], 1, 1), np.float32)
        self._trusted[[0, -1]] = grid.shape[0] < 5  # a scanner's end planes have few counts, and nothing beyond them

    def zero(self) -> np.ndarray:
        return np.zeros((3, *self.knots.shape), np.float32)

    def blurred(self, image: np.ndarray, cells: float = _WINDOW_CELLS) -> np.ndarray:
        return gaussian_blur(np.asarray(image, np.float32), cells * self.cell_mm, self.grid.voxel_size_mm)

    def edges(self, image: np.ndarray) -> np.ndarray:
        """The root evens out the noise, and lets dim organs count."""
        smooth = np.maximum(self.blurred(image, _FINE_CELLS), 0)
        root = np.sqrt(smooth / np.float32(smooth[above_mean(smooth)].mean() + 1e-30))
        return root - self.blurred(root, _BROAD_CELLS)

    def aligned(self, image: np.ndarray, field: np.ndarray) -> np.ndarray:
        """An image of tissue that was displaced by `field`, moved back."""
        return FieldWarp(self.grid, self.grid, field, self.knots).forward(image) if field.any() else image

    def residual(self, reference: np.ndarray, image: np.ndarray) -> np.ndarray:
        """Of two images of edges, once the reference has the other's local contrast."""
        gain = self.blurred(reference * image) / (self.blurred(reference * reference) + np.float32(_FLOOR))
        return (image - np.maximum(gain, 0) * reference) * self._trusted

    def on_knots(self, image: np.ndarray) -> np.ndarray:
        for axis, hats in enumerate(self._hats):
            image = mix(hats, image, axis)
        return image

    def equations(self, reference: np.ndarray, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each knot's precision, (3, 3, z, y, x), and the gradient of half of χ², (3, z, y, x), for moving `image`."""
        residual = self.residual(reference, image)
        weights = self._trusted / (self.blurred(residual**2) + np.float32(_FLOOR)) / np.float32(self._voxels_per_cell)
        slopes = {2 - a: np.gradient(image - residual / 2, self.grid.voxel_size_mm[a], axis=a) for a in self._axes}
        precision, gradient = np.zeros((3, 3, *self.knots.shape), np.float32), self.zero()
        for i, j in itertools.combinations_with_replacement(slopes, 2):
            precision[i, j] = precision[j, i] = self.on_knots(weights * slopes[i] * slopes[j])
        for i, slope in slopes.items():
            gradient[i] = self.on_knots(weights * slope * residual)
        return precision, gradient

    def _prior(self, field: np.ndarray, strain: float, swelling: float) -> np.ndarray:
        """The gradient of half of Σ |∇v|² / strain² + (∇·v)² / swelling² + |v|² / usual²."""
        out, sizes = field / _USUAL_MM**2, self.knots.voxel_size_mm
        divergence = np.zeros(self.knots.shape, np.float32)
        for a in self._axes:
            slopes = np.diff(field, axis=a + 1, append=np.take(field, [-1], a + 1)) / sizes[a]
            out -= np.diff(slopes, axis=a + 1, prepend=0) / (sizes[a] * strain**2)
            divergence += slopes[2 - a]
        for a in self._axes:
            inner = np.take(divergence, range(divergence.shape[a] - 1), a)
            out[2 - a] -= np.diff(inner, axis=a, prepend=0, append=0) / (sizes[a] * swelling**2)
        return out

    def fitted(
        self,
        edges: list[np.ndarray],
        amplitudes: np.ndarray,
        strain: float,
        swelling: float,
        start: np.ndarray | None = None,
    ) -> np.ndarray:
        """The field v such that `edges[g]` shows tissue displaced by amplitudes[g] v. Each is compared with the mean of
        the others. `strain` and `swelling` are the prior's standard deviations of v's slopes and of its divergence."""
        field, n = self.zero() if start is None else start.copy(), len(edges)
        for _ in range(_MOST_STEPS):
            aligned = [
                self.aligned(image, np.float32(amplitude) * field) for image, amplitude in zip(edges, amplitudes)
            ]
            total, levers = sum(aligned), amplitudes - amplitudes.mean()
            precision, gradient = np.zeros((3, *field.shape), np.float32), self._prior(field, strain, swelling)
            pairs = [((total - image) / (n - 1), image) for image in aligned]
            for own, lever in zip(for_each(lambda pair: self.equations(*pair), pairs), levers.tolist()):
                precision += own[0] * lever**2 * n / (n - 1)
                gradient += own[1] * lever

            def curvature(step: np.ndarray, precision: np.ndarray = precision) -> np.ndarray:
                step = step.reshape(precision.shape[1:])
                return ((precision * step).sum(axis=1) + self._prior(step, strain, swelling)).ravel()

            step = cg(LinearOperator((field.size,) * 2, curvature, dtype=np.float32), -gradient.ravel(), rtol=0.01)[0]
            field += step.reshape(field.shape).clip(-self.cell_mm, self.cell_mm)
            if np.abs(step).max() * np.ptp(amplitudes) < _SETTLED_CELLS * self.cell_mm:
                break
        return field

    def misfits(self, first: np.ndarray, second: np.ndarray, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The squared residual between two images of edges as they are, and once their two `fields` are undone.

        Interpolation smooths noise away. So in both cases each image is moved as far: apart by turns, or together.
        """
        half = (fields[1] - fields[0]) / 2
        before = self.residual(self.aligned(first, half), self.aligned(second, half))
        return before**2, self.residual(self.aligned(first, -half), self.aligned(second, half)) ** 2

    def evidence(self, pairs: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> float:
        """How much better the fields make these pairs agree, in standard errors. Knots are taken as independent."""
        gains = sum(self.on_knots(np.subtract(*self.misfits(*pair))) for pair in pairs)
        return float(np.sum(gains) / np.sqrt(np.sum(np.square(gains)) + 1e-30))
