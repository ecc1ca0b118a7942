"""Activity beside a zoomed or off-centre image, modelled coarsely as a part of the background."""

from contextlib import ExitStack
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import ndimage

from petrecon.corrections.attenuation import WATER_PER_MM
from petrecon.corrections.motion.registration import object_mask
from petrecon.data import Scan, Sinograms
from petrecon.errors import warn
from petrecon.files.scratch import HiddenFolder
from petrecon.geometry import ImageGrid
from petrecon.geometry.models import default_grid
from petrecon.kernels.filters import gaussian_blur
from petrecon.progress import task
from petrecon.reconstruction.likelihood.em import em_image
from petrecon.reconstruction.likelihood.poisson import likelihood_of
from petrecon.reconstruction.runtime.storage import Storage

_EPOCHS = 8
_BINS_PER_PIXEL = 2
_LEAST_SHARE, _SHARE_TO_TELL = 0.003, 0.01  # of the activity, for it to be modelled, and for a warning


def is_shorter_than_scanner(scan: Scan, grid: ImageGrid) -> bool:
    z_mm, reach_mm = grid.axis_mm(0), float(np.abs(scan.layout.plane_z_mm).max())
    return bool(min(-z_mm[0], z_mm[-1]) + grid.voxel_size_mm[0] < reach_mm) and not scan.acquisitions


def _covered(coarse: ImageGrid, grid: ImageGrid, radius_mm: float, along_z: bool) -> np.ndarray:
    """The share of each coarse voxel that the image stands for: its grid, within its circle."""

    def within(axis: int) -> np.ndarray:
        ends, half = grid.axis_mm(axis)[[0, -1]], grid.voxel_size_mm[axis] / 2
        inside_mm = np.minimum(coarse.axis_mm(axis) - ends[0], ends[1] - coarse.axis_mm(axis)) + half
        return np.clip(inside_mm / coarse.voxel_size_mm[axis] + 0.5, 0, 1)

    from_rim_mm = radius_mm - np.hypot(coarse.axis_mm(1)[:, None], coarse.axis_mm(2))
    in_plane = np.minimum(np.outer(within(1), within(2)), np.clip(from_rim_mm / coarse.voxel_size_mm[2] + 0.5, 0, 1))
    return ((within(0) if along_z else np.ones(coarse.shape[0]))[:, None, None] * in_plane).astype(np.float32)


def with_surroundings(scan: Scan, grid: ImageGrid, storage: Storage) -> Scan:
    """The scan with the counts from outside `grid` in its background.

    The whole field of view is reconstructed on coarse voxels. Only what belongs to the patient is kept of it: a haze
    is randoms or scatter that the background lacks.
    """
    layout, size = scan.layout, _BINS_PER_PIXEL * scan.layout.central_bin_mm
    coarse = default_grid(layout).resized(voxel_size_mm=size, fov_mm=2 * (layout.fov_radius_mm + size))
    with task("Modelling what lies beside the image"), ExitStack() as stack:
        folder = stack.enter_context(HiddenFolder(storage.folder)) if storage.folder and storage.plan.streams else None
        data, model = likelihood_of(scan, coarse, 0.0, folder=folder)
        images = em_image(data, _EPOCHS)
    total = np.tensordot(data.scales, images, 1)
    matter = scan.mu_map.on_grid(coarse, scan.to_ras) > 0.5 * WATER_PER_MM if scan.mu_map else None
    body = ndimage.binary_dilation(
        object_mask(gaussian_blur(total, 3 * size, coarse.voxel_size_mm), matter=matter), iterations=2
    )
    outside = body * (1 - _covered(coarse, grid, grid.radius_mm, is_shorter_than_scanner(scan, grid)))
    share = float(np.vdot(outside, total) / max(total[body].sum(), 1e-30))
    if share < _LEAST_SHARE:
        return scan
    if share > _SHARE_TO_TELL:
        warn(
            f"{share:.0%} of the activity lies outside the image; it is modelled coarsely, so the image is "
            "right but for its rim. To see all of it, widen --fov or drop --like"
        )
    images *= outside
    before = scan.expected_background

    @lru_cache(maxsize=1)
    def background(a: int) -> np.ndarray:
        counts = model.projector.forward(model.in_scanner(images, a)) * (
            np.float32(scan.frame_scales[a]) * model.factors(a)
        )
        return np.maximum(counts, 0) + (before.per_bin(a) if before else 0)

    return replace(scan, background=Sinograms(scan.counts.shape, background))
