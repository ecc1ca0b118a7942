"""Refusing settings that cannot work, before any work is done."""

import numpy as np

from petrecon.data import Scan
from petrecon.errors import InputError, require_non_negative, require_positive, unknown
from petrecon.reconstruction.methods import METHODS
from petrecon.reconstruction.methods.ppxa import SOLVERS, recipe_of
from petrecon.reconstruction.settings import Settings


def follows_motion(settings: Settings) -> bool:
    return METHODS[settings.method].follows_motion and settings.solver != "row-groups"


def check_settings(scan: Scan, settings: Settings) -> None:
    s, method, recipe = settings, METHODS[settings.method], recipe_of(settings)
    if s.solver not in SOLVERS:
        raise unknown("solver", s.solver, SOLVERS)
    require_positive(strength=s.strength, max_activity=s.max_activity, iterations=s.iterations, subsets=s.subsets)
    require_non_negative(tolerance=s.tolerance, filter_fwhm_mm=s.filter_fwhm_mm, seed=s.seed)
    if not 1e-3 <= s.strength <= 1e3 or (s.filter_fwhm_mm or 0) > 200:
        raise InputError("the strength must be from 0.001 to 1000, and the filter at most 200 mm; change them")
    if s.component_filters_mm is not None and not all(0 <= each <= 1000 for each in s.component_filters_mm or [-1]):
        raise InputError("the components' filters must be one or more widths from 0 to 1000 mm; change them")
    for option in dict.fromkeys(option for each in METHODS.values() for option in each.options):
        if option not in method.options and getattr(s, option) != getattr(Settings, option):
            users = ", ".join(name for name, each in METHODS.items() if option in each.options)
            raise InputError(f"{option} has no meaning for {s.method}, only for {users}; drop it or change the method")
    if s.added_terms and s.solver != "circulant":
        raise InputError("terms are added to a prior only by the default solver; drop the solver, or list them all")
    if s.solver not in recipe.solvers:
        raise InputError(f"the {s.solver} solver does not take the {s.prior} prior; add --prior published")
    if not follows_motion(s) and (scan.acquisitions or not isinstance(s.motion, str)):
        raise InputError("fbp and the row-groups solver cannot follow a patient or a bed that moves; use another")
    if s.anatomy is not None:
        if not recipe.uses_anatomy:
            raise InputError("anatomy does not guide this prior; drop it, or use the default prior")
        if isinstance(s.anatomy, str) and not s.learns_guide:
            raise InputError(f"the anatomy is {s.anatomy!r}; give an image, read with load_volume, or 'learned'")
    if s.given_anatomy:
        if not np.isfinite(s.given_anatomy.values).all():
            raise InputError("the anatomical image holds NaN or infinite values; replace them with 0")
        s.given_anatomy.on_grid(s.grid, scan.to_ras)
