"""Motion between the frames of a finished image, from any scanner."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import ndimage

from petrecon.corrections.heads import is_head
from petrecon.corrections.motion.parameters import MotionParameters
from petrecon.corrections.motion.registration import SAMPLES_PER_CELL, estimate_poses, object_mask
from petrecon.corrections.motion.reshaping import reshaped
from petrecon.corrections.motion.significance import Verdict, judge
from petrecon.data import DynamicImage, Motion
from petrecon.errors import InputError
from petrecon.geometry import ImageGrid
from petrecon.geometry.poses import distance_mm, pose_parameters
from petrecon.kernels.compiling import for_each, using_threads
from petrecon.kernels.filters import gaussian_blur
from petrecon.progress import task

_CELLS_PER_RADIUS = 9  # an image does not state its resolution, so a head's 90 mm is taken to hold so many cells
_UNKNOWN_CELLS = 0.3
_UNASKED_CELLS = 0.1  # the least move, beyond twice its error, for which frames are resampled unasked


def _verdict(image: DynamicImage, cell_mm: float | None, p: MotionParameters) -> tuple[Verdict, np.ndarray, float]:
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
    return judge(estimates, counts, cell_mm, len(values), p), to_ras, cell_mm


def realign(image: DynamicImage, *, threads: int | None = None) -> tuple[DynamicImage, Motion]:
    """Move every frame to the pose of the scan's start, by cubic splines. Returns the image and the motion it had.

    A trunk's slow change of shape is undone instead, and its fields go with the image. What a frame did not see becomes
    NaN. It cannot undo an attenuation correction that was made for the wrong pose: where you have the counts, use
    `reconstruct`.
    """
    if len(image.values) < 2 or not _has_right_angles(image):
        raise InputError("is a single or a sheared volume; give two or more frames, on axes at right angles")
    with using_threads(threads):
        if is_head(image):
            return _realigned(image, MotionParameters(asks_outline=False))
        rigid, motion = _realigned(image, MotionParameters())
        return (rigid if motion.parameters.any() else reshaped(image) or rigid), motion


def realigned_if_moved(image: DynamicImage, motion: str = "auto") -> tuple[DynamicImage, list[str]]:
    """A head or a trunk that clearly moved, realigned, and a note of that. Any other image keeps its values."""
    if motion.lower() not in ("auto", "none"):
        raise InputError(f"an image's motion is found or left, and cannot be {motion!r}; give auto or none")
    record = image.metadata.get("petrecon", {})
    was_sought = (
        "realignment" in record or "motion_seen" in record or {"poses", "is_rigid"} & set(record.get("motion") or {})
    )
    if motion.lower() == "none" or was_sought or len(image.values) < 2 or not _has_right_angles(image):
        return image, []
    if not is_head(image):
        if (still := reshaped(image)) is None:
            return image, []
        return still, [
            f"the frames were realigned, since {still.metadata['petrecon']['realignment']['reason']} (--motion none)"
        ]
    with suppress(InputError):
        aligned = _realigned(image, MotionParameters(asks_outline=False, least_move_cells=_UNASKED_CELLS))[0]
        if (found := aligned.metadata["petrecon"]["realignment"])["corrected"]:
            return aligned, [f"the frames were realigned, since {found['reason']} (--motion none)"]
        return replace(image, metadata=image.metadata | {"petrecon": record | {"motion_seen": found}}), []
    return image, []


def _has_right_angles(image: DynamicImage) -> bool:
    axes = image.affine[:3, :3] / image.voxel_size_mm[::-1]
    return bool(np.allclose(axes.T @ axes, np.eye(3), atol=1e-3))


def _realigned(image: DynamicImage, p: MotionParameters) -> tuple[DynamicImage, Motion]:
    with task("Estimating motion"):
        verdict, to_ras, _ = _verdict(image, None, p)
    poses = (to_ras @ verdict.poses @ np.linalg.inv(to_ras))[verdict.groups]
    x, y, z = np.round((image.affine @ [*(np.array(image.values.shape[:0:-1]) - 1) / 2, 1])[:3], 4).tolist()
    start_s = image.frames.start_s + image.metadata.get("InjectionStart", 0.0) if image.frames else None
    motion = Motion(np.round(pose_parameters(poses, (x, y, z)), 8) + 0.0, start_s, (x, y, z))
    record = {"corrected": verdict.has_moved, "source": "the image", "reason": verdict.reason}
    sizes = {
        "measured_mm": np.round(verdict.measured_mm, 2).tolist(),
        "error_mm": np.round(verdict.error_mm, 2).tolist(),
    }
    record["poses"] = motion.table() | sizes
    own, debiased = image.metadata.get("petrecon", {}) | {"realignment": record}, image.debiased
    aligned = replace(
        image, values=_moved_back(image, poses, verdict.groups), metadata=image.metadata | {"petrecon": own}
    )
    return aligned.with_debiased(_moved_back(debiased, poses, verdict.groups)) if debiased else aligned, motion


def _moved_back(image: DynamicImage, poses: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """`poses` are in RAS. The frames of the first group are left as they are."""
    values = image.values.astype(np.float32)

    def resample(t: int) -> None:
        index = np.linalg.inv(image.affine) @ poses[t] @ image.affine
        matrix, offset, finite = index[2::-1, 2::-1], index[2::-1, 3], np.isfinite(values[t])
        seen = ndimage.affine_transform(finite, matrix, offset, order=0, mode="grid-constant")
        moved = ndimage.affine_transform(np.where(finite, values[t], 0), matrix, offset, mode="nearest")
        values[t] = np.where(seen, moved, np.nan)

    with task("Resampling"):
        for_each(resample, np.flatnonzero(groups).tolist())
    return values


def frame_motion_mm(image: DynamicImage, smoothing_fwhm_mm: float = 8.0) -> np.ndarray:
    """How far the object lies, in each frame, from its usual place: the RMS displacement of a rigid fit.

    Moves within the noise, or that the outline does not follow, count as none.
    It is NaN for a frame that shows too little to tell.
    """
    if len(image.values) < 2 or not image.values.any():
        return np.zeros(len(image.values))
    try:
        verdict, _, cell_mm = _verdict(
            image, max(smoothing_fwhm_mm / 0.7, 2 * image.voxel_size_mm[2]), MotionParameters()
        )
    except InputError:
        return np.full(len(image.values), np.nan)
    from_usual = distance_mm(verdict.poses, verdict.poses[np.bincount(verdict.groups).argmax()], verdict.moments)
    return np.where(verdict.error_mm < _UNKNOWN_CELLS * cell_mm, from_usual[verdict.groups], np.nan)
