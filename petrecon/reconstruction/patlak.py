"""Direct parametric reconstruction: Patlak's slope and intercept, fitted to the sinograms."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from petrecon.data import Blood, DynamicImage, Fields, Motion, Scan, Volume
from petrecon.data.beds import has_beds
from petrecon.data.image import SLICE_TIMES
from petrecon.errors import InputError, warn
from petrecon.files.names import PathLike
from petrecon.geometry import ImageGrid
from petrecon.geometry.blur import Fwhm
from petrecon.kinetics import Fit, InputFunction, fit
from petrecon.kinetics.inputs.function import as_input
from petrecon.kinetics.models.problem import frames_from
from petrecon.reconstruction.api import choose_grid, chosen_frames, resolve_resources
from petrecon.reconstruction.choices import Choices
from petrecon.reconstruction.motion.poses import motion_option
from petrecon.reconstruction.pipeline import reconstructed
from petrecon.reconstruction.settings import Settings

_DEFAULT_T_STAR_SHARE = 1 / 3


def reconstruct_patlak(
    scan: Scan,
    input: Blood | InputFunction,
    *,
    t_star_min: float | None = None,
    delay_s: float = 0.0,
    strength: float = 1.0,
    anatomy: Volume | str | None = None,
    iterations: int | None = None,
    tolerance: float | None = None,
    like: ImageGrid | DynamicImage | Volume | None = None,
    voxel_size_mm: float | None = None,
    fov_mm: float | None = None,
    psf_fwhm_mm: Fwhm | None = None,
    rays: int | None = None,
    seed: int = 0,
    choices: Choices | None = None,
    motion: Motion | Fields | PathLike = "auto",
    select_frames: Sequence[int] | None = None,
    scatter: bool = True,
    insist: bool = False,
    **resources: Any,
) -> Fit:
    """Maps of Ki and the intercept, from the frames that start at or after t*.

    It is the default reconstruction with every curve confined to Ki ∫Cp + intercept Cp, and takes its options.
    """
    grid = choose_grid(scan, like, voxel_size_mm, fov_mm)
    if not (scan.calibration and scan.frames):
        raise InputError(
            "direct Patlak needs a calibrated scan, to compare with the blood; give --calibration and --nuclide"
        )
    if t_star_min is None:
        t_star_min = float(scan.frames.end_s[-1]) / 60 * _DEFAULT_T_STAR_SHARE
        warn(f"no t* was given: the frames from {t_star_min:.3g} min, a third of the scan, are used (--t-star)")
    every = scan.image_frames or scan.frames
    chosen = np.array(chosen_frames(scan, select_frames) or range(len(every)))
    late = chosen[frames_from(every[chosen], t_star_min)].tolist()
    if has_beds(scan):  # each bed's sinogram becomes a frame, with the model's curve at its own time
        scan = scan.select_frames(late)
        assert scan.acquisitions and scan.frames
        every, late = scan.frames, list(range(scan.n_frames))
        scan = replace(scan, acquisitions=replace(scan.acquisitions, frame=np.array(late)), truth=None)
    frames, plasma_input = every[late], as_input(input, scan.nuclide)
    plasma = plasma_input.prepared("Bq/mL", frames).delayed(delay_s).plasma
    settings = Settings(
        method="ppxa",
        grid=grid,
        psf_fwhm_mm=scan.psf_fwhm_mm if psf_fwhm_mm is None else psf_fwhm_mm,
        rays=rays,
        strength=strength,
        anatomy=anatomy,
        iterations=iterations,
        tolerance=tolerance,
        seed=seed,
        scatter=scatter,
        insist=insist,
        subspace=np.stack([plasma.integral(frames.mid_s / 60), plasma(frames.mid_s / 60)], axis=1),
        choices=choices or Choices(),
        motion=motion_option(motion, scan),
    )
    image = reconstructed(scan, settings, resolve_resources(resources), late)
    image.metadata.pop(SLICE_TIMES, None)  # every frame holds the model's curve in every slice
    maps = fit(image, "patlak", input=plasma_input, t_star_min=t_star_min, delay_s=delay_s)
    return replace(maps, settings=maps.settings | {"direct": True, "reconstruction": image.metadata["petrecon"]})
