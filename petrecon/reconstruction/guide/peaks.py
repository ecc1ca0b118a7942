"""Small hot spots stay in the guide, whatever the network makes of them.

The network was fitted by least squares, so it shrinks a spot by the chance that it is noise. That lowers the error, and
takes a tenth more of a 6 mm lesion's contrast than the default does when there are few counts.
"""

from functools import partial

import numpy as np
from scipy import ndimage

from petrecon._filters import gaussian_blur
from petrecon.reconstruction.parameters import PARAMETERS


def lost_peaks(
    before: np.ndarray, after: np.ndarray, cell_mm: float, voxel_size_mm: tuple[float, float, float]
) -> np.ndarray:
    """What to add to the image `after`, (z, y, x), to give the peaks of `before` their contrast back.

    The contrast D is a difference of two Gaussians, and a peak is its largest value within half a resolution element.
    Each peak gets a Gaussian spot in proportion to its loss l = max(D before - D after, 0). One factor on their sum s
    makes ⟨l, D s⟩ = ⟨l, l⟩, which restores a lone peak exactly.
    """
    blur = partial(gaussian_blur, voxel_size_mm=voxel_size_mm)
    centre_mm, spot_mm, surround_mm = (cells * cell_mm for cells in PARAMETERS.peak_cells)

    def contrast(image: np.ndarray) -> np.ndarray:
        return blur(image, centre_mm) - blur(image, surround_mm)

    own, window = contrast(before), [2 * max(round(cell_mm / 2 / size), 1) + 1 for size in voxel_size_mm]
    is_peak = (own == ndimage.maximum_filter(own, window)) & (own > 0)
    losses = np.maximum(own - contrast(after), 0) * is_peak
    spots = blur(losses, spot_mm)
    restored = float(np.vdot(losses, contrast(spots)))
    return spots * np.float32(np.vdot(losses, losses) / restored if restored > 0 else 0)
