"""From a phantom and a scanner to a scan."""

import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from petrecon._jit import using_threads
from petrecon._progress import track
from petrecon._text import PathLike
from petrecon.corrections.attenuation import attenuation_factors
from petrecon.corrections.scatter import single_scatter
from petrecon.data import Counts, DynamicImage, Motion, Nuclide, Scan, Sinograms, Truth, Volume
from petrecon.data.background import Background
from petrecon.data.image import BQ_PER_ML
from petrecon.data.nuclides import nuclide as find_nuclide
from petrecon.data.sinograms import SparseSinogram
from petrecon.errors import InputError, require_non_negative, require_positive, warn
from petrecon.geometry import Frames, ImageGrid, ScannerModel, crystals, load_scanner
from petrecon.geometry.grid import scanner_to_ras
from petrecon.projection import Projector
from petrecon.simulation.counting import coarsened, draw_counts
from petrecon.simulation.movement import MovingPhantom, motion_of
from petrecon.simulation.painting import Painting
from petrecon.simulation.phantom import KINETICS, Phantom, load_phantom

_MAX_COUNTS = 1e13


def simulate(
    phantom: Phantom | PathLike,
    scanner: ScannerModel | PathLike = "hrplus-2d",
    *,
    counts: float | None = None,
    seed: int = 0,
    frames: Frames | str | None = None,
    nuclide: str | None = None,
    extras: Sequence[str] = (),
    attenuation: bool = True,
    randoms_fraction: float = 0.1,
    scatter: bool = False,
    crystal_variation: float = 0.0,
    tof: bool = True,
    noise: bool = True,
    voxel_size_mm: float | None = None,
    fov_mm: float | None = None,
    patient_position: str = "HFS",
    labels: PathLike | None = None,
    motion: Motion | PathLike | None = None,
    threads: int | None = None,
) -> Scan:
    """Simulate a calibrated scan, with its truth. The data come from a grid twice as fine as the scan's own.

    Parameters
    ----------
    phantom, scanner : objects, shipped names or TOML files.
    counts : expected prompts in the last frame; by default a million for one ring and 20 million otherwise.
    frames, nuclide : in place of the phantom's. `extras` names optional regions to turn on.
    randoms_fraction : of the prompts in every frame.
    scatter : add single scatter, computed from the activity and the μ-map.
    crystal_variation : crystal efficiencies are drawn evenly within this much of 1.
    tof : use the scanner's TOF bins, if it has any.
    noise : draw Poisson counts from `seed`; otherwise the counts are their means.
    voxel_size_mm, fov_mm : the grid of the truth, which is the scan's default grid.
    labels : a label map in place of the phantom's own, such as a subject's FreeSurfer segmentation for "head-fdg".
    motion : a table of poses, or "realistic" for a random trace from `seed`, or "realistic:N" from the seed N. The
        truth and the μ-map are in the pose of no motion. If a frame holds several poses, the scan keeps its events.

    Examples
    --------
    >>> scan = simulate("brain-fdg", "prt-1-2d", counts=1e5, frames="2x60,1x600", voxel_size_mm=6)
    >>> scan.n_frames, round(float(scan.counts.totals[-1]), -4)
    (3, 100000.0)
    """
    recipe = {
        name: str(value) if isinstance(value, os.PathLike) else value
        for name, value in locals().items()
        if name != "threads"
    }
    repeatable = all(isinstance(value, str | int | float | list | tuple | None) for value in recipe.values())
    phantom = phantom if isinstance(phantom, Phantom) else load_phantom(phantom, extras=list(extras), labels=labels)
    model = scanner if isinstance(scanner, ScannerModel) else load_scanner(scanner)
    layout = model.layout if tof else model.layout.without_tof()
    is_3d = layout.scanner.n_rings > 1
    counts = (2e7 if is_3d else 1e6) if counts is None else counts
    require_positive(counts=counts)
    require_non_negative(randoms_fraction=randoms_fraction, crystal_variation=crystal_variation, seed=seed)
    if max(randoms_fraction, crystal_variation) >= 1 or counts > _MAX_COUNTS:
        raise InputError(
            f"the randoms fraction and crystal variation must be below 1, and counts below {_MAX_COUNTS:g}"
        )
    frames = Frames.parse(frames) if isinstance(frames, str) else frames or phantom.frames
    isotope = find_nuclide(nuclide or phantom.nuclide)
    wide_enough = phantom.fov_mm if (phantom.fov_mm or 0) > 2 * model.grid.radius_mm else None
    grid = model.grid.resized(voxel_size_mm=voxel_size_mm, fov_mm=fov_mm or wide_enough)
    fine, to_ras = grid.refined((2 if is_3d else 1, 2, 2)), scanner_to_ras(patient_position)
    trace = None if motion is None else motion_of(motion, frames, seed, in_plane=not is_3d)

    with using_threads(threads):
        painting = Painting(phantom, fine, to_ras, frames)
        truth = _truth(phantom, painting, grid, to_ras, frames, isotope)
        _check_visible(truth.image.values, grid, layout.fov_radius_mm)
        mu_map = Volume(coarsened(painting.mu_per_mm(), grid), truth.image.affine, "1/mm", grid=grid)
        # Crystals belong to the scanner: the same for every noise draw.
        real = crystals.real_crystals(layout.scanner, arc_corrected=bool(layout.bin_size_mm))
        uneven = 1 + crystal_variation * np.random.default_rng(0).uniform(-1, 1, real.shape)
        efficiency = crystals.pair_sums(layout, real * uneven)
        factors = efficiency * attenuation_factors(mu_map, layout) if attenuation else efficiency
        blur = layout.scanner.blur_fwhm_mm
        sensitivity = Projector(layout.without_tof(), grid, psf_fwhm_mm=blur).adjoint(factors)
        trues = np.array([np.vdot(sensitivity.astype(float), frame) for frame in truth.image.values])
        moving, scattered = MovingPhantom(phantom, truth.image, to_ras, trace) if trace else None, None
        if scatter and attenuation:
            lines = moving.scatter(layout) if moving else single_scatter(truth.image, mu_map, layout.without_tof())
            scattered = Sinograms(lines.shape, lambda frame: efficiency * lines[frame])
        signal = trues + ([frame.sum(dtype=float) for frame in scattered] if scattered else 0)
        if not signal[-1] > 0:
            raise InputError(
                "the last frame has no activity that the scanner sees; check the rate constants and positions"
            )
        scales = frames.duration_s * isotope.mean_decay(frames) * isotope.positron_fraction
        calibration = float(scales[-1] * signal[-1] / (counts * (1 - randoms_fraction)))
        scales = scales / calibration
        randoms = scales * signal * randoms_fraction / (1 - randoms_fraction) / efficiency.sum(dtype=float)

        def expected_background(frame: int) -> np.ndarray:
            return np.float32(randoms[frame]) * efficiency + (
                np.float32(scales[frame]) * scattered[frame] if scattered else 0
            )

        background = Background((len(frames), *efficiency.shape), expected_background, layout.n_tof_bins)
        rngs = [np.random.default_rng([seed, t]) if noise else None for t in range(len(frames))]
        if moving:
            drawn = moving.counts(layout, scales, efficiency, background, rngs, attenuates=attenuation)
            truth = replace(truth, motion=moving.motion)
        else:
            projector = Projector(layout, fine, psf_fwhm_mm=blur)
            drawn = _still_counts(projector, painting, scales, factors, background, rngs)

    applied = {"normalisation": True, "attenuation": attenuation, "randoms": randoms_fraction, "scatter": scattered}
    made = {"arguments": recipe if repeatable else None, "randoms": (randoms * efficiency.sum(dtype=float)).tolist()}
    return Scan(
        counts=drawn,
        layout=layout,
        frames=frames,
        factors=factors,
        background=background if randoms_fraction or scattered else None,
        nuclide=isotope,
        calibration=calibration,
        grid=grid,
        psf_fwhm_mm=blur,
        patient_position=patient_position,
        mu_map=mu_map if attenuation else None,
        corrections=tuple(name for name, present in applied.items() if present),
        metadata={"Simulation": made, "InjectionStart": 0.0}
        | ({"TracerName": phantom.tracer} if phantom.tracer else {}),
        truth=truth,
    )


def redraw(scan: Scan, seed: int) -> Scan:
    """Another noise draw of a simulated scan."""
    arguments = scan.metadata.get("Simulation", {}).get("arguments")
    if not arguments:
        raise InputError("the scan does not record how it was simulated; simulate each draw, and list them all")
    return simulate(**arguments | {"seed": seed})


def draw_delayeds(scan: Scan, seed: int = 0) -> Counts:
    """The delayed coincidences that the scanner would have measured beside a simulated scan."""
    layout, rng = scan.layout.without_tof(), np.random.default_rng([seed, 2**20])
    pattern = np.asarray(scan.factors) / (attenuation_factors(scan.mu_map, layout) if scan.mu_map else 1)
    means = (pattern * (total / pattern.sum(dtype=float)) for total in scan.metadata["Simulation"]["randoms"])
    frames = [SparseSinogram.from_dense(rng.poisson(mean)) for mean in means]
    return Counts((scan.n_frames, *layout.shape), frames.__getitem__)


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
        sparse += draw_counts(projector, activity, factors, [background.per_bin(t) for t in chosen], rngs[group])
    return Counts((len(scales), *projector.layout.shape), sparse.__getitem__)


def _truth(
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
