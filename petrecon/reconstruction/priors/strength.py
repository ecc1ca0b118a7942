"""Choosing the prior's strength from the data alone, by the likelihood of counts that were held out."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import kl_div

from petrecon._progress import task
from petrecon.data import Counts, Scan, Sinograms
from petrecon.data.rebinning import direct_planes
from petrecon.data.sinograms import SparseSinogram
from petrecon.geometry import ImageGrid
from petrecon.reconstruction.likelihood.em import PILOT_SUBSETS, pilot_image
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.pilot.time_basis import learn_basis
from petrecon.reconstruction.pilot.whitening import Whitening, cell_mm, whiten
from petrecon.reconstruction.priors.learned.prior import LearnedPrior
from petrecon.reconstruction.settings import Settings
from petrecon.reconstruction.solvers.circulant import Engine

_HELD_OUT = 0.2
_SLAB_CELLS = 3
_TRIALS = (1.0, 2.0, 0.5)
_SHARED_ITERATIONS, _ITERATIONS_PER_TRIAL = 19, 24
# The likelihood weighs fine detail less than the image's error does. Over brains, a torso and plastic phantoms, the
# strength that is best for the image goes as this power of the one that it prefers.
_IMAGE_POWER = 1.5
_REBINNED_EXCESS = 1.25  # rebinned slices lack the oblique lines' counts, and ask for this much more than the volume
_FACTORS = (0.5, 2.5)
_QUIET_SHARE = 0.01  # frames with less than this of the busiest one's counts add only noise to the score
_WELL_INSIDE = 0.4  # of the typical line integral
_MIN_COUNTS = 2000


def thinned(scan: Scan, share: float, seed: int) -> tuple[Scan, Scan]:
    """Two independent Poisson scans that add up to this one; the second has `share` of the counts."""
    parts: tuple[list[SparseSinogram], list[SparseSinogram]] = ([], [])
    for t in range(scan.n_frames):
        sparse = scan.counts.sparse(t)
        held = np.random.default_rng([seed, t]).binomial(sparse.values.astype(np.int64), share).astype(np.float32)
        for part, values in zip(parts, (sparse.values - held, held)):
            part.append(replace(sparse, values=values).where(values > 0))
    live = np.ones(scan.n_frames) if scan.live_fraction is None else scan.live_fraction
    background = scan.background and np.asarray(scan.background)

    def scaled(part: list[SparseSinogram], fraction: float) -> Scan:
        thin = None if background is None else Sinograms(background.shape, lambda t: fraction * background[t])
        return replace(
            scan, counts=Counts(scan.counts.shape, part.__getitem__), background=thin, live_fraction=fraction * live
        )

    return scaled(parts[0], 1 - share), scaled(parts[1], share)


def _sample(scan: Scan, settings: Settings, level: np.ndarray) -> tuple[Scan, ImageGrid, float]:
    """A small problem like the whole: the most active few slices, in pixels no smaller than bins; and their z."""
    layout, grid, z_mm = scan.layout, settings.grid, 0.0
    scanner, length = layout.scanner, cell_mm(layout, grid, settings.psf_fwhm_mm)
    n_rings = max(math.ceil(_SLAB_CELLS * length / scanner.ring_spacing_mm), 3)
    if scanner.n_rings > 1.5 * n_rings and grid.shape[0] > 1:
        centre = np.average(grid.axis_mm(0), weights=level.sum(axis=(1, 2)) ** 4)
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
    if max(grid.voxel_size_mm[1:]) < 0.85 * layout.central_bin_mm:
        grid = grid.resized(voxel_size_mm=layout.central_bin_mm, fov_mm=2 * (grid.radius_mm + layout.central_bin_mm))
    return scan, grid, z_mm


class _HeldOut:
    """Counts in the bins that hold much of the object. The others would judge how far the solver has got around it."""

    def __init__(self, scan: Scan, training: PoissonData, whitening: Whitening) -> None:
        self._scan, self._projector, totals = scan, training.projector, scan.counts.totals
        lines = self._projector.forward(whitening.level * whitening.inside)
        self._kept = (
            lines * lines.sum(dtype=float) >= _WELL_INSIDE * np.square(lines).sum(dtype=float)
        ) & training.seen
        self._factors = np.broadcast_to(training.factors, lines.shape)[self._kept]
        self._frames = np.flatnonzero(totals > _QUIET_SHARE * totals.max()).tolist()
        # A count where the image is exactly 0 must not decide alone.
        self._floors = 2e-3 * whitening.typical_line * _HELD_OUT

    def divergence(self, images: np.ndarray) -> float:
        scan, kept, total = self._scan, self._kept, 0.0
        for t in self._frames:
            mean = scan.frame_scales[t] * self._factors * self._projector.forward(images[t])[kept]
            if scan.background:  # without a TOF axis, it is shared evenly among the TOF bins
                mean += np.broadcast_to(background := scan.background[t], kept.shape)[kept] * (
                    background.size / kept.size
                )
            total += kl_div(scan.counts[t][kept], np.maximum(mean, 0) + self._floors[t] * self._factors).sum(
                dtype=float
            )
        return float(total)


def _misfits(engine: Engine, prior: LearnedPrior, held_out: _HeldOut) -> np.ndarray:
    """The held-out divergence of each trial. All go on from one state, so that each is as far from converged."""
    steps, scores = engine.steps(), []
    with task("Choosing weights") as update:
        for _ in range(_SHARED_ITERATIONS):
            next(steps)
        start = [(name, values.copy()) for name, values in engine.arrays()]
        for i, factor in enumerate(_TRIALS):
            engine.restore(iter((name, values.copy()) for name, values in start), _SHARED_ITERATIONS)
            prior.rescale(factor)
            for n in range(_ITERATIONS_PER_TRIAL):
                next(steps)
                update((i + (n + 1) / _ITERATIONS_PER_TRIAL) / len(_TRIALS))
            prior.rescale(1 / factor)
            # Outside the object the iterates still ring around 0. Clipped, they would add to every line.
            scores.append(held_out.divergence(engine.unclipped()))
    return np.array(scores)


def choose_strength(scan: Scan, settings: Settings, level: np.ndarray) -> dict[str, Any]:
    """A factor on the rule's weights, with how it was found. The pilot and basis never see the held-out counts."""
    if not scan.counts.are_whole:
        return {"factor": 1.0, "by": "the rule alone: the data are not whole counts, so they cannot be thinned"}
    sample, grid, z_mm = _sample(scan, settings, level)
    if sample.counts.totals.sum() < _MIN_COUNTS:
        return {"factor": 1.0, "by": "the rule alone: there are too few counts to hold any out"}
    options: dict[str, Any] = {
        "psf_fwhm_mm": settings.psf_fwhm_mm,
        "n_subsets": min(PILOT_SUBSETS, scan.layout.n_views),
    }
    larger, smaller = thinned(sample, _HELD_OUT, settings.seed)
    training = PoissonData(larger, grid, **options)
    pilot = pilot_image(training, cell_mm(scan.layout, grid, settings.psf_fwhm_mm))
    whitening = whiten(training, pilot)
    in_place = replace(grid, offset_mm=(grid.offset_mm[0] + z_mm, *grid.offset_mm[1:]))
    anatomy = settings.anatomy.on_grid(in_place, scan.to_ras) if settings.anatomy else None
    prior = LearnedPrior(learn_basis(pilot, whitening, grid, settings.subspace), whitening, grid, 1.0, anatomy)
    engine = Engine(training, whitening, prior, pilot, settings.max_activity)
    misfits = _misfits(engine, prior, _HeldOut(smaller, training, whitening))
    curvature, slope, _ = np.polyfit(np.log(_TRIALS), misfits, 2)
    best = np.nan_to_num(-slope / (2 * curvature) if curvature > 0 else -10 * np.sign(slope))
    log_factor = _IMAGE_POWER * best - math.log(_REBINNED_EXCESS) * (sample is not scan)
    return {
        "factor": round(math.exp(np.clip(log_factor, *np.log(_FACTORS))), 2),
        "by": f"the rule, refined by the likelihood of {_HELD_OUT:.0%} of the counts, held out",
        "trials": list(_TRIALS),
        "held_out_divergence": misfits.tolist(),
    }
