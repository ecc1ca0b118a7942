"""Scans of bodies whose organs move or fill while the rest lies still. They are made without the simulator."""

import numpy as np

import petrecon
from petrecon.corrections import attenuation_factors
from petrecon.data import Volume
from petrecon.projection import Projector


def body_scan(model, kind, counts, seed=0):
    """Six frames of a small trunk: "breathing" moves its liver and front wall, and "bladder" fills an organ."""
    grid, layout = model.grid, model.layout
    z, y, x = np.ix_(*map(grid.axis_mm, range(3)))

    def blob(centre, half):
        radius = np.sqrt(sum(((axis - at) / size) ** 2 for axis, at, size in zip((x, y, z), centre, half)))
        return 1 / (1 + np.exp(np.minimum((radius - 1) * min(half) / 1.5, 50)))

    frames = []
    for t, depth in enumerate([0, 0.2, 1, 0.9, 0.4, -0.3]):
        breath = 10 * depth * (kind == "breathing")
        image = blob((0, -0.15 * breath, 0), (105, 72 + 0.15 * breath, 900)) + blob((0, 48, 0), (12, 12, 900))
        if kind == "breathing":
            image += 5 * blob((-40, -8 - 0.4 * breath, 15 + breath), (45, 38, 32))
            image += 8 * blob((42, -15 - 0.4 * breath, -12 + breath), (20, 20, 22))
        else:
            image += 30 * t * blob((0, -12 - 2 * t, -1.5 * t), np.array([16, 14, 14]) + 2.5 * t)
        frames.append(image)
    mu_map = Volume(np.float32(0.0096 * blob((0, 0, 0), (105, 72, 900))), grid.affine(np.eye(4)), "1/mm", grid=grid)
    factors = attenuation_factors(mu_map, layout)
    mean = Projector(layout, grid, psf_fwhm_mm=6.0).forward(np.float32(frames)) * factors
    return petrecon.Scan(
        counts=np.random.default_rng(seed).poisson(mean * counts / mean[-1].sum()),
        layout=layout,
        frames=petrecon.Frames.parse("6x300"),
        factors=factors,
        mu_map=mu_map,
        grid=grid,
        psf_fwhm_mm=6.0,
    )
