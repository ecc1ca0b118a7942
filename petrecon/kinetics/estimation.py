"""Running a model over regions or voxels, and gathering its results."""

from dataclasses import replace
from typing import Any

import numpy as np

from petrecon.data import DynamicImage, Tacs
from petrecon.kinetics.diagnostics import diagnose
from petrecon.kinetics.graphical import Patlak
from petrecon.kinetics.plausibility import is_impossible
from petrecon.kinetics.problem import Array, Model, Problem
from petrecon.kinetics.result import Fit
from petrecon.kinetics.uptake import Uptake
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
