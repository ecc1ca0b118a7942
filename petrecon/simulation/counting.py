"""From activity to counts."""

import math
from functools import cache

import numpy as np

from petrecon.data.background import Background
from petrecon.data.sinograms import SparseSinogram
from petrecon.geometry import ImageGrid
from petrecon.projection import Projector

_BINS_AT_ONCE = 2**25


def draw_counts(
    projector: Projector, activity: np.ndarray, factors: np.ndarray, background: Background, rngs: list
) -> list[SparseSinogram]:
    """Project a few views at a time, so that a TOF sinogram is never held whole. There is a background per image."""
    layout, background = projector.layout, background.with_parts(len(activity), cache(background.parts))
    n_parts = min(math.ceil(len(activity) * math.prod(layout.shape) / _BINS_AT_ONCE), layout.n_views)
    parts: list[list[SparseSinogram]] = [[] for _ in rngs]
    for views in np.array_split(np.arange(layout.n_views), n_parts):
        for frame, mean in enumerate(projector.forward(activity, views)):
            mean *= factors[:, views]
            mean += background.per_bin(frame, views)
            np.maximum(mean, 0, out=mean)
            if rngs[frame]:
                by_ray = np.moveaxis(mean, (-2, -1), (0, 1))
                by_ray[...] = rngs[frame].poisson(by_ray)
            parts[frame].append(SparseSinogram.from_dense(mean))
    return [SparseSinogram.joined(each) for each in parts]


def coarsened(fine: np.ndarray, grid: ImageGrid) -> np.ndarray:
    """The means over the voxels of `grid`, from one that is twice as fine."""
    nz, ny, nx = grid.shape
    return fine.reshape(nz, -1, ny, 2, nx, 2).mean(axis=1).sum(axis=2) @ np.full(2, 0.25, np.float32)
