"""The pose of each image of a series, while its contrast changes.

An image f is fitted to the mean m of the images that are aligned already, and to a blurred copy of that:

    f(T r) ≈ β₀ m(r) + β₁ (G m)(r) + β₂

The rigid map T is the pose. Coarse structure finds large moves, but whole regions that brighten or fade bias it by
millimetres. So the last fits see only a band of fine structure, whose edges stay where they are, and weigh each place
by how well it fits. Lengths are in cells, the resolution element, so that one set of numbers serves mouse and man.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from petrecon.corrections.motion.band import MIN_PLANES, WIDEST_CELLS, Band
from petrecon.geometry import ImageGrid
from petrecon.geometry.poses import moments_of, parameter_metric, pose_matrices, pose_parameters
from petrecon.kernels.filters import gaussian_blur

SAMPLES_PER_CELL = 3
_COARSE_CELLS = 0.8  # the FWHM of the Gaussian that leaves the coarse structure;
_FINE_CELLS = 0.3  # the fine band is the difference between this one and that
_OBJECT_LEVEL = 0.2  # of the typical value
_HAZE_VOLUME = 0.3  # of the field
_STABLE_VOLUME, _ORGAN_VOLUME = 0.85, 0.15  # of what is above the usual level
_LEAST_ACTIVITY = 0.7  # scatter is at most the rest
_UNLIKE_CELLS = 2.0  # the coarse band errs by this much more, times 1 - the correlation with the template
_MIN_COUNTS_PER_CELL = 5
_STILL_CHI_SQUARED = 16.8  # a still image's six parameters exceed it once in 100 times
_NEAR_CELLS = 0.3  # within this distance, a fit needs no better start than where the image lies
_COARSE_FLOOR_CELLS, _FINE_FLOOR_CELLS = 0.07, 0.015  # the error that changes of contrast leave in each band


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


def _above_haze(image: np.ndarray, typical: float) -> float:
    """The typical value, raised if it is that of uncorrected scatter.

    Such haze fills much of the field, and has no edge: doubling the level shrinks it. The level is then raised for as
    long as most of the activity stays above it, in more than a hot organ's volume.
    """
    levels = _OBJECT_LEVEL * typical * 2.0 ** np.arange(7)
    volumes = np.array([np.mean(image > each) for each in levels])
    if volumes[0] < _HAZE_VOLUME or volumes[1] > _STABLE_VOLUME * volumes[0]:
        return typical
    shares = np.array([image[image > each].sum() for each in levels]) / image.sum()
    kept = (shares > _LEAST_ACTIVITY) & (volumes > _ORGAN_VOLUME * volumes[0])
    return float(levels[kept].max(initial=levels[0]) / _OBJECT_LEVEL)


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
        typical = max(typical, 0.5 * in_matter)
    else:
        typical = _above_haze(image, typical)
    mask = image > level * typical
    return np.array([ndimage.binary_fill_holes(plane) for plane in mask])


def free_parameters(grid: ImageGrid) -> list[int]:
    return [0, 1, 2, 3, 4, 5] if grid.shape[0] >= MIN_PLANES else [0, 1, 5]


def estimate_poses(
    images: np.ndarray, grid: ImageGrid, counts: np.ndarray, cell_mm: float, matter: np.ndarray | None = None
) -> Estimates | None:
    """Align (image, z, y, x) outwards from the one with most `counts`, then each again with all the others.

    One quicker pass comes before those two, and replaces them if it finds that nothing moved.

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
    fine = Band(gaussian_blur(images, _FINE_CELLS * cell_mm, size) - smooth, grid, body, counts, cell_mm, centre)
    dz = 2 if len(free) == 6 else 1
    smooth = np.ascontiguousarray(smooth[:, ::dz, ::2, ::2])
    first_mm = (grid.axis_mm(0)[0], grid.axis_mm(1)[0], grid.axis_mm(2)[0])
    halved = ImageGrid.from_first_voxel(smooth.shape[1:], (dz * size[0], 2 * size[1], 2 * size[2]), first_mm)
    points = halved.points_mm(np.ones(halved.shape, bool))
    masses = np.clip(smooth.reshape(n, -1) - _OBJECT_LEVEL, 0, 1) + 1e-20
    centres = masses @ points / masses.sum(axis=1, keepdims=True)
    coarse = Band(smooth, halved, ndimage.binary_dilation(body[::dz, ::2, ::2]), counts, cell_mm, centre)
    aligner = _Aligner(coarse, fine, centres, free, sorted(usable, key=lambda index: abs(index - seed)))
    if len(usable) > 1 and not aligner.finds_all_still():
        aligner.align_outwards()
        for index in aligner.order[::-1]:
            aligner.refine(index, [other for other in aligner.order if other != index])
    return Estimates(pose_parameters(aligner.poses, centre), aligner.precisions, moments, free, images, grid, matter)


class _Aligner:
    """The images' `poses`, (image, 4, 4), and `precisions`. `order` lists the usable images, outwards from the first.

    `centres_mm`, (image, 3), are their centres of mass.
    """

    def __init__(self, coarse: Band, fine: Band, centres_mm: np.ndarray, free: list[int], order: list[int]) -> None:
        self._coarse, self._fine, self._centres_mm, self._free, self.order = coarse, fine, centres_mm, free, order
        self.poses = np.tile(np.eye(4), (len(centres_mm), 1, 1))
        self.precisions = np.tile(fine.metric / (WIDEST_CELLS * fine.cell_mm) ** 2, (len(centres_mm), 1, 1))

    def _place(self, index: int, pose: np.ndarray) -> None:
        self.poses[index] = pose
        self._coarse.align(index, pose)
        self._fine.align(index, pose)

    def _start(self, index: int, nearest: int, others: list[int]) -> np.ndarray:
        """The nearest image's pose, or that shifted as the centre of mass is, which finds a large move."""
        beside, shifted, n_axes = self.poses[nearest], self.poses[nearest].copy(), len(self._free) // 3 + 1
        shifted[:n_axes, 3] += (self._centres_mm[index] - self._centres_mm[nearest])[:n_axes]
        return max(beside, shifted, key=partial(self._coarse.likeness, index, others))

    def _search(self, index: int, others: list[int], start: np.ndarray) -> None:
        near = self._coarse.fit(index, others, start, self._free, _COARSE_FLOOR_CELLS)[0]
        self._place(index, self._fine.fit(index, others, near, self._free, 2 * _FINE_FLOOR_CELLS)[0])

    def align_outwards(self) -> None:
        """Each image with those before it in the order."""
        self._place(self.order[0], np.eye(4))
        for i, index in enumerate(self.order[1:], 1):
            done = self.order[:i]
            self._search(index, done, self._start(index, min(done, key=lambda other: abs(other - index)), done))

    def refine(self, index: int, others: list[int]) -> None:
        """One image with some aligned ones, from its pose."""
        coarse, fine, free, cell_mm = self._coarse, self._fine, self._free, self._fine.cell_mm
        pose, precision = fine.fit(index, others, self.poses[index], free, _FINE_FLOOR_CELLS)
        if np.trace(np.linalg.solve(precision, fine.metric)[np.ix_(free, free)]) > cell_mm**2:
            # The fine band is too noisy in some direction. The coarse one helps out, as far as the images look alike.
            floor_cells = _UNLIKE_CELLS * (1 - coarse.likeness(index, others, pose))
            near, weight = coarse.fit(index, others, pose, free, _COARSE_FLOOR_CELLS)
            weight = np.linalg.inv(
                np.linalg.inv(weight) + np.linalg.inv(fine.metric) * (floor_cells * cell_mm) ** 2 / len(free)
            )
            precision, change = precision + weight, pose_parameters(np.linalg.inv(pose) @ near, fine.centre)
            pose = pose @ pose_matrices(np.linalg.solve(precision, weight @ change), fine.centre)
        self.precisions[index] = precision
        self._place(index, pose)

    def finds_all_still(self) -> bool:
        """Refine each image from where it lies, until one proves to have moved. A still scan needs no more.

        Each is compared only with those before it in the order: a mean of images in two poses would fit both. An image
        that is too far away for the fine band to lock on would pass for still, so one whose centre of mass or whose fit
        points far away is sought in the coarse band too.
        """
        first, fine, near_mm = self.order[0], self._fine, _NEAR_CELLS * self._fine.cell_mm
        self._place(first, np.eye(4))
        for i, index in enumerate(self.order[1:], 1):
            done = self.order[:i]
            self.refine(index, done)
            start, moved = self._start(index, first, done), pose_parameters(self.poses[index], fine.centre)
            if np.linalg.norm(start[:3, 3]) > near_mm or moved @ fine.metric @ moved > near_mm**2:
                self._search(index, done, start)
                self.refine(index, done)
                moved = pose_parameters(self.poses[index], fine.centre)
            if moved @ self.precisions[index] @ moved > _STILL_CHI_SQUARED:
                return False
        self.refine(first, self.order[1:])
        return True
