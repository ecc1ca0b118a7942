"""A rough image of a scan's overview, with which a check confirms a fault and measures its effect."""

import numpy as np
from scipy import ndimage

from petrecon.checks.overview import Overview
from petrecon.corrections.motion.registration import object_mask
from petrecon.geometry.models import default_grid
from petrecon.projection import Projector

_BINS_PER_PIXEL, _SUBSETS, _EPOCHS = 1.5, 8, 4


class CoarseFit:
    """OSEM of the overview's summed counts, over the whole field of view. Sinograms are (plane, view, bin)."""

    def __init__(self, overview: Overview) -> None:
        layout, self._counts = overview.scan.layout.without_tof(), overview.whole
        size = _BINS_PER_PIXEL * layout.central_bin_mm
        grid = default_grid(layout).resized(voxel_size_mm=size, fov_mm=2 * (layout.fov_radius_mm + size))
        self._projector, self._field = Projector(layout, grid), grid.disc(layout.fov_radius_mm)
        self.factors = np.ones_like(self._counts) if overview.scan.factors is None else overview.scan.factors
        self.background = overview.whole_background

    def image(self, factors: np.ndarray, background: np.ndarray) -> np.ndarray:
        """(z, y, x), for this model of the counts. Bins whose factor is 0 are left out."""
        projector, n_views = self._projector, self._counts.shape[1]
        subsets = [np.arange(each, n_views, _SUBSETS) for each in range(min(_SUBSETS, n_views))]
        sensitivities = [projector.adjoint(factors[:, views], views) for views in subsets]
        image = np.broadcast_to(self._field, projector.grid.shape).astype(np.float32)
        image *= self._counts.sum() / max(np.vdot(image, sum(sensitivities)), 1e-30)
        for views, sensitivity in list(zip(subsets, sensitivities)) * _EPOCHS:
            mean = factors[:, views] * projector.forward(image, views) + background[:, views]
            back = projector.adjoint(factors[:, views] * self._counts[:, views] / np.maximum(mean, 1e-6), views)
            image *= np.divide(back, sensitivity, out=np.ones_like(back), where=sensitivity > 0)
        return image

    def mean_counts(self, image: np.ndarray) -> np.ndarray:
        """Those that the scan's own model expects of an image."""
        return self.factors * self._projector.forward(image) + self.background

    def error_against(self, right_image: np.ndarray) -> float:
        """By how much of the right activity in the body the scan's own model reads higher."""
        body = object_mask(ndimage.uniform_filter(right_image, 3))
        return float(self.image(self.factors, self.background)[body].sum() / max(right_image[body].sum(), 1e-30) - 1)
