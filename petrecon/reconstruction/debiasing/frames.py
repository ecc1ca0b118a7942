"""Frames without the prior's bias, for regional curves.

A few unpenalised passes from a penalised estimate take its bias away, as in the debiased lasso (van de Geer et al.
2014). Whatever is large enough to be a region converges in them, while the finest edges stay the prior's. So these
frames have less partial volume than OSEM's. They are as noisy as OSEM's, and each has its own noise.
"""

import numpy as np

from petrecon.kernels.filters import gaussian_blur, per_frame
from petrecon.progress import track
from petrecon.reconstruction.likelihood.em import EM_RATIO, em_update, uniform_start
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.parameters import Parameters

SUBSETS = 12


def debiased_frames(data: PoissonData, images: np.ndarray, p: Parameters) -> np.ndarray:
    """OSEM from `images`, (frame, z, y, x): the mean of its iterates over the last pass.

    That mean does not depend on which subset came last. It also lets each subset take its share of the whole
    sensitivity in place of its own, which would cost a back-projection for every pose.
    """
    n, support = data.n_subsets, data.support
    floor = p.pilot_floor * per_frame(uniform_start(data).max(axis=(1, 2, 3)))
    # EM cannot revive a voxel that the prior has set to 0.
    current = gaussian_blur(images, data.model.resolution.cell_mm, data.grid.voxel_size_mm)
    np.maximum(images, np.float32(p.object_level) * current, out=current)
    back, mean = np.empty_like(current), np.zeros_like(current)
    sensitivity = np.where(support, data.sensitivity, np.float32(0))
    for epoch in track(range(p.debiasing_epochs), "Debiasing the frames"):
        for subset, views in enumerate(data.subsets()):
            np.maximum(current, floor, out=current, where=support)
            data.sweep(EM_RATIO, current, subset=(subset, n), out=back)
            em_update(current, back, sensitivity, data.model.n_views / len(views))
            if epoch == p.debiasing_epochs - 1:
                mean += current
    mean *= support / np.float32(n)
    return mean
