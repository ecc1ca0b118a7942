"""The scan of a phantom at one bed position."""

from dataclasses import dataclass, replace

import numpy as np

from petrecon.corrections.attenuation import attenuation_factors
from petrecon.corrections.scatter import BEYOND_MM, ScatterSimulation, all_scatter
from petrecon.corrections.scatter_tof import counts_by_tof_bin, tof_shares
from petrecon.data import Counts, DynamicImage, Motion, Nuclide, Scan, Sinograms, Truth, Volume
from petrecon.data.background import Background, Cells, CoarseTofBackground
from petrecon.data.image import BQ_PER_ML
from petrecon.data.sinograms import SparseSinogram
from petrecon.errors import InputError, warn
from petrecon.geometry import CrystalTable, Frames, ImageGrid, SinogramLayout, crystals
from petrecon.geometry.grid import scanner_to_ras
from petrecon.progress import track
from petrecon.projection import Projector, binning
from petrecon.projection.projector import psf_left
from petrecon.simulation.counting import coarsened, draw_counts
from petrecon.simulation.deforming import DeformingPhantom, Reshaping
from petrecon.simulation.movement import MovingPhantom
from petrecon.simulation.painting import Painting
from petrecon.simulation.phantom import KINETICS, Phantom


@dataclass(frozen=True)
class Physics:
    """What `simulate` was asked to model, by its arguments' names."""

    layout: SinogramLayout
    nuclide: Nuclide
    patient_position: str
    attenuation: bool
    scatter: bool
    randoms_fraction: float
    crystal_variation: float
    table: CrystalTable | None = None

    def efficiency(self) -> np.ndarray:
        """(plane, view, bin). Crystals belong to the scanner: they are the same for every noise draw."""
        if self.table:
            uneven = 1 + self.crystal_variation * np.random.default_rng(0).uniform(-1, 1, len(self.table))
            return binning.pair_sums(replace(self.table, efficiencies=self.table.weights * uneven), self.layout)
        if self.layout.scanner.is_virtual:
            raise InputError("the scan does not keep its scanner's crystals; simulate each draw, and list them all")
        real = crystals.real_crystals(self.layout.scanner, arc_corrected=bool(self.layout.bin_size_mm))
        uneven = 1 + self.crystal_variation * np.random.default_rng(0).uniform(-1, 1, real.shape)
        return crystals.pair_sums(self.layout, real * uneven)


def scan_of_one_bed(
    phantom: Phantom,
    physics: Physics,
    grid: ImageGrid,
    frames: Frames,
    rngs: list,
    counts: float,
    trace: Motion | Reshaping | None = None,
    calibration: float | None = None,
    body: tuple[DynamicImage, Volume] | None = None,
) -> Scan:
    """The last frame expects `counts` prompts, unless a `calibration` is given. `rngs` has one, or None, per frame.

    `body` is the activity and μ-map that scatter, where they reach beyond `grid`.
    """
    layout, isotope, attenuation, fraction = (
        physics.layout,
        physics.nuclide,
        physics.attenuation,
        physics.randoms_fraction,
    )
    fine, to_ras = grid.refined((1 + (layout.scanner.n_rings > 1), 2, 2)), scanner_to_ras(physics.patient_position)
    painting = Painting(phantom, fine, to_ras, frames)
    truth = truth_of(phantom, painting, grid, to_ras, frames, isotope)
    _check_visible(truth.image.values, grid, layout.fov_radius_mm)
    mu_map = Volume(coarsened(painting.mu_per_mm(), grid), truth.image.affine, "1/mm", grid=grid)
    body = body or (_whole_body(phantom, grid, to_ras, frames) if physics.scatter else (truth.image, mu_map))
    efficiency, blur = physics.efficiency(), isotope.resolution_mm(layout.scanner.blur_fwhm_mm)
    factors = efficiency * attenuation_factors(mu_map, layout) if attenuation else efficiency
    sensitivity = Projector(layout.without_tof(), grid, psf_fwhm_mm=blur).adjoint(factors)
    trues = np.array([np.vdot(sensitivity.astype(float), frame) for frame in truth.image.values])
    moving: MovingPhantom | DeformingPhantom | None = None
    scattered = None
    if isinstance(trace, Reshaping):
        moving = DeformingPhantom(phantom, truth.image, to_ras, trace)
        truth = replace(truth, fields=moving.fields)
    elif trace:
        moving = MovingPhantom(phantom, truth.image, to_ras, trace)
        truth = replace(truth, motion=moving.motion)
    if physics.scatter and attenuation:
        lines = moving.scatter(layout) if moving else all_scatter(*body, layout.without_tof())
        scattered = Sinograms(lines.shape, lambda frame: efficiency * lines[frame])
    signal = trues + ([frame.sum(dtype=float) for frame in scattered] if scattered else 0)
    if not (calibration or signal[-1] > 0):
        raise InputError("the last frame has no activity that the scanner sees; check the rate constants and positions")
    scales = frames.duration_s * isotope.mean_decay(frames) * isotope.positron_fraction
    calibration = calibration or float(scales[-1] * signal[-1] / (counts * (1 - fraction)))
    scales = scales / calibration
    randoms = scales * signal * fraction / (1 - fraction) / efficiency.sum(dtype=float)

    shape = (len(frames), *efficiency.shape)
    flat = Sinograms(shape, lambda t: np.float32(randoms[t]) * efficiency)
    scatter = scattered and Sinograms(shape, lambda t: np.float32(scales[t]) * scattered[t])
    background = Background(shape, lambda t: flat[t] + (scatter[t] if scatter else 0), layout.n_tof_bins)
    if scatter and layout.is_tof:
        cells = Cells.of(layout)
        by_bin = counts_by_tof_bin(ScatterSimulation(*body, layout), cells)
        profiles = Sinograms(by_bin.shape, lambda t: tof_shares(by_bin[t]))
        background = CoarseTofBackground.of_scatter(flat.__getitem__, scatter, profiles, cells)
    if moving:
        drawn = moving.counts(layout, scales, efficiency, background, rngs, blur, attenuates=attenuation)
    else:
        drawn = _still_counts(
            Projector(layout, fine, psf_fwhm_mm=psf_left(blur, layout, fine)),
            painting,
            scales,
            factors,
            background,
            rngs,
        )

    applied = {"normalisation": True, "attenuation": attenuation, "randoms": fraction, "scatter": scattered}
    made = {"arguments": None, "randoms": (randoms * efficiency.sum(dtype=float)).tolist()}
    return Scan(
        counts=drawn,
        layout=layout,
        frames=frames,
        factors=factors,
        background=background if fraction or scattered else None,
        nuclide=isotope,
        calibration=calibration,
        grid=grid,
        psf_fwhm_mm=blur,
        patient_position=physics.patient_position,
        mu_map=mu_map if attenuation else None,
        corrections=tuple(name for name, present in applied.items() if present),
        metadata={"Simulation": made, "InjectionStart": 0.0}
        | ({"TracerName": phantom.tracer} if phantom.tracer else {}),
        truth=truth,
    )


def _whole_body(phantom: Phantom, grid: ImageGrid, to_ras: np.ndarray, frames: Frames) -> tuple[DynamicImage, Volume]:
    """The activity and the μ-map, with what lies near enough beyond the scanner's ends to scatter into it."""
    more = int(BEYOND_MM / grid.voxel_size_mm[0]) * (grid.shape[0] > 1)
    longer = grid.padded(more, more)
    painting, affine = Painting(phantom, longer.refined((1, 2, 2)), to_ras, frames), longer.affine(to_ras)
    activity = np.stack([coarsened(painting.activity(t), longer) for t in range(len(frames))])
    mu_map = Volume(coarsened(painting.mu_per_mm(), longer), affine, "1/mm", grid=longer)
    return DynamicImage(activity, affine, frames, BQ_PER_ML, True, grid=longer), mu_map


def _still_counts(
    projector: Projector,
    painting: Painting,
    scales: np.ndarray,
    factors: np.ndarray,
    background: Background,
    rngs: list,
) -> Counts:
    sparse: list[SparseSinogram] = []
    for group in track(projector.groups(len(scales)), "Simulating"):
        chosen = range(group.start, group.stop)
        activity = np.stack([painting.activity(t) * np.float32(scales[t]) for t in chosen])
        sparse += draw_counts(
            projector, activity, factors, background.weighted_sums(np.eye(len(scales))[group]), rngs[group]
        )
    return Counts((len(scales), *projector.layout.shape), sparse.__getitem__)


def truth_of(
    phantom: Phantom, painting: Painting, grid: ImageGrid, to_ras: np.ndarray, frames: Frames, isotope: Nuclide
) -> Truth:
    affine = grid.affine(to_ras)
    values = np.stack([coarsened(painting.activity(t), grid) for t in range(len(frames))])
    names = {index + 1: region.name for index, region in enumerate(phantom.regions)}
    labels = Painting(phantom, grid, to_ras, frames).labels()
    parameters = {
        region.name: {key: getattr(region, key) for key in KINETICS}
        for region in phantom.regions
        if not region.dip_depth
    }
    return Truth(
        image=DynamicImage(values, affine, frames, BQ_PER_ML, True, isotope, grid, {"ReconMethodName": "truth"}),
        labels=Volume(labels, affine, names=names, grid=grid),
        blood=phantom.blood,
        parameters=parameters,
        anatomy=Volume(coarsened(painting.anatomy(), grid), affine, grid=grid),
    )


def _check_visible(values: np.ndarray, grid: ImageGrid, fov_radius_mm: float) -> None:
    if values[..., ~grid.disc(min(grid.radius_mm, fov_radius_mm))].sum(dtype=float) > 1e-3 * values.sum(dtype=float):
        warn("the phantom reaches outside the field of view, where nothing is reconstructed; widen it with --fov")
