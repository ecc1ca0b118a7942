"""Registering a segmentation of the whole head to a PET image, without its MR image.

In the right pose, the PET image is nearly a sum of the blurred regions, each with its own level. The pose is the one in
which least of the image's variance is left unexplained by them: the correlation ratio (Roche et al. 1998).
"""

import numpy as np
from scipy import linalg, ndimage, optimize

from petrecon.data import Volume
from petrecon.geometry.poses import pose_matrices
from petrecon.kernels.filters import gaussian_blur

_LEVELS_MM = ((20.0, 7.0), (8.0, 4.5), (0.0, 3.0))  # the PET's further blur, and the spacing of the samples
_PET_FWHM_MM = 6.0
_MARGINS_MM = (5.0, 12.0)  # two shells around the labels stand for the skull and the scalp
_MOST_REGIONS, _MOST_POINTS = 40, 30_000
_LEAST_CROSS_SECTION_MM2 = 6000.0  # half of an adult brain's
_RADIUS_MM = 70.0  # at which a turn is measured


def covers_head(labels: Volume) -> bool:
    """Whether they segment a whole brain. Drawn regions leave most of any plane out."""
    inside, size = labels.values > 0, np.array(labels.voxel_size_mm)
    areas = (inside.sum(axis=tuple({0, 1, 2} - {axis})).max() * size.prod() / size[axis] for axis in range(3))
    return bool(max(areas) > _LEAST_CROSS_SECTION_MM2 and len(np.unique(labels.values[inside])) > 2)


def _regions_at(labels: Volume, spacing_mm: float, fwhm_mm: float) -> tuple[np.ndarray, np.ndarray]:
    """Points in RAS mm, (3, point), and how much of each blurred region lies at them, (point, region)."""
    steps = np.maximum(np.rint(2.0 / np.array(labels.voxel_size_mm)), 1).astype(int)
    margin = np.ceil(1.5 * _MARGINS_MM[-1] / (steps * labels.voxel_size_mm)).astype(int) * (
        np.array(labels.values.shape) > 1
    )
    size, values = steps * labels.voxel_size_mm, labels.values[:: steps[0], :: steps[1], :: steps[2]]
    box = ndimage.find_objects((values > 0).astype(np.uint8))[0]
    values = np.pad(values[box], np.column_stack([margin, margin]))
    found, index, counts = np.unique(values, return_inverse=True, return_counts=True)
    # The many small parcels of a cortex are alike, so all but the largest regions count as one.
    rank = np.argsort(np.argsort(-np.where(found > 0, counts, 0)))
    index = np.minimum(rank, _MOST_REGIONS)[index.reshape(values.shape)]
    apart_mm = ndimage.distance_transform_edt(values <= 0, size)
    index = np.where(values > 0, index, _MOST_REGIONS + 1 + np.searchsorted(_MARGINS_MM, apart_mm))
    strides = np.maximum(np.rint(spacing_mm / size), 1).astype(int)
    sampled = np.zeros(values.shape, bool)
    sampled[:: strides[0], :: strides[1], :: strides[2]] = True
    at = np.argwhere(sampled & (apart_mm < _MARGINS_MM[-1]))
    at = at[np.random.default_rng(0).permutation(len(at))[:_MOST_POINTS]]
    design = [gaussian_blur((index == each).astype(np.float32), fwhm_mm, size)[*at.T] for each in np.unique(index)]
    voxels = (at - margin + [each.start for each in box]) * steps
    return labels.affine[:3] @ np.vstack([voxels.T[::-1], np.ones(len(at))]), np.transpose(design)


def labels_alignment(labels: Volume, pet: Volume) -> np.ndarray:
    """The 4 x 4 map from the labels' RAS mm to the PET's, sought from the headers and from the centres of mass.

    A single plane is only shifted and turned within itself.
    """
    pet = Volume(np.nan_to_num(pet.values), pet.affine)
    if len(pet.values) == 1:
        labels = Volume(labels.resampled(pet.affine, pet.values.shape, labels=True), pet.affine)
    is_bright = gaussian_blur(pet.values, _LEVELS_MM[0][0], pet.voxel_size_mm) > pet.values.mean()
    centres = (
        each.affine @ [*ndimage.center_of_mass(mask)[::-1], 1]
        for each, mask in ((pet, is_bright), (labels, labels.values > 0))
    )
    starts = [np.eye(4), pose_matrices(np.r_[np.subtract(*centres)[:3], 0, 0, 0])]
    for further_mm, spacing_mm in _LEVELS_MM:
        smooth = Volume(gaussian_blur(pet.values, max(further_mm, 2.0), pet.voxel_size_mm), pet.affine)
        points, design = _regions_at(labels, spacing_mm, float(np.hypot(_PET_FWHM_MM, further_mm)))
        starts = [min((_fitted(smooth, points, design, each) for each in starts), key=lambda each: each[0])[1]]
    return starts[0]


def _fitted(pet: Volume, points: np.ndarray, design: np.ndarray, start: np.ndarray) -> tuple[float, np.ndarray]:
    """The share of the variance that is left unexplained, and the pose. Only points that the PET saw count."""
    free, centre = [0, 1, 5] if len(pet.values) == 1 else list(range(6)), points.mean(axis=1)
    points = np.vstack([points, np.ones(points.shape[1])])

    def pose(millimetres: np.ndarray) -> np.ndarray:
        parameters = np.zeros(6)
        parameters[free] = millimetres
        return start @ pose_matrices(parameters / [1, 1, 1, *[_RADIUS_MM] * 3], centre)

    at = np.linalg.solve(pet.affine, start)[2::-1] @ points
    seen = np.all((at > -0.5) & (at < np.array(pet.values.shape)[:, None] - 0.5), axis=0)
    if seen.sum() < 10 * design.shape[1]:
        return np.inf, start
    points, explained = points[:, seen], linalg.orth(design[seen].astype(float), 1e-4)

    def residuals(millimetres: np.ndarray) -> np.ndarray:
        at = np.linalg.solve(pet.affine, pose(millimetres))[2::-1] @ points
        values = ndimage.map_coordinates(pet.values, at, float, order=1, mode="nearest")
        return (values - explained @ (explained.T @ values)) / (np.linalg.norm(values - values.mean()) + 1e-30)

    def jacobian(millimetres: np.ndarray) -> np.ndarray:
        """By differences of a millimetre, which pass over the kinks of the interpolation."""
        return np.transpose(
            [residuals(millimetres + step) - residuals(millimetres - step) for step in np.eye(len(free)) / 2]
        )

    found = optimize.least_squares(
        residuals, np.zeros(len(free)), jacobian, method="lm", xtol=1e-3, ftol=1e-4, max_nfev=25
    )
    return 2 * found.cost, pose(found.x)
