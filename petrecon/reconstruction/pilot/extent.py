"""Where the object is, and its typical activity, by statistics that no single organ can take over."""

import numpy as np

from petrecon.kernels.filters import gaussian_blur
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.parameters import PARAMETERS


def typical_value(values: np.ndarray, haze: float) -> float:
    """The lowest L that is the median of the values x when each has the weight min(x, L).

    Faint voxels count by their activity, so air and blurred edges count for little. No voxel counts for more than a
    typical one, so a hot organ counts by its volume alone. Values under twice the `haze` in the air are left out.
    """
    above = values[values > min(2 * haze, 0.5 * float(values.max()))]
    ordered = np.sort(above[:: len(above) // 2**16 + 1]).astype(float)
    sums, n = np.cumsum(ordered), len(ordered)
    # For L = ordered[i], the weight below it is sums[i], and that above it is (n - 1 - i) L.
    return float(ordered[np.argmax(sums >= (n - 1 - np.arange(n)) * ordered)])


def relative_activity(data: PoissonData, pilot: np.ndarray) -> np.ndarray:
    """(z, y, x): the smooth image of all counts, over its typical value in the object."""
    grid, length = data.grid, data.model.resolution.cell_mm
    # Counts from outside the image, and background that was not given, pile up on its rim.
    radius_mm = max(grid.radius_mm - PARAMETERS.rim_cells * length, 0.8 * grid.radius_mm)
    core = data.support & grid.disc(radius_mm)
    core = core if core.any() else data.support
    level = gaussian_blur(np.tensordot(data.scales, pilot, 1) * core, length, grid.voxel_size_mm) * core
    if not level.any():
        return core.astype(np.float32)
    air = core & (~grid.disc(radius_mm - length) if data.model.air is None else data.model.air)
    haze = float(np.median(level[air])) if air.any() else 0.0
    return level / np.float32(typical_value(level[core], haze))
