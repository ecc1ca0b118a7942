"""Bringing a μ-map that was taken at another breath to the shape of the image.

A CT takes a second, often with the breath held in. The field of a breath says how the organs lay at any depth of it. So
the μ-map is moved back from several depths, and the one is taken with which an image best explains the counts.
"""

from dataclasses import replace

import numpy as np
from scipy.special import kl_div

from petrecon.corrections.attenuation import attenuation_factors, efficiency_of
from petrecon.data import Scan, Volume
from petrecon.data.deformation import Deformation
from petrecon.data.rebinning import summed_counts, summed_tof_bins
from petrecon.projection.warp import FieldWarp
from petrecon.reconstruction.likelihood.em import em_image
from petrecon.reconstruction.likelihood.poisson import likelihood_of
from petrecon.reconstruction.motion.gates import sums_of_frames
from petrecon.reconstruction.motion.poses import RECORD

_DEPTHS = np.arange(-0.5, 3.1, 0.5)  # in usual breaths; one that is held can be far deeper
_LEAST_GAIN = 12.5  # in log-likelihood: five standard deviations
_EPOCHS, _PIXELS_ACROSS, _VIEWS = 4, 64, 24


def with_exhaled_mu_map(scan: Scan) -> Scan:
    """For a scan whose background holds its scatter. It is returned as it is unless its breathing is corrected, and its
    μ-map clearly lies at another depth than the image."""
    breath = scan.acquisitions.deformation if scan.acquisitions else None
    mu_map, efficiency = scan.mu_map, efficiency_of(scan) if breath else None
    if not (breath and mu_map and efficiency is not None and "breathing" in scan.metadata.get(RECORD, {})):
        return scan
    # The lowest gate, before any slow change.
    distances = np.abs(breath.weights).sum(axis=1)
    members, own_depth = distances == distances.min(), breath.weights[distances.argmin(), 0]
    counts = summed_counts(scan, np.flatnonzero(members).tolist())
    at_rest = summed_tof_bins(sums_of_frames(replace(scan, acquisitions=None), [counts], 1.0 * members[None]))
    misfits = np.array([_misfit(at_rest, efficiency, _moved(mu_map, breath, each - own_depth)) for each in _DEPTHS])
    best = 1 + int(misfits[1:-1].argmin())
    if misfits[_DEPTHS == 0][0] - misfits[best] < _LEAST_GAIN:
        return scan
    near = slice(best - 1, best + 2)
    curvature, slope, _ = np.polyfit(_DEPTHS[near], misfits[near], 2)
    depth = float(np.clip(-slope / (2 * curvature), *_DEPTHS[near][::2])) if curvature > 0 else _DEPTHS[best]
    mu_map, size_mm = _moved(mu_map, breath, depth), depth * np.linalg.norm(breath.modes[0], axis=0).max()
    note = f"the μ-map was taken at {depth:.1f} of a usual breath, and was moved back by up to {size_mm:.0f} mm"
    factors = efficiency * attenuation_factors(mu_map, scan.layout)
    return replace(scan, mu_map=mu_map, factors=factors, notes=(*scan.notes, note))


def _moved(mu_map: Volume, breath: Deformation, depth: float) -> Volume:
    """Back from that depth of the breath."""
    grid = mu_map.scanner_grid(np.eye(4))
    warp = FieldWarp(grid, grid, np.float32(depth) * breath.modes[0], breath.grid)
    return replace(mu_map, values=warp.forward(mu_map.values))


def _misfit(scan: Scan, efficiency: np.ndarray, mu_map: Volume) -> float:
    """Σ KL(counts, their means) over some views of one frame, for a coarse image that is made with this μ-map."""
    layout, factors = scan.layout, efficiency * attenuation_factors(mu_map, scan.layout)
    grid = scan.grid.resized(voxel_size_mm=max(2 * scan.grid.radius_mm / _PIXELS_ACROSS, scan.grid.voxel_size_mm[2]))
    data, model = likelihood_of(replace(scan, mu_map=None, factors=factors), grid, scan.psf_fwhm_mm, voxel_means=True)
    views = np.arange(0, layout.n_views, max(layout.n_views // _VIEWS, 1))
    mean = model.scales[0] * factors[:, views] * model.projector.forward(em_image(data, _EPOCHS)[0], views)
    if model.background:
        mean += model.background.per_bin(0, views)
    counts = scan.counts.sparse(0).in_views(views, layout.n_views).dense(mean.shape)
    return float(kl_div(counts, np.maximum(mean, 1e-3))[model.seen[:, views]].sum(dtype=float))
