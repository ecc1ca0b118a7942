"""Motion between the frames of a finished image, from any scanner."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from petrecon.corrections.motion.parameters import MotionParameters
from petrecon.corrections.motion.registration import SAMPLES_PER_CELL, estimate_poses, object_mask
from petrecon.corrections.motion.significance import Verdict, judge
from petrecon.data import DynamicImage, Motion
from petrecon.errors import InputError
from petrecon.geometry import ImageGrid
from petrecon.geometry.poses import distance_mm, pose_parameters
from petrecon.kernels.compiling import using_threads
from petrecon.kernels.filters import gaussian_blur
from petrecon.progress import task, track

_CELLS_PER_RADIUS = 9  # an image does not state its resolution, so a head's 90 mm is taken to hold so many cells
_UNKNOWN_CELLS = 0.3


def _verdict(image: DynamicImage, cell_mm: float | None, *, asks_outline: bool) -> tuple[Verdict, np.ndarray, float]:
    """The verdict in a grid along the image's own axes, the map from that grid's mm to RAS, and the cell."""
    # The planes must be the scanner's, since those at its ends are not trusted: their axis is the one that points up.
    up = int(np.abs(image.affine[2, :3] / image.voxel_size_mm[::-1]).argmax()) if image.values.shape[1] > 1 else 2
    order = [*(axis for axis in range(3) if axis != up), up]
    image = replace(
        image,
        values=image.values.transpose(0, *(3 - axis for axis in order[::-1])),
        affine=image.affine[:, [*order, 3]],
    )
    size, nz = np.array(image.voxel_size_mm), image.values.shape[1]
    values = np.nan_to_num(image.values.astype(np.float32, copy=False), posinf=0, neginf=0)
    counts = np.maximum(values.sum(axis=(1, 2, 3), dtype=float), 0) * (image.frames.duration_s if image.frames else 1)
    if image.frames and image.nuclide and image.decay_corrected:
        counts *= image.nuclide.mean_decay(image.frames)
    if cell_mm is None:
        area = (
            object_mask(gaussian_blur(values[counts.argmax()], 2 * size[2], image.voxel_size_mm)).sum(axis=(1, 2)).max()
        )
        cell_mm = max(
            np.sqrt(area * size[1] * size[2] / np.pi) / _CELLS_PER_RADIUS, 2 * np.median(size[int(nz == 1) :])
        )
    steps = np.maximum(cell_mm / SAMPLES_PER_CELL / size + 0.2, 1).astype(int)
    boxes = (ndimage.uniform_filter(frame, steps) if steps.max() > 1 else frame for frame in values)
    small = np.stack([frame[:: steps[0], :: steps[1], :: steps[2]] for frame in boxes])
    grid = ImageGrid(small.shape[1:], tuple((size * steps).tolist()))
    # Only the counts' ratios are known, so no frame is left out for having too few unless it is nearly empty.
    estimates = estimate_poses(small, grid, 1e8 * counts / max(counts.sum(), 1e-30), cell_mm) if counts.any() else None
    if estimates is None:
        raise InputError("shows no object that could be aligned; give a dynamic PET image")
    to_ras = image.affine @ np.diag([*steps[::-1], 1]) @ np.linalg.inv(grid.affine(np.eye(4)))
    return judge(estimates, counts, cell_mm, len(values), MotionParameters(asks_outline=asks_outline)), to_ras, cell_mm


def realign(image: DynamicImage, *, threads: int | None = None) -> tuple[DynamicImage, Motion]:
    """Move every frame to the pose of the scan's start, by cubic splines. Returns the image and the motion it had.

    It is for heads: a trunk would follow its organs. What a frame did not see becomes NaN. It cannot undo an
    attenuation correction that was made for the wrong pose: where you have the counts, use `reconstruct`.
    """
    axes = image.affine[:3, :3] / image.voxel_size_mm[::-1]
    if len(image.values) < 2 or not np.allclose(axes.T @ axes, np.eye(3), atol=1e-3):
        raise InputError("is a single or a sheared volume; give two or more frames, on axes at right angles")
    with using_threads(threads):
        with task("Estimating motion"):
            verdict, to_ras, _ = _verdict(image, None, asks_outline=False)
        poses, values = (
            (to_ras @ verdict.poses @ np.linalg.inv(to_ras))[verdict.groups],
            image.values.astype(np.float32),
        )
        for t in track(np.flatnonzero(verdict.groups), "Resampling"):
            index = np.linalg.inv(image.affine) @ poses[t] @ image.affine
            matrix, offset, finite = index[2::-1, 2::-1], index[2::-1, 3], np.isfinite(values[t])
            seen = ndimage.affine_transform(finite, matrix, offset, order=0, mode="grid-constant")
            moved = ndimage.affine_transform(np.where(finite, values[t], 0), matrix, offset, mode="nearest")
            values[t] = np.where(seen, moved, np.nan)
    x, y, z = np.round((image.affine @ [*(np.array(values.shape[:0:-1]) - 1) / 2, 1])[:3], 4).tolist()
    start_s = image.frames.start_s + image.metadata.get("InjectionStart", 0.0) if image.frames else None
    motion = Motion(np.round(pose_parameters(poses, (x, y, z)), 8) + 0.0, start_s, (x, y, z))
    record = {"corrected": verdict.has_moved, "source": "the image", "reason": verdict.reason}
    sizes = {
        "measured_mm": np.round(verdict.measured_mm, 2).tolist(),
        "error_mm": np.round(verdict.error_mm, 2).tolist(),
    }
    record["poses"] = motion.table() | sizes
    own = image.metadata.get("petrecon", {}) | {"realignment": record}
    return replace(image, values=values, metadata=image.metadata | {"petrecon": own}), motion


def frame_motion_mm(image: DynamicImage, smoothing_fwhm_mm: float = 8.0) -> np.ndarray:
    """How far the object lies, in each frame, from its usual place: the RMS displacement of a rigid fit.

    Moves within the noise, or that the outline does not follow, count as none.
    It is NaN for a frame that shows too little to tell.
    """
    if len(image.values) < 2 or not image.values.any():
        return np.zeros(len(image.values))
    try:
        verdict, _, cell_mm = _verdict(
            image, max(smoothing_fwhm_mm / 0.7, 2 * image.voxel_size_mm[2]), asks_outline=True
        )
    except InputError:
        return np.full(len(image.values), np.nan)
    from_usual = distance_mm(verdict.poses, verdict.poses[np.bincount(verdict.groups).argmax()], verdict.moments)
    return np.where(verdict.error_mm < _UNKNOWN_CELLS * cell_mm, from_usual[verdict.groups], np.nan)
