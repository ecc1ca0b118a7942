"""Whether the whole object moved as some poses say, or only its organs did.

The fit of a pose follows the strongest structure, which in a trunk is a breathing liver or a filling bladder. The skin
is the witness: if the motion is rigid, the outline follows the poses on every side.
"""

import numpy as np
from scipy import ndimage

from petrecon.corrections.motion.registration import object_mask
from petrecon.geometry import ImageGrid
from petrecon.geometry.poses import pose_matrices, pose_parameters
from petrecon.kernels.filters import gaussian_blur
from petrecon.projection.warp import Warp

_BLOCK_CELLS = 2.0  # noise is taken as independent between blocks of this size
_SIGNIFICANCE = 2.5  # standard errors
_MOST_LOSS = 0.15  # of the gain. A head's neck loses a little


def _edges(image: np.ndarray, grid: ImageGrid, cell_mm: float) -> np.ndarray:
    """An image's fine structure over its local size, so that dim skin counts as much as bright, and at any time."""
    size = grid.voxel_size_mm
    band = gaussian_blur(image, 0.5 * cell_mm, size) - gaussian_blur(image, 1.0 * cell_mm, size)
    return band / np.sqrt(
        gaussian_blur(np.square(band), 1.2 * cell_mm, size)
        + np.float32(1e-8) * np.square(band).max()
        + np.float32(1e-30)
    )


def outline_follows(
    images: np.ndarray,
    weights: np.ndarray,
    poses: np.ndarray,
    grid: ImageGrid,
    cell_mm: float,
    matter: np.ndarray | None,
) -> bool | None:
    """Whether poses bring the outlines of successive images (image, z, y, x) closer, and clearly worsen no side.

    Each pair is compared as it is, and with each of the two moved half-way to the other. `weights` are their counts.
    The answer is None if the outline says nothing either way.
    """
    edges, gain = [_edges(each, grid, cell_mm) for each in images], np.zeros(grid.shape)
    within = np.broadcast_to(images.any(axis=(0, 1)), grid.shape).astype(np.float32)
    if len(within) > 2:
        within[[0, -1]] = 0
    for i in range(1, len(images)):
        move = poses[i] @ np.linalg.inv(poses[i - 1])
        half = pose_matrices(pose_parameters(move) / 2)
        forward, back = Warp(grid, grid, half), Warp(grid, grid, half @ np.linalg.inv(move))
        # Interpolation smooths the noise away, so the pair that is not aligned is moved too, both the same way.
        apart = forward.forward(edges[i] - edges[i - 1])
        aligned = back.forward(edges[i]) - forward.forward(edges[i - 1])
        seen = np.minimum(forward.forward(within), back.forward(within)) > 0.9
        weight = seen / (1 / weights[i] + 1 / weights[i - 1])
        gain += weight * (np.square(apart) - np.square(aligned))
    body = object_mask(
        gaussian_blur(np.tensordot(weights, images, 1), 0.7 * cell_mm, grid.voxel_size_mm), matter=matter
    )
    rim = body & ~ndimage.binary_erosion(body, iterations=3, border_value=1)
    if not rim.any():
        return None
    offsets = grid.points_mm(rim) - grid.points_mm(rim).mean(axis=0)
    sides = 2 * (offsets[:, 0] > offsets[:, 1]) + (offsets[:, 0] > -offsets[:, 1])
    cells = np.floor(offsets / (_BLOCK_CELLS * cell_mm)).astype(int) + 512
    names, blocks = np.unique(4 * (cells @ [1, 2**10, 2**20]) + sides, return_inverse=True)
    by_block = np.bincount(blocks, gain[rim])
    sums, errors = np.transpose([_sum_and_error(by_block[names % 4 == side]) for side in range(4)])
    total, error = _sum_and_error(by_block)
    is_clear, loss = total > _SIGNIFICANCE * error, -sums[sums < -errors].sum()
    if is_clear and loss < _MOST_LOSS * total:
        return True
    return False if is_clear or np.any(sums < -_SIGNIFICANCE * errors) else None


def _sum_and_error(values: np.ndarray) -> tuple[float, float]:
    return (float(values.sum()), float(np.sqrt(len(values)) * values.std(ddof=1))) if len(values) > 1 else (0.0, 0.0)
