"""Choosing the prior's strength from the data alone, by the likelihood of counts that were held out."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import kl_div

from petrecon._progress import task
from petrecon.corrections.one_bed import at_bed, bed_positions_mm, seen_from
from petrecon.data import Scan
from petrecon.data.beds import has_beds
from petrecon.data.dispersion import dispersion
from petrecon.data.rebinning import direct_planes
from petrecon.data.resampling import thinned
from petrecon.geometry import ImageGrid
from petrecon.reconstruction.likelihood.building import likelihood_of
from petrecon.reconstruction.likelihood.model import Resolution
from petrecon.reconstruction.likelihood.padding import padded_grid
from petrecon.reconstruction.likelihood.sinogram_model import SinogramModel
from petrecon.reconstruction.parameters import PARAMETERS
from petrecon.reconstruction.pilot.image import pilot_image
from petrecon.reconstruction.pilot.time_basis import learn_basis
from petrecon.reconstruction.pilot.whitening import Whitening, whiten
from petrecon.reconstruction.priors.recipe import PriorInputs, PriorRecipe
from petrecon.reconstruction.settings import Settings
from petrecon.reconstruction.solvers.circulant import CirculantPpxa


def _sample(scan: Scan, settings: Settings, activity: np.ndarray) -> tuple[Scan, ImageGrid, float]:
    """A small problem like the whole: the most active few slices, in pixels no smaller than bins; and their z."""
    layout, grid, z_mm, bed_mm = scan.layout, settings.grid, 0.0, 0.0
    if has_beds(scan):
        bed_mm = bed_positions_mm(scan)[0]
        scan, grid = at_bed(scan, bed_mm), seen_from(grid, bed_mm)
        is_seen = np.abs(grid.axis_mm(0)) <= np.abs(layout.plane_z_mm).max() + grid.voxel_size_mm[0] / 2
        grid, activity = grid.padded(-int(is_seen.argmax()), -int(is_seen[::-1].argmax())), activity[is_seen]
    scanner, length = layout.scanner, Resolution.of(layout, grid, settings.psf_fwhm_mm).cell_mm
    n_rings = max(math.ceil(PARAMETERS.slab_cells * length / scanner.ring_spacing_mm), 3)
    if scanner.n_rings > 1.5 * n_rings and grid.shape[0] > 1:
        centre = np.average(grid.axis_mm(0), weights=np.minimum(activity, 1).sum(axis=(1, 2)) ** 4)
        first = int(
            np.clip(
                round(centre / scanner.ring_spacing_mm + (scanner.n_rings - n_rings) / 2), 0, scanner.n_rings - n_rings
            )
        )
        z_mm = (first - (scanner.n_rings - n_rings) / 2) * scanner.ring_spacing_mm
        scan = direct_planes(scan, length, first, n_rings)
        grid = ImageGrid(
            (scan.grid.shape[0], *grid.shape[1:]),
            (scan.grid.voxel_size_mm[0], *grid.voxel_size_mm[1:]),
            (0.0, *grid.offset_mm[1:]),
        )
        grid = padded_grid(scan, grid)[0]
    if max(grid.voxel_size_mm[1:]) < 0.85 * layout.central_bin_mm:
        grid = grid.resized(voxel_size_mm=layout.central_bin_mm, fov_mm=2 * (grid.radius_mm + layout.central_bin_mm))
    return scan, grid, z_mm + bed_mm


class _HeldOut:
    """Counts in the bins that hold much of the object, but not those in which a hot organ outweighs the rest.

    The others would judge how far the solver has got around the object, or how well the model fits that organ's edge.
    """

    def __init__(self, scan: Scan, model: SinogramModel, whitening: Whitening) -> None:
        self._scan, self._model, totals = scan, model, model.acquisitions.summed(scan.counts.totals)

        def projected(image: np.ndarray) -> np.ndarray:
            frames = np.broadcast_to(image, (len(totals), *model.grid.shape))
            return model.projector.forward(model.in_scanner(frames, int(scan.counts.totals.argmax())))

        lines = projected(whitening.relative_activity * whitening.voxel_weights)
        typical = np.square(lines).sum(dtype=float)
        self._kept = (lines * lines.sum(dtype=float) >= PARAMETERS.scored_line * typical) & model.seen
        self._kept &= projected(whitening.relative_activity * whitening.inside) <= 2 * lines
        self._scored = np.flatnonzero(totals[model.frame_of] > PARAMETERS.sparse_frame * totals.max()).tolist()
        # A count where the image is exactly 0 must not decide alone.
        self._floors = 2e-3 * whitening.typical_line[model.frame_of] * PARAMETERS.held_out * model.shares

    def divergence(self, images: np.ndarray) -> float:
        """Σ KL(held-out counts, their mean under the images)."""
        scan, model, kept, total = self._scan, self._model, self._kept, 0.0
        for a in self._scored:
            factors = np.broadcast_to(model.factors(a), kept.shape)[kept]
            mean = scan.frame_scales[a] * factors * model.projector.forward(model.in_scanner(images, a))[kept]
            if scan.expected_background:
                mean += np.broadcast_to(scan.expected_background.per_bin(a), kept.shape)[kept]
            total += kl_div(scan.counts[a][kept], np.maximum(mean, 0) + self._floors[a] * factors).sum(dtype=float)
        return float(total)


def _misfits(solver: CirculantPpxa, held_out: _HeldOut) -> np.ndarray:
    """The held-out divergence of each trial. All go on from one state, so that each is as far from converged."""
    steps, scores = solver.steps(), []
    with task("Choosing weights") as update:
        for _ in range(PARAMETERS.shared_iterations):
            next(steps)
        start = [(name, values.copy()) for name, values in solver.arrays()]
        for i, factor in enumerate(PARAMETERS.trial_strengths):
            solver.restore(iter((name, values.copy()) for name, values in start), PARAMETERS.shared_iterations)
            solver.prior.rescale(factor)
            for n in range(PARAMETERS.iterations_per_trial):
                next(steps)
                update((i + (n + 1) / PARAMETERS.iterations_per_trial) / len(PARAMETERS.trial_strengths))
            solver.prior.rescale(1 / factor)
            # Outside the object the iterates still oscillate around 0. Clipped, they would add to every line.
            scores.append(held_out.divergence(solver.unclipped()))
    return np.array(scores)


def choose_strength(scan: Scan, settings: Settings, recipe: PriorRecipe, activity: np.ndarray) -> dict[str, Any]:
    """A factor on a prior's weights, with how it was found. `activity`, (z, y, x), says which slices to search on.

    The counts are thinned in two. The larger part, with its own pilot and basis, is reconstructed at a few strengths β.
    A parabola in ln β goes through the smaller part's divergences. With (ln β / s)² / 2 added, which keeps few counts
    from moving the rule far, it has its minimum at β*. The factor is β* to the power `strength_power`.
    """
    if not dispersion(scan.counts, scan.factors):
        return {"factor": 1.0, "by": "the rule alone: the data have no noise, and are taken as the counts' means"}
    sample, grid, z_mm = _sample(scan, settings, activity)
    if sample.counts.totals.sum() < PARAMETERS.min_counts:
        return {"factor": 1.0, "by": "the rule alone: there are too few counts to hold any out"}
    larger, smaller = thinned(sample, PARAMETERS.held_out, settings.seed)
    training, model = likelihood_of(larger, grid, settings.psf_fwhm_mm, voxel_means=recipe.voxel_means)
    pilot = pilot_image(training)
    whitening = whiten(training, pilot)
    in_place = replace(grid, offset_mm=(grid.offset_mm[0] + z_mm, *grid.offset_mm[1:]))
    anatomy = settings.anatomy.on_grid(in_place, scan.to_ras) if settings.anatomy else None
    subspace = None if has_beds(scan) else settings.subspace  # which has a row for each bed's sinograms
    basis = learn_basis(pilot, whitening, grid, subspace) if recipe.uses_time_basis else None
    prior = recipe.build(PriorInputs(data=training, whitening=whitening, strength=1.0, basis=basis, anatomy=anatomy))
    solver = CirculantPpxa(training, whitening, prior, pilot, settings.max_activity)
    misfits = _misfits(solver, _HeldOut(smaller, model, whitening))
    curvature, slope, _ = np.polyfit(np.log(PARAMETERS.trial_strengths), misfits, 2)
    best = np.nan_to_num(-slope / (2 * max(curvature, 0) + PARAMETERS.strength_spread**-2))
    log_factor = PARAMETERS.strength_power * best - math.log(PARAMETERS.rebinned_excess) * (
        sample.layout != scan.layout
    )
    return {
        "factor": round(math.exp(np.clip(log_factor, *np.log(PARAMETERS.strength_limits))), 2),
        "by": f"the rule, refined by the likelihood of {PARAMETERS.held_out:.0%} of the counts, held out",
        "trials": list(PARAMETERS.trial_strengths),
        "held_out_divergence": misfits.tolist(),
    }
