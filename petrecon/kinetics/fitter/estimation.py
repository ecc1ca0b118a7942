"""Running a model over regions or voxels, and gathering its results."""

from dataclasses import replace
from typing import Any

import numpy as np

from petrecon.data import DynamicImage, Tacs
from petrecon.errors import InputError
from petrecon.kinetics.fitter.diagnostics import diagnose
from petrecon.kinetics.fitter.plausibility import is_impossible
from petrecon.kinetics.models.compartments import Srtm
from petrecon.kinetics.models.graphical import Mrtm, Patlak
from petrecon.kinetics.models.problem import Array, Model, Problem
from petrecon.kinetics.models.uptake import Uptake
from petrecon.kinetics.result import Fit
from petrecon.progress import track

_VOXELS_AT_ONCE = 2**16
_OUTCOMES = ("VT", "BPND", "DVR", "MBF")


def estimate(model: Model, problem: Problem, curves: Array) -> tuple[Array, Array]:
    """Curves that cannot be fitted get NaN, and do not disturb the rest."""
    sizes = np.abs(curves.T[slice(None) if model.needs_uptake else problem.used]).max(axis=0)
    sound = np.isfinite(sizes) & ((sizes > 0) | isinstance(model, Patlak | Uptake))
    coefficients, codes = model.estimate(
        problem,
        curves
        if sound.all()
        else np.where(sound, curves.T, 1).T
        if sound.mean() > 0.7 or not sound.any()
        else curves[sound],
    )
    if len(coefficients) == len(curves):
        coefficients[~sound] = np.nan
        return coefficients, np.zeros(len(curves), np.uint8) if codes is None else (codes * sound).astype(np.uint8)
    every, every_code = np.full((len(curves), coefficients.shape[1]), np.nan), np.zeros(len(curves), np.uint8)
    every[sound], every_code[sound] = coefficients, 0 if codes is None else codes
    return every, every_code


def fit_regions(result: Fit, model: Model, problem: Problem, data: Tacs, derive: Any, errors_of: Any) -> Fit:
    """`derive` gives the parameters of a problem's coefficients, and `errors_of` their standard errors."""
    coefficients, codes = estimate(model, problem, data.values)
    parameters = {
        name: np.where(np.isfinite(each), each, np.nan) for name, each in derive(problem, coefficients).items()
    }
    errors, regions = {name: each for name, each in errors_of(coefficients).items() if name not in problem.fixed}, {}
    for i, region in enumerate(data.names):
        found, own = ({name: float(each[i]) for name, each in table.items()} for table in (parameters, errors))
        regions[region] = diagnose(model, problem, coefficients[i], data.values[i], codes[i], found, own)
    for i in (
        np.flatnonzero(model.undetermined(problem, coefficients, data.values)).tolist() if "MBF" in parameters else ()
    ):
        parameters["MBF"][i] = np.nan
        regions[data.names[i]] = replace(regions[data.names[i]], flags=("mostly blood, which has no flow",))
    for i in np.flatnonzero((data.values == problem.blood).all(axis=1)).tolist() if model.needs == "reference" else ():
        # The reference has no binding by definition, and says nothing of the rates.
        for name, values in parameters.items():
            values[i] = {"BPND": 0.0, "R1": 1.0, "DVR": 1.0, "SUVR": 1.0}.get(name, problem.fixed.get(name, np.nan))
        regions[data.names[i]] = replace(
            regions[data.names[i]], standard_errors={}, aic=np.nan, flags=("reference region",)
        )
    return replace(result, parameters=parameters, regions=regions)


def as_map(values: Array, rows: Array | slice, shape: tuple[int, ...], outside: float = np.nan) -> Array:
    """From the values of the voxels `rows`."""
    whole = np.full(int(np.prod(shape)), outside, values.dtype)
    whole[rows] = values
    return whole.reshape(shape)


def fit_voxels(
    result: Fit,
    model: Model,
    problem: Problem,
    image: DynamicImage,
    curves: Array,
    rows: Array | slice,
    derive: Any,
    *,
    judges: bool = True,
) -> Fit:
    """If it `judges`, a voxel whose outcome is not determined has no number for that."""
    parts, codes = [], []
    for start in track(range(0, len(curves), _VOXELS_AT_ONCE), "Fitting voxels"):
        coefficients, code = estimate(model, problem, curves[start : start + _VOXELS_AT_ONCE])
        parts.append(
            {
                name: values.astype(np.float32)
                for name, values in derive(problem, coefficients).items()
                if name not in problem.fixed
            }
        )
        if judges:
            own = curves[start : start + _VOXELS_AT_ONCE]
            vague = (model.undetermined(problem, coefficients, own) | is_impossible(parts[-1])) & np.isfinite(
                coefficients[:, 0]
            )
            for name in set(_OUTCOMES) & set(parts[-1]):
                parts[-1][name][vague] = np.nan
            code = code | np.uint8(8) * vague
        codes.append(code | np.uint8(4) * ~np.isfinite(coefficients[:, 0]))
    shape, flags = image.values.shape[1:], np.concatenate(codes)

    maps = {name: as_map(np.concatenate([part[name] for part in parts]), rows, shape) for name in parts[0]}
    for each in maps.values():
        each[np.isinf(each)] = np.nan
    counted = {
        name: int(np.count_nonzero(flags & bit))
        for name, bit in (("undetermined", 8), ("failed or empty", 4), ("at a bound", 1), ("not converged", 2))
    }
    settings = result.settings | {"voxels": {"fitted": len(flags) - counted["failed or empty"]} | counted}
    return replace(
        result, parameters=maps, settings=settings, affine=image.affine, voxel_flags=as_map(flags, rows, shape, 4)
    )


def estimate_k2prime(model: Model, problem: Problem, curves: Array) -> float:
    """The median of a first, unconstrained pass over the curves with the most binding.

    Only curves that wash out count: k2a x the scan's length must reach 1, with k2a = R1 k2' / (1 + BPND). Scalp, bone
    and glands that keep filling have much late activity, but say nothing of the reference region.
    """
    late = curves @ (problem.frames.duration_s * (problem.frames.mid_s > problem.frames.end_s[-1] / 3)).astype(
        curves.dtype
    )
    late = np.nan_to_num(late, nan=-np.inf)
    n = max(1, len(curves) // 3) if problem.thorough else min(max(len(curves) // 200, 1), 2000)
    high = curves[np.argsort(-late)[: len(curves) if problem.thorough else 10 * n]].astype(float)
    high = high[np.isfinite(high).all(axis=1) & (high != problem.blood).any(axis=1)]
    first: Model = Mrtm("mrtm") if isinstance(model, Mrtm) else Srtm("srtm")
    found = first.parameters(problem, first.estimate(problem, high)[0]) if len(high) else {}
    if not np.any(found.get("k2prime", 0) > 0):
        raise InputError("k2' could not be estimated from these curves; give --k2prime")
    k2prime, k2a = found["k2prime"], found["R1"] * found["k2prime"] / (1 + found["BPND"])
    washes_out = (k2prime > 0) & (found["BPND"] > -1) & (k2a * problem.frames.end_s[-1] / 60 >= 1)
    if not washes_out.any():
        raise InputError("no region washes out within the scan, so k2' cannot be estimated; give --k2prime")
    return float(np.median(k2prime[washes_out][:n]))
