"""Rigid motion between the frames of a dynamic image."""

import numpy as np
from scipy import ndimage

from petrecon._filters import gaussian_blur
from petrecon.data import DynamicImage

_SAMPLES_ACROSS = 64
_MIN_CORRELATION = 0.97  # below it the tracer has moved too much for the head's motion to be told apart
_MAX_LEVEL_RATIO = 1.15
_OUTLIER = 5.0  # times the median residual
_SIGNIFICANCE = 7.0  # in standard errors, which the tracer's own changes make too small


def frame_motion_mm(image: DynamicImage, smoothing_fwhm_mm: float = 8.0) -> np.ndarray:
    """How far the object lies, in each frame, from its usual place: the RMS displacement of a rigid fit.

    Each frame is aligned with the one before, which it resembles most, and the moves add up; moves within the noise
    count as none. It is NaN where the frames differ too much to tell, as they do while the tracer arrives.
    """
    size = np.array(image.voxel_size_mm)
    step = np.maximum(np.rint(size[2] * image.values.shape[3] / _SAMPLES_ACROSS / size), 1).astype(int)
    frames = np.stack(
        [
            gaussian_blur(each, smoothing_fwhm_mm, image.voxel_size_mm)[:: step[0], :: step[1], :: step[2]]
            for each in image.values
        ]
    )
    size = size * step
    total = np.maximum(frames, 0).sum(axis=0)
    if len(frames) < 2 or not total.any():
        return np.zeros(len(frames))
    body = total > 0.3 * np.average(total, weights=total)
    region = ndimage.binary_dilation(body, iterations=2)
    axes = [axis for axis in range(3) if frames.shape[axis + 1] >= 8]
    if 0 in axes:
        region[:2] = region[-2:] = False
    points = np.argwhere(region)
    if len(points) < 50 or not axes:
        return np.full(len(frames), np.nan)
    offsets = (points - points.mean(axis=0)) * size
    # Displacement fields: a shift along each axis, and a small turn in each pair of axes.
    fields = [np.broadcast_to(np.eye(3)[a], offsets.shape) for a in axes]
    fields += [
        np.outer(offsets[:, b], np.eye(3)[a]) - np.outer(offsets[:, a], np.eye(3)[b])
        for a in axes
        for b in axes
        if a < b
    ]
    modes = np.array(fields)
    independent = min(1.0, float(np.prod([size[a] / (1.5 * smoothing_fwhm_mm) for a in axes])))
    moves = [_align(frames[t - 1], frames[t], points, modes, size, independent) for t in range(1, len(frames))]
    told = np.array([move is not None for move in moves])
    places = np.cumsum(
        [np.zeros(len(modes)), *(np.zeros(len(modes)) if move is None else move for move in moves)], axis=0
    )
    known = np.r_[told, False] | np.r_[False, told]
    if not known.any():
        return np.full(len(frames), np.nan)
    displacements = np.tensordot(places - np.median(places[known], axis=0), modes, 1)
    return np.where(known, np.sqrt(np.square(displacements).sum(axis=2).mean(axis=1)), np.nan)


def _align(
    before: np.ndarray, after: np.ndarray, points: np.ndarray, modes: np.ndarray, size: np.ndarray, independent: float
) -> np.ndarray | None:
    """Gauss-Newton on after(r + d/2) = a polynomial of before(r - d/2), so that a change of contrast is not motion."""
    level = [float(each[tuple(points.T)].mean()) for each in (before, after)]
    if not max(level) < _MAX_LEVEL_RATIO * min(level):
        return None
    # Compressed, so that the outline counts for more than a few hot spots whose uptake changes.
    before, after, move = np.tanh(before / level[0] / 1.5), np.tanh(after / level[1] / 1.5), np.zeros(len(modes))
    gradients = [
        [np.gradient(each, size[a], axis=a) if each.shape[a] > 1 else 0 * each for a in range(3)]
        for each in (before, after)
    ]
    weights = np.ones(len(points))
    for _ in range(6):
        half = np.tensordot(move, modes, 1) / size / 2
        old, new = (
            np.array([ndimage.map_coordinates(each, at.T, order=1, mode="nearest") for each in (frame, *slopes)])
            for frame, slopes, at in zip((before, after), gradients, (points - half, points + half))
        )
        mean = (old[0] + new[0]) / 2
        design = np.vstack(
            [-np.einsum("mpa,ap->mp", modes, (old[1:] + new[1:]) / 2), np.ones_like(mean), mean, mean**2]
        ).T
        solution = np.linalg.lstsq(design * weights[:, None], (new[0] - old[0]) * weights, rcond=None)[0]
        move += solution[: len(modes)]
        residual = new[0] - old[0] - design @ solution
        # A vessel that empties beside the head must not pull the whole fit.
        weights = 1 / (1 + np.square(residual / max(_OUTLIER * np.median(np.abs(residual)), 1e-9)))
    if residual.var() > 2 * (1 - _MIN_CORRELATION) * mean.var():
        return None
    covariance = np.linalg.pinv(design.T @ design)[: len(modes), : len(modes)] * residual.var() / independent
    return move if move @ np.linalg.pinv(covariance) @ move > _SIGNIFICANCE**2 + len(modes) else 0 * move
