"""Estimating a scan's scatter from its own emission data."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from petrecon._jit import using_threads
from petrecon._progress import track
from petrecon.corrections import attenuation_factors, single_scatter
from petrecon.corrections.tails import tail_scales
from petrecon.data import Scan, Sinograms
from petrecon.data.background import Background
from petrecon.data.sinograms import ray_major
from petrecon.errors import InputError
from petrecon.geometry import ImageGrid
from petrecon.reconstruction.likelihood.building import likelihood_of
from petrecon.reconstruction.pilot.image import pilot_image

_ROUNDS = 3
_PIXELS_ACROSS = 64
_TAIL_SURVIVAL = 0.98


def estimate_scatter(scan: Scan, *, threads: int | None = None) -> Scan:
    """The scan with scatter added to its background, which so far holds the randoms at most.

    Coarse reconstruction alternates with single-scatter simulation, scaled per frame to the bins outside the patient.
    """
    if scan.mu_map is None or scan.factors is None:
        raise InputError("scatter is estimated from the μ-map; give --mu-map or --ct")
    if "scatter" in scan.corrections:
        raise InputError("the background holds scatter already; drop --estimate-scatter, or give randoms as --delayeds")
    layout, randoms, n = scan.layout, scan.expected_background, scan.n_frames
    with using_threads(threads):
        survival = attenuation_factors(scan.mu_map, layout)
        efficiency = scan.factors / np.maximum(survival, 1e-6)
        tails = ndimage.minimum_filter1d(survival > _TAIL_SURVIVAL, 7, axis=-1) & (efficiency > 0)
        by_ray = np.ascontiguousarray(ray_major(tails)).T.reshape(tails.shape)
        prompts = np.array(
            [each.values[each.sample(by_ray)].sum(dtype=float) for each in map(scan.counts.sparse, range(n))]
        )
        net = prompts - ([(frame * tails).sum(dtype=float) for frame in randoms] if randoms else 0)
        grid, current = _coarse_grid(scan), scan
        for _ in track(range(_ROUNDS), "Estimating scatter"):
            data = likelihood_of(current, grid, 0.0)[0]
            activity = pilot_image(data, 2 * grid.voxel_size_mm[2], epochs=3)
            simulated = single_scatter(scan.image(activity, grid), scan.mu_map, layout)
            in_tails, totals = np.array(
                [[(each := frame * efficiency)[tails].sum(dtype=float), each.sum(dtype=float)] for frame in simulated]
            ).T
            scales = tail_scales(net, prompts, in_tails * scan.frame_scales)
            current = replace(scan, background=_added(randoms, simulated, efficiency, scales * scan.frame_scales))
    fractions = (
        100
        * scales
        * scan.frame_scales
        * totals
        / np.maximum(scan.counts.totals - ([frame.sum(dtype=float) for frame in randoms] if randoms else 0), 1)
    )
    note = f"scatter was simulated and scaled to the tails by {scales.min():.2f} to {scales.max():.2f}"
    facts = scan.metadata | {"ScatterFraction": np.round(np.clip(fractions, 0, 100), 2).tolist()}
    return replace(current, corrections=(*scan.corrections, "scatter"), notes=(*scan.notes, note), metadata=facts)


def _coarse_grid(scan: Scan) -> ImageGrid:
    size = max(2 * scan.grid.radius_mm / _PIXELS_ACROSS, scan.grid.voxel_size_mm[2])
    return scan.grid.resized(voxel_size_mm=size, fov_mm=2 * (scan.grid.radius_mm + size))


def _added(randoms: Background | None, scatter: Sinograms, efficiency: np.ndarray, scales: np.ndarray) -> Sinograms:
    counts = Sinograms(scatter.shape, lambda t: np.float32(scales[t]) * efficiency * scatter[t])
    return randoms.plus_lines(counts) if randoms else counts
