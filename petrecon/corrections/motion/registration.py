"""The pose of each image of a series, while its contrast changes.

An image f is fitted to the mean m of the images that are aligned already, and to a blurred copy of that:

    f(T r) ≈ β₀ m(r) + β₁ (G m)(r) + β₂

The rigid map T is the pose. Coarse structure finds large moves, but whole regions that brighten or fade bias it by
millimetres. So the last fits see only a band of fine structure, whose edges stay where they are, and weigh each place
by how well it fits. Lengths are in cells, the resolution element, so that one set of numbers serves mouse and man.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from petrecon._filters import gaussian_blur
from petrecon.corrections.motion._spline import sample_spline
from petrecon.geometry import ImageGrid
from petrecon.geometry.poses import moments_of, parameter_metric, pose_matrices, pose_parameters

SAMPLES_PER_CELL = 3
_COARSE_CELLS = 0.8  # the FWHM of the Gaussian that leaves the coarse structure;
_FINE_CELLS = 0.3  # the fine band is the difference between this one and that
_VARIANCE_CELLS = 1.2  # the FWHM over which squared residuals are averaged, for the weights
_OBJECT_LEVEL = 0.2  # of the typical value
_MIN_COUNTS_PER_CELL = 5
_MIN_PLANES = 8  # with fewer, only motion within the plane is sought
_BLOCK_CELLS = 2.0  # noise is taken as independent between blocks of this size
_VARIANCE_GAIN = 3.0  # for the noise in the templates and their gradients, which the sandwich estimate leaves out
_LEAST_MATCH = 6.0  # standard errors
_MAX_ANGLE_RAD = 0.6
_FLOOR_CELLS = 0.015  # the error that changes of contrast leave, however many the counts
_WIDEST_CELLS = 10.0  # the standard deviation of a pose of which nothing is known


@dataclass(frozen=True)
class Estimates:
    """Poses of the images relative to one of them, about the object's centre, in the grid's (x, y, z) mm.

    `parameters` are (image, 6) and `precisions` (image, 6, 6). Only the `free` parameters were fitted.
    `moments` are those of the object's points. `images` are those that were fitted, on `grid`.
    """

    parameters: np.ndarray
    precisions: np.ndarray
    moments: np.ndarray
    free: list[int]
    images: np.ndarray
    grid: ImageGrid
    matter: np.ndarray | None

    @property
    def centre_mm(self) -> np.ndarray:
        return self.moments[:3, 3]

    def error_mm(self, covariances: np.ndarray) -> np.ndarray:
        """The RMS error over the object that parameters' covariances amount to."""
        is_free = np.isin(np.arange(6), self.free)
        return np.sqrt(
            np.einsum("ij,...ji->...", parameter_metric(self.moments) * np.outer(is_free, is_free), covariances)
        )


def object_mask(image: np.ndarray, level: float = _OBJECT_LEVEL, matter: np.ndarray | None = None) -> np.ndarray:
    """Where a smooth image is above a share of its typical value, with the holes in each plane filled.

    The typical value is a median, so that a hot organ does not become the object. It is taken over `matter`, where a
    μ-map shows some, unless most of that is cold.
    """
    typical = 0.0
    for _ in range(3):
        above = image[image > (_OBJECT_LEVEL * typical or 0.5 * image.mean())]
        typical = float(np.median(above)) if len(above) else 0.0
    if matter is not None and matter.any() and not matter.all():
        in_matter, in_air = np.median(image[matter]), np.percentile(image[~matter], 80)
        typical = min(typical, 2 * in_matter) if level * in_matter > in_air else typical
    mask = image > level * typical
    return np.array([ndimage.binary_fill_holes(plane) for plane in mask])


def free_parameters(grid: ImageGrid) -> list[int]:
    return [0, 1, 2, 3, 4, 5] if grid.shape[0] >= _MIN_PLANES else [0, 1, 5]


def pose_derivatives(gradient: np.ndarray, offsets_mm: np.ndarray) -> np.ndarray:
    """(6, point): how an image changes as it moves, from its gradient and the offsets from the centre, (3, point)."""
    return -np.concatenate([gradient, np.cross(offsets_mm, gradient, axis=0)])


class _Band:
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
        self.grid, self.counts, self.cell_mm, self.centre, self.splines = grid, counts, cell_mm, centre, images
        for image in self.splines:
            image[...] = ndimage.spline_filter(image, output=np.float32, mode="mirror")
        self.region = ndimage.binary_dilation(body, iterations=1)
        self.points, self.inner = (
            grid.points_mm(self.region),
            ndimage.binary_erosion(self.region, border_value=1)[self.region],
        )
        self.offsets, self.metric = (
            (self.points - centre).T.astype(np.float32),
            parameter_metric(moments_of(self.points)),
        )
        cells = np.floor(self.offsets.T / (_BLOCK_CELLS * cell_mm)).astype(int) + 512
        self.blocks = np.unique(cells @ [1, 2**10, 2**20], return_inverse=True)[1]
        self.aligned = np.zeros((len(images), len(self.points)), np.float32)
        self.seen = np.zeros(self.aligned.shape, bool)

    def sample(self, index: int, pose: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """f(T r) at the points, and whether each lay clear of the end planes."""
        margin = 0.4 * self.cell_mm / self.grid.voxel_size_mm[0] if self.grid.shape[0] >= _MIN_PLANES / 2 else -0.5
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
        gradient = [
            np.gradient(image, size, axis=axis)[self.region] if image.shape[axis] > 1 else 0 * values
            for axis, size in enumerate(self.grid.voxel_size_mm)
        ]
        return pose_derivatives(np.array(gradient[::-1]), self.offsets)

    def fit(
        self, index: int, others: list[int], pose: np.ndarray, free: list[int], tolerance_cells: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """One image's pose by Gauss-Newton, from `pose`; and its precision. A fit that fails returns `pose` itself."""
        start, (templates, known) = pose, self._templates(others)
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
                inverse = _inverse((weighted @ design.T).astype(float))
            solution, step = inverse @ (weighted @ values), np.zeros(6)
            step[free] = solution[: len(free)]
            step_mm = float(np.sqrt(step @ self.metric @ step))
            pose = pose @ pose_matrices(step * min(1, self.cell_mm / (step_mm + 1e-9)), self.centre)
            if step_mm < tolerance_cells * self.cell_mm:
                break
            (values, seen), moved_mm = self.sample(index, pose), moved_mm + step_mm
        # The sandwich estimate, from the scatter of the score between blocks, holds for correlated noise and misfit.
        residual = values - solution.astype(np.float32) @ design
        scores = np.array([np.bincount(self.blocks, each) for each in weighted * residual])
        influence, precision = inverse[: len(free)] @ scores, self.metric / (_WIDEST_CELLS * self.cell_mm) ** 2
        # A fit wanders if the object is round, or if the image is noise that looks like the template only by chance.
        match = np.bincount(self.blocks, weights * templates[0] * values)
        noise = np.bincount(self.blocks, weights * templates[0] * residual)
        is_chance = match.sum() < _LEAST_MATCH * np.linalg.norm(noise)
        if is_chance or np.abs(pose_parameters(pose)[3:]).max() > _MAX_ANGLE_RAD:
            return start, precision
        if step_mm < 0.1 * self.cell_mm and influence.any():
            own = np.ix_(free, free)
            floor = np.linalg.inv(self.metric[own]) * (_FLOOR_CELLS * self.cell_mm) ** 2 / len(free)
            precision[own] += np.linalg.inv(_VARIANCE_GAIN * influence @ influence.T + floor)
        return pose, precision


def _inverse(normal: np.ndarray) -> np.ndarray:
    """Of a normal matrix whose regressors differ in scale, and may repeat each other."""
    scale = np.outer(*[1 / np.sqrt(np.maximum(np.diag(normal), 1e-30))] * 2)
    return scale * np.linalg.pinv(normal * scale, 1e-5, hermitian=True)


def _least_squares(design: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weighted = design * weights
    return (_inverse((weighted @ design.T).astype(float)) @ (weighted @ values)).astype(np.float32)


def estimate_poses(
    images: np.ndarray, grid: ImageGrid, counts: np.ndarray, cell_mm: float, matter: np.ndarray | None = None
) -> Estimates | None:
    """Align (image, z, y, x) outwards from the one with most `counts`, then each again with all the others.

    `counts` are each image's noise-equivalent counts. One with only a few per cell of the object is not fitted. There
    is no result if that holds for all. `matter` is as for `object_mask`.
    """
    n, seed, size, free = len(images), int(counts.argmax()), grid.voxel_size_mm, free_parameters(grid)
    body = object_mask(gaussian_blur(images[seed], _COARSE_CELLS * cell_mm, size), matter=matter)
    n_cells = body.sum() * np.prod([each / cell_mm for each, k in zip(size, grid.shape) if k > 1])
    usable = np.flatnonzero(counts > _MIN_COUNTS_PER_CELL * n_cells).tolist()
    if not usable or body.sum() < 20 or min(grid.shape[1:]) < 8:
        return None
    counts = counts / counts.sum()
    images = images / np.maximum(np.abs(images[:, body]).mean(axis=1), 1e-30)[:, None, None, None]
    moments, smooth = moments_of(grid.points_mm(body)), gaussian_blur(images, _COARSE_CELLS * cell_mm, size)
    centre = moments[:3, 3]
    fine = _Band(gaussian_blur(images, _FINE_CELLS * cell_mm, size) - smooth, grid, body, counts, cell_mm, centre)
    dz = 2 if len(free) == 6 else 1
    smooth = np.ascontiguousarray(smooth[:, ::dz, ::2, ::2])
    first_mm = (grid.axis_mm(0)[0], grid.axis_mm(1)[0], grid.axis_mm(2)[0])
    halved = ImageGrid.from_first_voxel(smooth.shape[1:], (dz * size[0], 2 * size[1], 2 * size[2]), first_mm)
    coarse = _Band(smooth, halved, ndimage.binary_dilation(body[::dz, ::2, ::2]), counts, cell_mm, centre)
    poses, order = np.tile(np.eye(4), (n, 1, 1)), sorted(usable, key=lambda index: abs(index - seed))
    precisions = np.tile(fine.metric / (_WIDEST_CELLS * cell_mm) ** 2, (n, 1, 1))
    for i, index in enumerate(order):
        if i:
            beside = poses[min(order[:i], key=lambda other: abs(other - index))]
            near = coarse.fit(index, order[:i], beside, free, 0.03)[0]
            found = fine.fit(index, order[:i], near, free, 0.015)[0]
            poses[index] = beside if found is near else found
        coarse.align(index, poses[index])
        fine.align(index, poses[index])
    for index in order[::-1] if len(order) > 1 else ():
        others = [other for other in order if other != index]
        poses[index], precisions[index] = fine.fit(index, others, poses[index], free, 0.008)
        fine.align(index, poses[index])
    return Estimates(pose_parameters(poses, centre), precisions, moments, free, images, grid, matter)
