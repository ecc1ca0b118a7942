"""Short reconstructions of a small part of a scan, scored by the likelihood of counts that were held out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import kl_div

from petrecon.corrections.one_bed import at_bed, bed_positions_mm, seen_from
from petrecon.data import Scan
from petrecon.data.beds import has_beds
from petrecon.data.rebinning import direct_planes
from petrecon.data.resampling import thinned
from petrecon.geometry import ImageGrid
from petrecon.reconstruction.likelihood.poisson import PoissonData, pilot_subsets
from petrecon.reconstruction.likelihood.system_model import SystemModel, padded_grid
from petrecon.reconstruction.parameters import Parameters
from petrecon.reconstruction.pilot.image import pilot_image
from petrecon.reconstruction.pilot.time_basis import learn_basis
from petrecon.reconstruction.pilot.whitening import CountWhitening, whiten
from petrecon.reconstruction.priors.recipe import PriorInputs, PriorRecipe
from petrecon.reconstruction.resolution import Resolution
from petrecon.reconstruction.settings import Settings
from petrecon.reconstruction.solvers.circulant import CirculantPpxa
from petrecon.reconstruction.solvers.poisson_term import PoissonTerm

_BINS_AT_ONCE = 2**21  # that are projected together, and so share their rays


class Sample(NamedTuple):
    """A small problem like the whole. `z_mm` is where its middle lies in the whole."""

    scan: Scan
    grid: ImageGrid
    z_mm: float


def sample_of(scan: Scan, settings: Settings, activity: np.ndarray, drift_cells: float = 1) -> Sample:
    """The slices with the most `activity`, (z, y, x), in pixels no smaller than bins.

    Oblique lines count for them as if they were direct, if they leave their plane by no more than `drift_cells`.
    """
    layout, grid, z_mm, bed_mm = scan.layout, settings.grid, 0.0, 0.0
    if has_beds(scan):
        bed_mm = bed_positions_mm(scan)[0]
        scan, grid = at_bed(scan, bed_mm), seen_from(grid, bed_mm)
        is_seen = np.abs(grid.axis_mm(0)) <= np.abs(layout.plane_z_mm).max() + grid.voxel_size_mm[0] / 2
        grid, activity = grid.padded(-int(is_seen.argmax()), -int(is_seen[::-1].argmax())), activity[is_seen]
    scanner, length = layout.scanner, Resolution.of(layout, grid, settings.psf_fwhm_mm).cell_mm
    n_rings = settings.parameters.slab_rings(scanner, length)
    if n_rings < scanner.n_rings and grid.shape[0] > 1:
        centre = np.average(grid.axis_mm(0), weights=np.minimum(activity, 1).sum(axis=(1, 2)) ** 4)
        first = int(
            np.clip(
                round(centre / scanner.ring_spacing_mm + (scanner.n_rings - n_rings) / 2), 0, scanner.n_rings - n_rings
            )
        )
        z_mm = (first - (scanner.n_rings - n_rings) / 2) * scanner.ring_spacing_mm
        scan = direct_planes(scan, drift_cells * length, first, n_rings)
        grid = ImageGrid(
            (scan.grid.shape[0], *grid.shape[1:]),
            (scan.grid.voxel_size_mm[0], *grid.voxel_size_mm[1:]),
            (0.0, *grid.offset_mm[1:]),
        )
        grid = padded_grid(scan, grid)[0]
    if max(grid.voxel_size_mm[1:]) < 0.85 * layout.central_bin_mm:
        grid = grid.resized(voxel_size_mm=layout.central_bin_mm, fov_mm=2 * (grid.radius_mm + layout.central_bin_mm))
    return Sample(scan, grid, z_mm + bed_mm)


class _HeldOut:
    """Counts in the bins that hold much of the object, but not those in which a hot organ outweighs the rest.

    The others would judge how far the solver has got around the object, or how well the model fits that organ's edge.
    """

    def __init__(self, scan: Scan, share: float, model: SystemModel, whitening: CountWhitening, p: Parameters) -> None:
        self._scan, self._model, totals = scan, model, model.acquisitions.summed(scan.counts.totals)

        def projected(image: np.ndarray) -> np.ndarray:
            frames = np.broadcast_to(image, (len(totals), *model.grid.shape))
            return model.projector.forward(model.in_scanner(frames, int(scan.counts.totals.argmax())))

        lines = projected(whitening.relative_activity * whitening.voxel_weights)
        typical = np.square(lines).sum(dtype=float)
        self._kept = (lines * lines.sum(dtype=float) >= p.scored_line * typical) & model.seen
        self._kept &= projected(whitening.relative_activity * whitening.inside) <= 2 * lines
        self._scored = np.flatnonzero(totals[model.frame_of] > p.sparse_frame * totals.max()).tolist()
        # A count where the image is exactly 0 must not decide alone.
        self._floors = 2e-3 * whitening.typical_line[model.frame_of] * share * model.shares

    def means(self, images: np.ndarray) -> list[np.ndarray]:
        """Of the held-out counts, for each acquisition that is scored."""
        scan, model, kept, found = self._scan, self._model, self._kept, []
        at_once = max(int(_BINS_AT_ONCE // kept.size), 1)
        for batch in (self._scored[i : i + at_once] for i in range(0, len(self._scored), at_once)):
            for a, lines in zip(batch, model.projector.forward(np.stack([model.in_scanner(images, a) for a in batch]))):
                factors = np.broadcast_to(model.factors(a), kept.shape)[kept]
                mean = scan.frame_scales[a] * factors * lines[kept]
                if scan.expected_background:
                    mean += np.broadcast_to(scan.expected_background.per_bin(a), kept.shape)[kept]
                found.append((np.maximum(mean, 0) + self._floors[a] * factors).astype(np.float32))
        return found

    def divergence(self, means: list[np.ndarray]) -> float:
        """Σ KL(held-out counts, their means)."""
        return float(
            sum(kl_div(self._scan.counts[a][self._kept], mean).sum(dtype=float) for a, mean in zip(self._scored, means))
        )


class State(NamedTuple):
    arrays: list[tuple[str, np.ndarray]]
    iteration: int


class Score(NamedTuple):
    divergence: float
    means: list[np.ndarray]


class Trials:
    """Short runs that all go on from one state, so that each is as far from converged.

    The sample's counts are thinned in two. A `share` of them scores, and the rest have their own pilot and basis.
    """

    def __init__(self, scan: Scan, sample: Sample, settings: Settings, recipe: PriorRecipe, share: float) -> None:
        grid, p = sample.grid, settings.parameters
        fitted, scoring = thinned(sample.scan, share, settings.seed)
        model = replace(settings, rays=None).model_of(fitted, grid, voxel_means=recipe.voxel_means)
        data = PoissonData(model, fitted.counts, n_subsets=pilot_subsets(model.n_views))
        pilot = pilot_image(data, p)
        self.data, self.whitening, self.parameters = data, whiten(data, pilot, p), p
        in_place = replace(grid, offset_mm=(grid.offset_mm[0] + sample.z_mm, *grid.offset_mm[1:]))
        anatomy = settings.given_anatomy.on_grid(in_place, scan.to_ras) if settings.given_anatomy else None
        subspace = None if has_beds(scan) else settings.subspace  # which has a row for each bed's sinograms
        basis = learn_basis(pilot, self.whitening, p, subspace) if recipe.uses_time_basis else None
        inputs = PriorInputs(
            data=data, whitening=self.whitening, strength=1.0, basis=basis, anatomy=anatomy, parameters=p
        )
        self.prior = recipe.build(inputs)
        self._solver = CirculantPpxa(PoissonTerm(data, self.whitening), self.prior, pilot, settings.max_activity, p)
        self._solver.start()
        self._steps, self._held_out = self._solver.steps(), _HeldOut(scoring, share, model, self.whitening, p)
        for _ in range(p.shared_iterations):
            next(self._steps)

    def state(self) -> State:
        return State([(name, values.copy()) for name, values in self._solver.arrays()], self._solver.iteration)

    def run(self, start: State, factor: float, until: int) -> None:
        """Go on from `start` to an iteration, at `factor` times the strength."""
        self._solver.restore(iter((name, values.copy()) for name, values in start.arrays), start.iteration)
        self.prior.rescale(factor)
        while self._solver.iteration < until:
            next(self._steps)
        self.prior.rescale(1 / factor)

    def score(self) -> Score:
        # Outside the object the iterates still oscillate around 0. Clipped, they would add to every line.
        means = self._held_out.means(self._solver.unclipped())
        return Score(self._held_out.divergence(means), means)
