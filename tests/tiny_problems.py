"""Scans so small that a generic solver can take their whole system matrix."""

import numpy as np
from helpers import small_layout

import petrecon
from petrecon.geometry import ImageGrid
from petrecon.projection import Projector
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.likelihood.system_model import SystemModel


def tiny_scan(rings=1, n_frames=4, **options):
    rng, layout = np.random.default_rng(0), small_layout(rings, 3, detectors=16, bins=9, radius_mm=40.0, **options)
    grid = ImageGrid((2 * rings - 1, *[7 if rings == 1 else 5] * 2), (4.0, 7.0, 7.0))
    activity = rng.uniform(0, 3, (n_frames, *grid.shape)) * (rng.random(grid.shape) > 0.4) * grid.disc(grid.radius_mm)
    frames, factors = (
        petrecon.Frames.from_durations(np.geomspace(0.2, 2, n_frames)),
        rng.uniform(0.5, 1.5, layout.shape[-3:]).astype(np.float32),
    )
    background = np.full((n_frames, *layout.shape[-3:]), 0.3, np.float32)
    trues = (Projector(layout, grid).forward(activity).T * frames.duration_s).T * factors
    return petrecon.Scan(
        counts=rng.poisson(trues + 0.3 / layout.n_tof_bins),
        layout=layout,
        frames=frames,
        factors=factors,
        background=background,
        grid=grid,
    )


def data_term(scan, grid, psf_fwhm_mm):
    return PoissonData(SystemModel(scan, grid, psf_fwhm_mm=psf_fwhm_mm), scan.counts)


def system_matrix(data):
    n = int(np.prod(data.grid.shape))
    return data.model.projector.forward(np.eye(n).reshape(n, *data.grid.shape)).reshape(n, -1).T.astype(float)
