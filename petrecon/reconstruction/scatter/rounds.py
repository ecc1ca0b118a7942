"""Estimating a scan's scatter from its own emission data."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from petrecon.checks.overview import LEAST_EFFECT, Overview, overviews_by_bed
from petrecon.corrections.motion.grouping import held_within
from petrecon.corrections.scatter_tof import counts_by_tof_bin, tof_shares
from petrecon.corrections.tails import shows_no_scatter, tail_scales
from petrecon.data import Fields, Motion, Scan, Sinograms
from petrecon.data.background import Background, Cells, CoarseTofBackground
from petrecon.data.rebinning import summed_tof_bins
from petrecon.errors import InputError, warn, withheld_warnings
from petrecon.files.names import PathLike
from petrecon.files.publishing import using_scratch
from petrecon.geometry import ImageGrid, SinogramLayout
from petrecon.geometry.poses import pose_parameters
from petrecon.kernels.compiling import using_threads
from petrecon.progress import track
from petrecon.reconstruction.likelihood.poisson import likelihood_of, pilot_subsets
from petrecon.reconstruction.likelihood.projection import placement
from petrecon.reconstruction.likelihood.system_model import SystemModel, padded_grid
from petrecon.reconstruction.motion.poses import motion_option, with_motion
from petrecon.reconstruction.parameters import Parameters
from petrecon.reconstruction.pilot.image import pilot_image
from petrecon.reconstruction.runtime.memory import Plan, allowed_bytes, scratch_folder
from petrecon.reconstruction.runtime.memory_estimate import Job, Work
from petrecon.reconstruction.scatter.group import ScatterGroup

NO_SCATTER = "the counts beside the patient show no scatter, so none was estimated"
_SINOGRAMS_HELD = 5
_LONGER = Parameters(pilot_epochs=4)  # per round, each of which goes on from the last one's image
_MOST_ROUNDS, _SETTLED = 8, 0.01  # the rounds end when the scatter's total changes by less than this
_MOST_SCATTER = 0.7  # of the counts; it bounds the relaxation where the background is wrong
_PIXELS_ACROSS = 64
_SAME_SCATTER_PIXELS = 0.5


def estimate_scatter(
    scan: Scan,
    *,
    motion: Motion | Fields | PathLike = "auto",
    threads: int | None = None,
    memory: str | float | None = None,
    scratch: PathLike | None = None,
) -> Scan:
    """The scan with scatter added to its background, which so far holds the randoms at most.

    `reconstruct` does this unasked. Call it to keep the estimate with a scan.
    Scatter follows the head, so `motion` is settled here, as `reconstruct` would. The scan keeps the poses. The other
    options are those of `reconstruct` too.
    """
    if scan.mu_map is None or scan.factors is None:
        raise InputError("scatter is estimated from the μ-map; give --mu-map or --ct")
    if "scatter" in scan.corrections:
        raise InputError("the background holds scatter already; drop --estimate-scatter, or give randoms as --delayeds")
    with using_threads(threads), using_scratch(scratch):
        scan = with_motion(scan, motion_option(motion, scan), scan.grid, scan.psf_fwhm_mm, allowed_bytes(memory))
        return with_scatter(scan, overviews_by_bed(scan), memory)


def with_scatter(scan: Scan, overviews: dict[float, Overview], memory: str | float | None) -> Scan:
    """For a scan with its poses. One whose tails show no scatter is left as it is, with a note.

    Coarse reconstruction alternates with a simulation of scatter, scaled per frame to the bins outside the patient.
    That is done on the sums over any TOF bins, whose shares are simulated at the end.

    Too much activity gives too much scatter, and so too little activity in the next round, by the ratio of scatter to
    unscattered counts. In a large body that swing does not die out. So each round moves the activity only by 1 - F of
    the way to its new image, where F is the scatter fraction.
    """
    with ExitStack() as stack:
        work = Work(images=6 * len(scan.image_frames or [None]), sinograms=_SINOGRAMS_HELD)
        plan = Plan(Job(scan, scan, _coarse_grid(scan), pilot_subsets(scan.layout.n_views)), work, work, memory)
        folder = scratch_folder(stack, plan.disk_bytes) if plan.streams else None
        lines = summed_tof_bins(scan)
        grid, randoms = padded_grid(scan, _coarse_grid(scan))[0], lines.expected_background
        model, current = SystemModel(lines, grid, psf_fwhm_mm=0.0), lines
        groups = [
            ScatterGroup(lines, model, own, overviews[model.acquisitions.bed_mm[own[0]]]) for own in _alike(model)
        ]
        trues = scan.counts.totals - ([frame.sum(dtype=float) for frame in randoms] if randoms else 0)
        fraction, activity = 0.0, None
        for _ in track(range(_MOST_ROUNDS), "Estimating scatter"):
            data = likelihood_of(current, grid, 0.0, folder=folder)[0]
            image = pilot_image(data, _LONGER, fwhm_mm=2 * grid.voxel_size_mm[2], start=activity)
            is_first, activity = (
                activity is None,
                image if activity is None else fraction * activity + (1 - fraction) * image,
            )
            del data, image
            with withheld_warnings() as messages:
                for group in groups:
                    group.simulate(activity)
            net, prompts, in_tails, scatter_sums, flat_sums = np.concatenate([group.sums for group in groups], axis=1)
            simulated = sum(each.unscaled_in_tails for each in groups)
            if is_first and shows_no_scatter(net.sum(), prompts.sum(), simulated, _was_simulated_without_scatter(scan)):
                return replace(scan, notes=(*scan.notes, NO_SCATTER))
            fitted = tail_scales(net, prompts, in_tails * scan.frame_scales)
            scales = fitted * scan.frame_scales
            scatter = _counts(groups, model.efficiency, scales)
            shapeless = _with_flat(randoms, scales * np.concatenate([group.flat for group in groups]), model.efficiency)
            current = replace(lines, background=_added(shapeless, scatter))
            before, fraction = fraction, min(scales @ (scatter_sums + flat_sums) / max(trues.sum(), 1), _MOST_SCATTER)
            if abs(fraction - before) <= _SETTLED * fraction:
                break
        with withheld_warnings():
            background = (
                _by_tof_bin(groups, shapeless, scatter, scan.layout) if scan.layout.is_tof else current.background
            )
    for message in dict.fromkeys(messages):
        warn(message)
    summed, fitted = (
        model.acquisitions.summed,
        fitted * np.concatenate([[each.scale] * len(each.members) for each in groups]),
    )
    fractions = 100 * summed(scales * scatter_sums) / np.maximum(summed(trues - scales * flat_sums), 1)
    note = f"scatter was simulated and scaled to the tails by {fitted.min():.2f} to {fitted.max():.2f}"
    if (share := scales @ flat_sums / scan.counts.totals.sum()) > LEAST_EFFECT:
        kind = "prompt gammas" if scan.nuclide and scan.nuclide.has_prompt_gammas else "randoms"
        note += f", with a flat background of {share:.0%} of the counts for {kind}"
    facts = scan.metadata | {"ScatterFraction": np.round(np.clip(fractions, 0, 100), 2).tolist()}
    corrections = tuple(dict.fromkeys((*scan.corrections, "scatter")))
    return replace(scan, background=background, corrections=corrections, notes=(*scan.notes, note), metadata=facts)


def _was_simulated_without_scatter(scan: Scan) -> bool:
    """Then tails that are too few to tell count as empty. In a measured scan they leave the physics to decide."""
    return "Simulation" in scan.metadata and not (scan.metadata["Simulation"].get("arguments") or {}).get("scatter")


def _with_flat(randoms: Background | None, levels: np.ndarray, efficiency: np.ndarray) -> Sinograms | None:
    if not levels.any():
        return randoms
    return _added(randoms, Sinograms((len(levels), *efficiency.shape), lambda a: np.float32(levels[a]) * efficiency))


def _alike(model: SystemModel) -> list[np.ndarray]:
    """Runs of acquisitions whose poses are so near that they scatter alike, scatter being smooth."""
    poses = np.array([placement(model.acquisitions, a) for a in range(len(model.frame_of))])
    metric = np.diag([1, 1, 1, *[(0.4 * model.grid.radius_mm) ** 2] * 3])
    groups = held_within(pose_parameters(poses), metric, _SAME_SCATTER_PIXELS * model.grid.voxel_size_mm[2])
    return [np.flatnonzero(groups == each) for each in range(groups[-1] + 1)]


def _counts(groups: list[ScatterGroup], efficiency: np.ndarray, scales: np.ndarray) -> Sinograms:
    """Each acquisition's scattered counts on each line."""
    places = [(group.lines, i) for group in groups for i in range(len(group.members))]
    return Sinograms(
        (len(places), *efficiency.shape), lambda a: np.float32(scales[a]) * efficiency * places[a][0][places[a][1]]
    )


def _by_tof_bin(
    groups: list[ScatterGroup], randoms: Sinograms | None, scatter: Sinograms, layout: SinogramLayout
) -> Background:
    cells, places = Cells.of(layout), []
    for group in groups:
        by_component = counts_by_tof_bin(group.simulation(layout), cells)
        places += [(weights, by_component) for weights in group.weights]
    profiles = Sinograms(
        (len(places), layout.n_tof_bins, *cells.shape), lambda a: tof_shares(np.tensordot(*places[a], 1))
    )
    flat = randoms.__getitem__ if randoms else lambda _: np.zeros(scatter.shape[1:], np.float32)
    return CoarseTofBackground.of_scatter(flat, scatter, profiles, cells)


def _coarse_grid(scan: Scan) -> ImageGrid:
    size = max(2 * scan.grid.radius_mm / _PIXELS_ACROSS, scan.grid.voxel_size_mm[2])
    return scan.grid.resized(voxel_size_mm=size, fov_mm=2 * (scan.grid.radius_mm + size))


def _added(randoms: Sinograms | None, scatter: Sinograms) -> Sinograms:
    return Sinograms(scatter.shape, lambda a: scatter[a] + randoms[a]) if randoms else scatter
