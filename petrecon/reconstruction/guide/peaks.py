"""Small hot and cold spots stay in the guide, whatever the network makes of them.

The network was fitted by least squares, so it shrinks a spot by the chance that it is noise. That lowers the error, but
with few counts it takes a tenth of the contrast that the default keeps of a 6 mm lesion.
"""

from functools import partial

import numpy as np
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, cg

from petrecon.kernels.filters import gaussian_blur

_PEAK_CELLS = 0.4, 0.6, 1.2  # the FWHM of a peak's centre, spot and surround


def lost_peaks(
    before: np.ndarray, after: np.ndarray, cell_mm: float, voxel_size_mm: tuple[float, float, float]
) -> np.ndarray:
    """What to add to the image `after`, (z, y, x), to give the peaks of `before` their contrast back.

    The contrast D is a difference of two Gaussians, and a peak is its highest or lowest value within half a resolution
    element. Each peak that has shrunk gets a Gaussian spot. Their heights make D (after + spots) = D before at all of
    these peaks. They are found together, since D has a ring of the other sign around each spot.

    No voxel goes beyond its value in `before`, so nothing is added that it does not show.
    """
    blur = partial(gaussian_blur, voxel_size_mm=voxel_size_mm)
    centre_mm, spot_mm, surround_mm = (cells * cell_mm for cells in _PEAK_CELLS)

    def contrast(image: np.ndarray) -> np.ndarray:
        return blur(image, centre_mm) - blur(image, surround_mm)

    own, window = contrast(before), [2 * max(round(cell_mm / 2 / size), 1) + 1 for size in voxel_size_mm]
    is_peak = own == np.where(own > 0, ndimage.maximum_filter(own, window), ndimage.minimum_filter(own, window))
    losses = own - contrast(after)
    has_shrunk = is_peak & (losses * own > 0)

    def spots(heights: np.ndarray) -> np.ndarray:
        image = np.zeros_like(own)
        image[has_shrunk] = heights
        return blur(image, spot_mm)

    shape = (int(has_shrunk.sum()),) * 2
    response = LinearOperator(shape, lambda heights: contrast(spots(heights))[has_shrunk], dtype=own.dtype)
    added, room = spots(cg(response, losses[has_shrunk], rtol=0.03, maxiter=6)[0]), before - after
    return np.clip(added, np.minimum(room, 0), np.maximum(room, 0))
