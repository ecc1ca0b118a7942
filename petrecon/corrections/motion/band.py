"""Fitting one image's pose within one band of spatial frequencies. `registration` states the model."""

import math

import numpy as np
from scipy import linalg, ndimage

from petrecon.corrections.motion._spline import sample_spline, spline_of
from petrecon.geometry import ImageGrid
from petrecon.geometry.poses import moments_of, parameter_metric, pose_matrices, pose_parameters
from petrecon.kernels.filters import gaussian_blur

_VARIANCE_CELLS = 1.2  # the FWHM over which squared residuals are averaged, for the weights
MIN_PLANES = 8  # with fewer, only motion within the plane is sought
_BLOCK_CELLS = 2.0  # noise is taken as independent between blocks of this size
_VARIANCE_GAIN = 3.0  # for the noise in the templates and their gradients, which the sandwich estimate leaves out
_LEAST_AGREEMENT = 5.0  # standard errors
_MAX_ANGLE_RAD = 0.6
WIDEST_CELLS = 3.0  # the standard deviation of a pose of which nothing is known


def pose_derivatives(gradient: np.ndarray, offsets_mm: np.ndarray) -> np.ndarray:
    """(6, point): how an image changes as it moves, from its gradient and the offsets from the centre, (3, point)."""
    (gx, gy, gz), (x, y, z) = gradient, offsets_mm
    return np.array([-gx, -gy, -gz, z * gy - y * gz, x * gz - z * gx, y * gx - x * gy])


def _differences(region: np.ndarray, axis: int, size_mm: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For central differences along an axis, one-sided at its ends: the flat indices of the voxels before and after
    each of the region's, and 1 / their distance."""
    at, stride = np.nonzero(region)[axis], math.prod(region.shape[axis + 1 :])
    has_before, has_after, own = at > 0, at < region.shape[axis] - 1, np.flatnonzero(region)
    per_mm = 1 / (size_mm * np.where(has_before & has_after, 2, 1))
    return own - stride * has_before, own + stride * has_after, per_mm.astype(np.float32)


class Band:
    """One band of every image's structure, and its values at the object's points once the image is aligned."""

    def __init__(
        self,
        images: np.ndarray,
        grid: ImageGrid,
        body: np.ndarray,
        counts: np.ndarray,
        cell_mm: float,
        centre: np.ndarray,
    ) -> None:
        self.grid, self.counts, self.cell_mm, self.centre = grid, counts, cell_mm, centre
        self.splines = [spline_of(image) for image in images]
        self.region = ndimage.binary_dilation(body, iterations=1)
        self.points = grid.points_mm(self.region)
        self.inner = ndimage.binary_erosion(self.region, border_value=1)[self.region]
        self._differences = [_differences(self.region, axis, grid.voxel_size_mm[axis]) for axis in (2, 1, 0)]
        self.offsets, self.metric = (
            np.ascontiguousarray((self.points - centre).T, np.float32),
            parameter_metric(moments_of(self.points)),
        )
        cells = np.floor(self.offsets.T / (_BLOCK_CELLS * cell_mm)).astype(int) + 512
        self.blocks = np.unique(cells @ [1, 2**10, 2**20], return_inverse=True)[1]
        self.aligned = np.zeros((len(images), len(self.points)), np.float32)
        self.seen = np.zeros(self.aligned.shape, bool)

    def sample(self, index: int, pose: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """f(T r) at the points, and whether each lay clear of the end planes."""
        margin = 0.4 * self.cell_mm / self.grid.voxel_size_mm[0] if self.grid.shape[0] >= MIN_PLANES / 2 else -0.5
        return sample_spline(
            self.splines[index], np.linalg.solve(self.grid.affine(np.eye(4)), pose), self.points, margin
        )

    def align(self, index: int, pose: np.ndarray) -> None:
        self.aligned[index], self.seen[index] = self.sample(index, pose)

    def _image(self, values: np.ndarray) -> np.ndarray:
        image = np.zeros(self.grid.shape, np.float32)
        image[self.region] = values
        return image

    def _blurred(self, values: np.ndarray, cells: float) -> np.ndarray:
        return gaussian_blur(self._image(values), cells * self.cell_mm, self.grid.voxel_size_mm)[self.region]

    def _templates(self, others: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The mean of some aligned images, a blurred copy and a constant; and where they are known."""
        weights = np.zeros(len(self.counts), np.float32)
        weights[others] = self.counts[others] / self.counts[others].sum()
        mean, known = weights @ self.aligned, (weights @ self.seen > 0.9) & self.inner
        return np.vstack([mean, self._blurred(mean, 1.0), np.ones_like(mean)]), known

    def _derivatives(self, values: np.ndarray) -> np.ndarray:
        image = self._image(values)
        gradient = [(image.take(after) - image.take(before)) * per_mm for before, after, per_mm in self._differences]
        return pose_derivatives(np.array(gradient), self.offsets)

    def likeness(self, index: int, others: list[int], pose: np.ndarray) -> float:
        """The correlation of an image, in a pose, with the mean of some aligned ones."""
        (templates, known), (values, seen) = self._templates(others), self.sample(index, pose)
        if not (known & seen).any():
            return 0.0
        a, b = (each - each.mean() for each in (values[known & seen], templates[0][known & seen]))
        return float(a @ b / max(np.linalg.norm(a) * np.linalg.norm(b), 1e-30))

    def fit(
        self, index: int, others: list[int], pose: np.ndarray, free: list[int], floor_cells: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """One image's pose by Gauss-Newton, from `pose`; and its precision. A fit that fails returns `pose` itself."""
        start, n, (templates, known) = pose, len(free), self._templates(others)
        values, seen = self.sample(index, pose)
        weights, moved_mm, step_mm = (known & seen).astype(np.float32), np.inf, np.inf
        for _ in range(30):
            if moved_mm > 0.1 * self.cell_mm:
                # Weights follow the local misfit: noisy ends, and organs whose contrast has changed, count for less.
                model, moved_mm = _least_squares(templates, values, weights) @ templates, 0.0
                variance = self._blurred(np.square(values - model) * known, _VARIANCE_CELLS)
                variance /= np.maximum(self._blurred(known, _VARIANCE_CELLS), 1e-3)
                weights = (known & seen) / (
                    variance + np.float32(0.5 * np.median(variance) + 1e-3 * variance.mean() + 1e-12)
                )
                # The gradient is the model's, since the image's own is mostly noise.
                design = np.vstack([self._derivatives(model)[free], templates])
                weighted = design * weights
                if not np.isfinite(
                    normal := (weighted @ design.T).astype(float)
                ).all():  # a frame that is all but empty
                    return start, self.metric / (WIDEST_CELLS * self.cell_mm) ** 2
                inverse = _inverse(normal)
            solution, step = inverse @ (weighted @ values), np.zeros(6)
            step[free] = solution[:n]
            step_mm = float(np.sqrt(step @ self.metric @ step))
            pose = pose @ pose_matrices(step * min(1, self.cell_mm / (step_mm + 1e-9)), self.centre)
            if step_mm < 0.5 * floor_cells * self.cell_mm:
                break
            (values, seen), moved_mm = self.sample(index, pose), moved_mm + step_mm
        # The sandwich estimate, from the scatter of the score between blocks, holds for correlated noise and misfit.
        residual = values - solution.astype(np.float32) @ design
        scores = np.array([np.bincount(self.blocks, each) for each in weighted * residual])
        influence, precision = inverse[:n] @ scores, self.metric / (WIDEST_CELLS * self.cell_mm) ** 2
        own = np.ix_(free, free)
        directions = linalg.eigh((weighted[:n] @ design[:n].T).astype(float), self.metric[own])[1]
        # Where the template's gradient is only noise, as around a cylinder's axis, the fit locks on by chance.
        # Along a direction that is really seen, the image's own gradient agrees with it far beyond chance.
        expected = directions.T @ weighted[:n]
        chance = expected * (directions.T @ self._derivatives(residual * known)[free])
        agreement = (expected * (directions.T @ self._derivatives(values)[free])).sum(axis=1)
        noise = np.array([np.bincount(self.blocks, each).std() for each in chance]) * np.sqrt(self.blocks.max() + 1)
        is_seen = agreement > _LEAST_AGREEMENT * noise
        if not is_seen.any() or step_mm > 0.1 * self.cell_mm:
            return start, precision
        along = directions[:, is_seen].T @ self.metric[own]  # from parameters to mm along each direction that is seen
        if not is_seen.all():
            change = pose_parameters(np.linalg.inv(start) @ pose, self.centre)
            change[free] = directions[:, is_seen] @ along @ change[free]
            pose = start @ pose_matrices(change, self.centre)
        if np.abs(pose_parameters(pose)[3:]).max() > _MAX_ANGLE_RAD:
            return start, precision
        floor = np.eye(len(along)) * (floor_cells * self.cell_mm) ** 2 / n
        covariance = _VARIANCE_GAIN * along @ influence @ influence.T @ along.T + floor
        precision[own] += along.T @ np.linalg.solve(covariance, along)
        return pose, precision


def _inverse(normal: np.ndarray) -> np.ndarray:
    """Of a normal matrix whose regressors differ in scale, and may repeat each other."""
    scale = np.outer(*[1 / np.sqrt(np.maximum(np.diag(normal), 1e-30))] * 2)
    return scale * np.linalg.pinv(normal * scale, 1e-5, hermitian=True)


def _least_squares(design: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weighted = design * weights
    return (_inverse((weighted @ design.T).astype(float)) @ (weighted @ values)).astype(np.float32)
