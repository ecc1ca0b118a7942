"""Slow change of a trunk's shape between the frames of a finished image."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from petrecon.corrections.motion.creep import described, group_means, over_time, slow_fields, time_groups
from petrecon.corrections.motion.flow import flow_for
from petrecon.corrections.motion.parameters import MOTION_DEFAULTS
from petrecon.data import DynamicImage, Fields
from petrecon.geometry import ImageGrid
from petrecon.kernels.compiling import for_each
from petrecon.kernels.filters import mix
from petrecon.progress import task
from petrecon.projection.warp import hat_matrix

_CELL_VOXELS, _CELLS_ACROSS = 2.0, 56  # an image does not state its resolution, so its voxels and its width bound it


def reshaped(image: DynamicImage) -> DynamicImage | None:
    """Each frame in the shape of the scan's start, by cubic splines; None if nothing clearly moved.

    The image's axes must be at right angles.
    """
    if not image.frames:
        return None
    grid, values = (
        ImageGrid(image.values.shape[1:], image.voxel_size_mm),
        np.nan_to_num(image.values, posinf=0, neginf=0),
    )
    counts = np.maximum(values.sum(axis=(1, 2, 3), dtype=float), 0) * image.frames.duration_s
    counts *= image.nuclide.mean_decay(image.frames) if image.nuclide and image.decay_corrected else 1
    if not counts.any() or (groups := time_groups(counts))[-1] == 0:
        return None
    sizes_mm = [mm for mm, n in zip(grid.voxel_size_mm, grid.shape) if n > 1] or [1.0]
    cell_mm = max(_CELL_VOXELS * min(sizes_mm), 2 * grid.radius_mm / _CELLS_ACROSS)
    with task("Estimating motion"):
        flow, edges = flow_for(group_means(values, counts, groups), grid, cell_mm)
        if (modes := slow_fields(flow, edges, MOTION_DEFAULTS)) is None:
            return None
    fields = np.tensordot(over_time(image.frames.mid_s, counts, groups), modes, 1).astype(np.float32)

    def moved_back(frame: np.ndarray, field: np.ndarray) -> np.ndarray:
        for axis in range(3):
            field = mix(hat_matrix(grid.axis_mm(axis), flow.knots.axis_mm(axis)), field, axis + 1)
        indices = np.indices(grid.shape, np.float32) + field[::-1] / np.reshape(grid.voxel_size_mm, (3, 1, 1, 1))
        moved = ndimage.map_coordinates(np.nan_to_num(frame, posinf=0, neginf=0), indices, np.float32, mode="nearest")
        return np.where(field.any(axis=0), moved, frame)

    def all_moved_back(frames: np.ndarray) -> np.ndarray:
        return np.array(for_each(lambda t: moved_back(frames[t], fields[t]), range(len(frames))), np.float32)

    to_ras = image.affine @ np.linalg.inv(grid.affine(np.eye(4)))
    stored = Fields(np.einsum("ij,nj...->ni...", to_ras[:3, :3], fields).astype(np.float32), flow.knots.affine(to_ras))
    reason, sizes = described(np.linalg.norm(fields, axis=1).max(axis=(1, 2, 3)))
    record = {"corrected": True, "source": "the image", "reason": reason, "is_rigid": False, "largest_mm": sizes}
    own, debiased = image.metadata.get("petrecon", {}) | {"realignment": record}, image.debiased
    still = replace(
        image, values=all_moved_back(image.values), metadata=image.metadata | {"petrecon": own}, fields=stored
    )
    return still.with_debiased(all_moved_back(debiased.values)) if debiased else still
