"""Results that no tissue can give, and their likely causes."""

from dataclasses import replace

import numpy as np

from petrecon.errors import warn
from petrecon.kinetics.models.problem import Array, Model, Problem
from petrecon.kinetics.result import Fit

# Several times the largest values in print: renal and stressed myocardial flow are about 5 mL/cm3/min, and the
# striatal BPND of [18F]fallypride is about 30.
_POSSIBLE = {
    "K1": (0, 15),
    "MBF": (0, 15),
    "PTF": (0, 1.5),
    "Ki": (-0.005, 5),
    "VT": (0, 300),
    "BPND": (-1, 60),
    "DVR": (0, 61),
    "R1": (0, 15),
    "SUVR": (0, np.inf),
}
_TISSUE_OVER_BLOOD = (0.01, 200)  # of their areas. Tissue holds a few per cent of blood, even if it takes up nothing


def is_impossible(parameters: dict[str, Array]) -> Array:
    """Which voxels have an outcome that has run away. Noise alone takes the others beyond their range, both ways."""
    names = [name for name in ("VT", "MBF", *["BPND"] * ("VT" not in parameters)) if name in parameters]
    too_far = [np.abs(parameters[name]) > _POSSIBLE[name][1] for name in names]
    return np.any(too_far, axis=0) if too_far else np.zeros(1, bool)


def _unit_slip(problem: Problem, curves: Array) -> str | None:
    """A flag if the typical curve is out of all proportion to the blood."""
    duration_s = problem.frames.duration_s
    ratio = np.nanmedian(curves @ duration_s) / (problem.blood @ duration_s)
    if not ratio > 0 or _TISSUE_OVER_BLOOD[0] <= ratio <= _TISSUE_OVER_BLOOD[1]:
        return None
    return f"the tissue is {ratio:.3g} times the blood: check the units of both (Bq/mL for kBq/mL?)"


def _cause(model: Model, problem: Problem) -> str:
    if model.needs == "plasma":
        return "the curve may not suit the model, or the input's units or clock are wrong"
    if "k2prime" in problem.fixed:
        return "the curve does not wash out within the scan, or k2' or the reference region is wrong"
    return "the curve does not wash out within the scan, or the reference region is wrong"


def flag_impossible(result: Fit, model: Model, problem: Problem, curves: Array) -> Fit:
    """Flag each region, and warn once per cause. `curves` are a table's, or an image's one mean curve."""
    slip = _unit_slip(problem, curves) if model.needs == "plasma" else None
    if slip:
        warn(slip)
    regions, flagged = dict(result.regions), []
    for i, (region, each) in enumerate(result.regions.items()):
        names = [
            name
            for name, (low, high) in _POSSIBLE.items()
            if name in result.parameters and (result[name][i] < low or result[name][i] > high)
        ]
        flags = [slip] if slip else [f"{' and '.join(names)} impossible: {_cause(model, problem)}"] * bool(names)
        regions[region] = replace(each, flags=(*flags, *each.flags))
        flagged += [region] * bool(names and not slip)
    if flagged:
        warn(f"impossible values in {', '.join(flagged[:4])}{', ...' * (len(flagged) > 4)}: {_cause(model, problem)}")
    return replace(result, regions=regions)
