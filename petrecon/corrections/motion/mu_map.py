"""What a μ-map needs in order to move with the patient."""

import numpy as np
from scipy import ndimage

from petrecon.corrections.attenuation import WATER_PER_MM
from petrecon.data import Volume
from petrecon.geometry import ImageGrid, SinogramLayout
from petrecon.projection import Projector

_SUBSETS, _EPOCHS = 8, 6


def hardware_mask(mu: np.ndarray, active: np.ndarray, grid: ImageGrid, cell_mm: float) -> np.ndarray:
    """Where a μ-map in 1/mm shows a bed, holder or coil, given where there is activity. All are (z, y, x) on `grid`.

    The patient reaches as far beyond the activity as the air usually begins, which is farther for a cold scalp or a
    phantom's wall. Hardware is what lies beyond that.
    """
    size, matter = grid.voxel_size_mm, mu > 0.1 * WATER_PER_MM
    if not (active.any() and matter.any()):
        return np.zeros(mu.shape, bool)
    beyond_mm = ndimage.distance_transform_edt(~active, size)
    to_air_mm = ndimage.distance_transform_edt(matter, size)
    rim = active & ~ndimage.binary_erosion(active, border_value=1)
    depth_mm = np.median(to_air_mm[rim]) if rim.any() else 0.0
    if depth_mm > 1.5 * cell_mm:
        # Only an organ is active. The patient is then all that is thick and joins it.
        thick = ndimage.label(to_air_mm > 0.7 * cell_mm)[0]
        core = np.isin(thick, thick[active & (thick > 0)])
        beyond_mm, depth_mm = ndimage.distance_transform_edt(~core, size), 0.7 * cell_mm
    margin_mm = depth_mm + 0.5 * cell_mm
    far = matter & (beyond_mm > margin_mm)
    # A cold nose or ear is a small piece of what lies beyond. Hardware is large, and has a faint rim too.
    pieces = ndimage.label(far)[0]
    sizes = np.bincount(pieces.ravel()) * np.prod([each for each, k in zip(size, mu.shape) if k > 1])
    large = far & (sizes > (2.5 * cell_mm) ** np.sum(np.array(mu.shape) > 1))[pieces]
    if not large.any():
        return large
    apart = ndimage.label(matter)[0]
    untouched = matter & ~np.isin(apart, apart[active & matter])
    seeds = large | untouched
    return ndimage.distance_transform_edt(~seeds, size) < beyond_mm


def mu_map_from_survival(survival: np.ndarray, layout: SinogramLayout, grid: ImageGrid, to_ras: np.ndarray) -> Volume:
    """The μ-map whose line integrals are -ln(survival), by OSEM. Bins whose survival is 0 are left out."""
    projector, known = Projector(layout.without_tof(), grid), (survival > 0).astype(np.float32)
    lines = np.maximum(-np.log(np.where(survival > 0, survival, 1)), 0).astype(np.float32)
    mu = np.broadcast_to(grid.disc(grid.radius_mm) * np.float32(WATER_PER_MM), grid.shape).copy()
    subsets = [np.arange(first, layout.n_views, _SUBSETS) for first in range(min(_SUBSETS, layout.n_views))]
    sensitivities = [np.maximum(projector.adjoint(known[:, views], views), 1e-6) for views in subsets]
    for views, sensitivity in list(zip(subsets, sensitivities)) * _EPOCHS:
        mu *= projector.adjoint(lines[:, views] / np.maximum(projector.forward(mu, views), 1e-6), views) / sensitivity
        np.maximum(mu, 0, out=mu)
    return Volume(mu, grid.affine(to_ras), "1/mm", grid=grid)
