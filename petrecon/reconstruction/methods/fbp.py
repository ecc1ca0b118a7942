"""Filtered back-projection, after precorrection, single-slice rebinning and arc correction."""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from petrecon.data.rebinning import direct_planes
from petrecon.kernels.filters import gaussian_blur
from petrecon.progress import track
from petrecon.projection import Projector
from petrecon.reconstruction.methods.em import FILTER_CELLS
from petrecon.reconstruction.methods.method import Method, Outcome, Problem
from petrecon.reconstruction.resolution import Resolution


def _ramp(n_bins: int, bin_mm: float) -> np.ndarray:
    """The transform of the band-limited ramp's samples, which unlike |frequency| keeps the mean right."""
    length = 2 * fft.next_fast_len(n_bins)
    distance = np.minimum(np.arange(length), length - np.arange(length))
    samples = np.where(distance % 2, -1 / (np.pi * np.maximum(distance, 1)) ** 2, (distance == 0) / 4)
    return fft.rfft(samples).real / bin_mm


def _fbp(problem: Problem) -> Outcome:
    scan, settings, grid = problem.scan, problem.settings, problem.settings.grid
    length = Resolution.of(scan.layout, grid, 0.0).cell_mm
    direct = direct_planes(scan, length)
    layout, bin_mm = direct.layout.without_tof(), scan.layout.central_bin_mm
    even = replace(layout, bin_size_mm=bin_mm, n_bins=2 * int(np.abs(layout.radial_mm()[[0, -1]]).min() / bin_mm) + 1)
    to_even = np.array(
        [np.interp(even.radial_mm(), layout.radial_mm(), unit) for unit in np.eye(layout.n_bins)], np.float32
    )
    projector, ramp = Projector(even, grid, rays=max(4, Projector(even, grid).rays)), _ramp(even.n_bins, bin_mm)
    coverage = projector.adjoint(np.ones(even.shape, np.float32))
    inside = grid.disc(min(grid.radius_mm, even.fov_radius_mm)) & (coverage > 1e-3 * coverage.max())
    factors = np.ones(layout.shape, np.float32) if direct.factors is None else direct.factors
    alive = factors > 1e-6 * factors.max()
    nearby = np.maximum(ndimage.gaussian_filter(alive.astype(np.float32), (0.5, 1, 1)), 1e-6)
    images = np.zeros((scan.n_frames, *grid.shape), np.float32)
    for t in track(range(scan.n_frames), "Reconstructing"):
        net = direct.counts.sparse(t).dense(layout.shape)
        if direct.expected_background:
            net -= direct.expected_background.summed_over_tof(t)
        lines = alive * net / np.where(alive, factors, 1)
        if not alive.all():  # gaps are filled from their surroundings
            lines = np.where(alive, lines, ndimage.gaussian_filter(lines, (0.5, 1, 1)) / nearby)
        filtered = fft.irfft(fft.rfft(lines @ to_even, 2 * (len(ramp) - 1)) * ramp)[..., : even.n_bins]
        images[t] = inside * np.pi * projector.adjoint(filtered) / np.where(inside, coverage, 1) / scan.frame_scales[t]
    fwhm_mm = round(FILTER_CELLS * length, 1) if settings.filter_fwhm_mm is None else settings.filter_fwhm_mm
    return Outcome(gaussian_blur(images, fwhm_mm, grid.voxel_size_mm), {"filter_fwhm_mm": fwhm_mm})


FBP = Method(
    reconstruct=_fbp,
    options=("filter_fwhm_mm",),
    description="by filtered back-projection after single-slice rebinning",
    follows_motion=False,
    compared_with_filter=True,
)
