"""Direct parametric reconstruction: Patlak's slope and intercept, fitted to the sinograms."""

from dataclasses import replace
from typing import Any

import numpy as np

from petrecon.data import Blood, DynamicImage, Scan, Volume
from petrecon.errors import InputError, warn
from petrecon.geometry import ImageGrid
from petrecon.kinetics import Fit, InputFunction, fit
from petrecon.kinetics.inputs import as_input
from petrecon.kinetics.problem import frames_from
from petrecon.reconstruction.api import sorted_options
from petrecon.reconstruction.dispatch import carry_out

_DEFAULT_T_STAR_SHARE = 1 / 3
_OWN_ARGUMENTS = ("scan", "input", "t_star_min", "delay_s", "resources")


def reconstruct_patlak(
    scan: Scan,
    input: Blood | InputFunction,
    *,
    t_star_min: float | None = None,
    delay_s: float = 0.0,
    strength: float = 1.0,
    anatomy: Volume | None = None,
    iterations: int | None = None,
    tolerance: float | None = None,
    like: ImageGrid | DynamicImage | Volume | None = None,
    voxel_size_mm: float | None = None,
    fov_mm: float | None = None,
    psf_fwhm_mm: float | None = None,
    rays: int | None = None,
    seed: int = 0,
    **resources: Any,
) -> Fit:
    """Maps of Ki and the intercept, from the frames that start at or after t*.

    It is the default reconstruction with every curve confined to Ki ∫Cp + intercept Cp, and takes its options.
    """
    options = {name: value for name, value in locals().items() if name not in _OWN_ARGUMENTS}
    if not (scan.calibration and scan.frames):
        raise InputError(
            "direct Patlak needs a calibrated scan, to compare with the blood; give --calibration and --nuclide"
        )
    if t_star_min is None:
        t_star_min = float(scan.frames.end_s[-1]) / 60 * _DEFAULT_T_STAR_SHARE
        warn(f"no t* was given: the frames from {t_star_min:.3g} min, a third of the scan, are used (--t-star)")
    late = scan.select_frames(np.flatnonzero(frames_from(scan.frames, t_star_min)).tolist())
    frames, plasma_input = late.frames or scan.frames, as_input(input, scan.nuclide)
    plasma = plasma_input.prepared("Bq/mL", frames).delayed(delay_s).plasma
    settings, where = sorted_options(scan, resources, method="ppxa", **options)
    subspace = np.stack([plasma.integral(frames.mid_s / 60), plasma(frames.mid_s / 60)], axis=1)
    image = carry_out(late, replace(settings, subspace=subspace), where)
    maps = fit(image, "patlak", input=plasma_input, t_star_min=t_star_min, delay_s=delay_s)
    return replace(maps, settings=maps.settings | {"direct": True, "reconstruction": image.metadata["petrecon"]})
