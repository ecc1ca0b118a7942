"""Estimating a scan's scatter from its own emission data."""

import math
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
from scipy import ndimage

from petrecon._jit import using_threads
from petrecon._progress import track
from petrecon._text import PathLike
from petrecon.corrections import attenuation_factors, single_scatter
from petrecon.corrections.motion.grouping import held_within
from petrecon.corrections.tails import tail_scales
from petrecon.data import DynamicImage, Motion, Scan, Sinograms
from petrecon.data.background import Background
from petrecon.data.sinograms import ray_major
from petrecon.errors import InputError
from petrecon.geometry import ImageGrid
from petrecon.geometry.poses import pose_parameters
from petrecon.reconstruction.likelihood.building import likelihood_of, pilot_subsets
from petrecon.reconstruction.likelihood.padding import padded_grid
from petrecon.reconstruction.likelihood.sinogram_model import SinogramModel
from petrecon.reconstruction.likelihood.sinogram_projection import placement
from petrecon.reconstruction.motion.correcting import motion_option, with_motion
from petrecon.reconstruction.pilot.image import pilot_image
from petrecon.reconstruction.runtime.memory import Needs, allowed_bytes, estimate, must_stream, scratch_folder

_SINOGRAMS_HELD = 5
_ROUNDS = 3
_PIXELS_ACROSS = 64
_SAME_SCATTER_PIXELS = 0.5
_TAIL_SURVIVAL = 0.98


def estimate_scatter(
    scan: Scan,
    *,
    motion: Motion | PathLike = "auto",
    threads: int | None = None,
    memory: str | float | None = None,
    scratch: PathLike | None = None,
) -> Scan:
    """The scan with scatter added to its background, which so far holds the randoms at most.

    Coarse reconstruction alternates with single-scatter simulation, scaled per frame to the bins outside the patient.
    Scatter follows the head, so `motion` is settled here, as `reconstruct` would. The scan keeps the poses. The other
    options are those of `reconstruct` too.
    """
    if scan.mu_map is None or scan.factors is None:
        raise InputError("scatter is estimated from the μ-map; give --mu-map or --ct")
    if "scatter" in scan.corrections:
        raise InputError("the background holds scatter already; drop --estimate-scatter, or give randoms as --delayeds")
    with using_threads(threads), ExitStack() as stack:
        needs = estimate(scan, _coarse_grid(scan), lambda n_frames: 6 * n_frames, pilot_subsets(scan.layout.n_views))
        extra = 4.0 * _SINOGRAMS_HELD * math.prod(scan.layout.shape[-3:])
        needs = Needs(needs.in_memory + extra, needs.streamed + extra, needs.disk)
        folder = scratch_folder(stack, scratch, needs.disk) if must_stream(needs, memory) else None
        scan = with_motion(scan, motion_option(motion, scan), scan.grid, scan.psf_fwhm_mm, allowed_bytes(memory))
        randoms, n = scan.expected_background, scan.n_frames
        grid, current = padded_grid(scan, _coarse_grid(scan))[0], scan
        model = SinogramModel(scan, grid, psf_fwhm_mm=0.0)
        efficiency = model.efficiency
        tails = _tails(model) & (efficiency > 0)
        by_ray = np.ascontiguousarray(ray_major(tails)).T.reshape(tails.shape)
        prompts = np.array(
            [each.values[each.sample(by_ray)].sum(dtype=float) for each in map(scan.counts.sparse, range(n))]
        )
        net = prompts - ([(frame * tails).sum(dtype=float) for frame in randoms] if randoms else 0)
        for _ in track(range(_ROUNDS), "Estimating scatter"):
            activity = pilot_image(
                likelihood_of(current, grid, 0.0, folder=folder)[0], 2 * grid.voxel_size_mm[2], epochs=3
            )
            simulated = _simulated(scan, model, activity)
            in_tails, totals = np.array(
                [[(each := frame * efficiency)[tails].sum(dtype=float), each.sum(dtype=float)] for frame in simulated]
            ).T
            scales = tail_scales(net, prompts, in_tails * scan.frame_scales)
            current = replace(scan, background=_added(randoms, simulated, efficiency, scales * scan.frame_scales))
    trues = scan.counts.totals - ([frame.sum(dtype=float) for frame in randoms] if randoms else 0)
    summed = model.acquisitions.summed
    fractions = 100 * summed(scales * scan.frame_scales * totals) / np.maximum(summed(trues), 1)
    note = f"scatter was simulated and scaled to the tails by {scales.min():.2f} to {scales.max():.2f}"
    facts = scan.metadata | {"ScatterFraction": np.round(np.clip(fractions, 0, 100), 2).tolist()}
    return replace(current, corrections=(*scan.corrections, "scatter"), notes=(*scan.notes, note), metadata=facts)


def _alike(model: SinogramModel) -> list[np.ndarray]:
    """Runs of acquisitions whose poses are so near that they scatter alike, scatter being smooth."""
    poses = np.array([placement(model.acquisitions, a) for a in range(len(model.frame_of))])
    metric = np.diag([1, 1, 1, *[(0.4 * model.grid.radius_mm) ** 2] * 3])
    groups = held_within(pose_parameters(poses), metric, _SAME_SCATTER_PIXELS * model.grid.voxel_size_mm[2])
    return [np.flatnonzero(groups == each) for each in range(groups[-1] + 1)]


def _tails(model: SinogramModel) -> np.ndarray:
    """(plane, view, bin): the lines that pass well clear of the patient in every pose."""
    clear = np.ones(model.layout.shape[-3:], bool)
    for members in _alike(model):
        clear &= attenuation_factors(model.mu_map_in(members[len(members) // 2]), model.layout) > _TAIL_SURVIVAL
    return ndimage.minimum_filter1d(clear, 7, axis=-1)


def _simulated(scan: Scan, model: SinogramModel, activity: np.ndarray) -> Sinograms:
    """Each acquisition's single scatter, with the activity and the μ-map where they lay."""
    grid = model.projector.grid
    found: dict[int, tuple[Sinograms, int]] = {}
    for members in _alike(model):
        moved = np.stack([model.in_scanner(activity, a) for a in members])
        image = DynamicImage(moved, grid.affine(scan.to_ras), None, None, None, grid=grid)
        sinograms = single_scatter(image, model.mu_map_in(members[len(members) // 2]), scan.layout)
        found |= {int(a): (sinograms, i) for i, a in enumerate(members)}
    return Sinograms((len(found), *sinograms.shape[1:]), lambda a: found[a][0][found[a][1]])


def _coarse_grid(scan: Scan) -> ImageGrid:
    size = max(2 * scan.grid.radius_mm / _PIXELS_ACROSS, scan.grid.voxel_size_mm[2])
    return scan.grid.resized(voxel_size_mm=size, fov_mm=2 * (scan.grid.radius_mm + size))


def _added(randoms: Background | None, scatter: Sinograms, efficiency: np.ndarray, scales: np.ndarray) -> Sinograms:
    counts = Sinograms(scatter.shape, lambda t: np.float32(scales[t]) * efficiency * scatter[t])
    return randoms.plus_lines(counts) if randoms else counts
