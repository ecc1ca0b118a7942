"""The one fitter, for regional curves and for images."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from petrecon._jit import using_threads
from petrecon._version import __version__
from petrecon.data import Blood, DynamicImage, Tacs, Volume
from petrecon.errors import InputError, collected_warnings, require_positive, unknown
from petrecon.kinetics import choices
from petrecon.kinetics.compartments import PlasmaCompartments, Srtm
from petrecon.kinetics.convolution import Curve
from petrecon.kinetics.estimation import fit_regions, fit_voxels
from petrecon.kinetics.graphical import Logan, Ma1, Mrtm, Patlak, ReferenceLogan
from petrecon.kinetics.inputs import InputFunction, as_input
from petrecon.kinetics.plausibility import flag_impossible
from petrecon.kinetics.preparation import (
    chosen_weights,
    curves_of,
    decay_corrected,
    reference_curve,
    suv_scale,
    window_weights,
)
from petrecon.kinetics.problem import Array, Model, Problem, frames_from
from petrecon.kinetics.result import Fit
from petrecon.kinetics.slice_times import at_common_times, slice_times_s
from petrecon.kinetics.spectral import Spectral
from petrecon.kinetics.uptake import Uptake

_MODELS: dict[str, Model] = {
    model.name: model
    for model in (
        PlasmaCompartments("1tcm", ("k3", "k4")),
        PlasmaCompartments("2tcm"),
        PlasmaCompartments("2tcm-irreversible", ("k4",)),
        *(Patlak(), Logan(), Ma1(), Spectral()),
        *(Srtm("srtm"), Srtm("srtm2"), Mrtm("mrtm"), Mrtm("mrtm2"), ReferenceLogan()),
        *(Uptake("suv", None), Uptake("suvr", "reference")),
    )
}
MODELS = tuple(_MODELS)
BRAIN_G_PER_ML = 1.04
_LATE_START_S = 60.0


def fit(
    data: Tacs | DynamicImage,
    model: str,
    *,
    input: Blood | InputFunction | None = None,
    reference: str | Volume | Array | None = None,
    t_star_min: float | None = None,
    delay_s: float | str | None = None,
    fixed: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    weights: str | Array | None = None,
    trues: Array | None = None,
    sampling: str = "average",
    integration: str = "trapezoid",
    trapping: bool = False,
    window_min: tuple[float, float] | None = None,
    dose_mbq: float | None = None,
    weight_kg: float | None = None,
    glucose_mmol_per_l: float | None = None,
    lumped_constant: float = 0.65,
    mask: Volume | None = None,
    threads: int | None = None,
) -> Fit:
    """Fit a kinetic model to every curve of a table, or to every voxel of an image.

    Parameters
    ----------
    model : one of `MODELS`.
    input : blood, for the plasma models.
    reference : for the reference models: a region of the table, a mask for an image, or the curve itself.
    t_star_min : frames count from here. By default it is found from the mean curve, and is 0 for MRTM.
    delay_s : moves the blood later, or "fit". By default it is fitted for the compartment and spectral models.
    fixed, bounds : by parameter, such as {"vB": 0.05} or {"k2prime": 0.1}. A fixed vB also corrects graphical fits.
    weights : an array, or "uniform", "duration", "decay", "decay-squared", "activity" or "counts" (with `trues`).
        The default is a table's own weights, or duration for an image; Patlak and Logan plots are unweighted.
    sampling : the model is averaged over each frame, or taken at its "mid" time as some other programs do.
    integration : of frame data, by "trapezoid" through the mid-times or by "frames", the sum of their areas.
    trapping : gives spectral analysis a rate of 0, and so Ki in place of VT.
    window_min, dose_mbq, weight_kg : for SUV and SUVR. An image's sidecar supplies the last two.
    glucose_mmol_per_l, lumped_constant : add CMRglu to a model that gives Ki.
    mask : the voxels to fit.

    Examples
    --------
    >>> import petrecon
    >>> truth = petrecon.simulate("brain-fdg", "prt-1-2d", voxel_size_mm=4).truth
    >>> curves = petrecon.tacs(truth.image, truth.labels).select(["lesion", "white"])
    >>> result = petrecon.fit(curves, "patlak", input=truth.blood, t_star_min=9)
    >>> result["Ki"].round(2).tolist(), result.unit("Ki")
    ([0.05, 0.02], 'mL/cm3/min')
    """
    if model.lower() not in _MODELS:
        raise unknown("model", model, MODELS)
    chosen, fixed, bounds = _MODELS[model.lower()], dict(fixed or {}), dict(bounds or {})
    _check_options(chosen, input, reference, fixed, bounds, t_star_min, delay_s, window_min, sampling, integration)
    require_positive(
        glucose_mmol_per_l=glucose_mmol_per_l, lumped_constant=lumped_constant, dose_mbq=dose_mbq, weight_kg=weight_kg
    )
    with collected_warnings() as messages, using_threads(threads), np.errstate(all="ignore"):
        data, frames, notes = decay_corrected(data)
        curves, rows, overall = curves_of(data, mask)
        if (times_s := slice_times_s(data)) is not None and not isinstance(chosen, Patlak | Uptake):
            raise InputError(
                f"its slices have their own times, which {chosen.name} cannot use; use patlak, or fit one bed"
            )
        if chosen.needs_uptake and frames.start_s[0] >= _LATE_START_S:
            raise InputError(
                f"{chosen.name} needs the uptake from the injection, "
                f"and the scan starts at {frames.start_s[0]:g} s; use patlak or suvr"
            )
        record: dict[str, Any] = {
            "model": chosen.name,
            "unit": data.unit,
            "sampling": sampling,
            "integration": integration,
        }
        averaged = sampling == "average"
        driver, blood = Curve(np.zeros(1), np.zeros(1)), np.zeros(len(frames))
        if input is not None:
            source = as_input(input, data.nuclide).prepared(data.unit, frames)
            fits_delay = delay_s == "fit" or (
                delay_s is None and not chosen.default_t_star and frames.start_s[0] < _LATE_START_S
            )
            delay = (
                choices.fit_delay_s(source, frames, overall, chosen, averaged) if fits_delay else float(delay_s or 0)
            )
            record |= {"delay_s": delay, "delay_fitted": fits_delay}
            source, notes = source.delayed(delay), [*notes, *source.notes]
            driver, blood = source.plasma, source.whole_blood.on_frames(frames, averaged=averaged)
        elif reference is not None:
            blood = reference_curve(data, frames, reference)
            driver, record["reference"] = (
                Curve.from_zero(frames.mid_s / 60, blood),
                reference if isinstance(reference, str) else "a mask or curve",
            )
        if isinstance(chosen, Uptake):
            frame_weights, record["window_min"] = window_weights(frames, window_min, t_star_min)
        else:
            frame_weights, record["weight_scheme"] = chosen_weights(chosen, data, frames, weights, overall, trues)
        problem = Problem(
            frames=frames,
            weights=frame_weights,
            driver=driver,
            blood=blood,
            averaged=averaged,
            trapezoids=integration == "trapezoid",
            fixed=fixed,
            bounds=bounds,
            trapping=trapping,
            suv_scale=suv_scale(data, dose_mbq, weight_kg, record) if chosen.name == "suv" else 1.0,
            thorough=isinstance(data, Tacs),
        )
        problem = _settled(chosen, problem, curves, overall, t_star_min, record)

        def derive(coefficients: Array) -> dict[str, Array]:
            found = chosen.parameters(problem, coefficients)
            if glucose_mmol_per_l and "Ki" not in found:
                raise InputError(f"CMRglu needs Ki, which {chosen.name} does not give; use patlak or 2tcm-irreversible")
            return found | (
                {"CMRglu": found["Ki"] * (100 * glucose_mmol_per_l / (lumped_constant * BRAIN_G_PER_ML))}
                if glucose_mmol_per_l
                else {}
            )

        if glucose_mmol_per_l:
            record |= {
                "glucose_mmol_per_l": glucose_mmol_per_l,
                "lumped_constant": lumped_constant,
                "density_g_per_ml": BRAIN_G_PER_ML,
            }
        record |= {"fixed": problem.fixed, "bounds": chosen.limits(problem), "weights": problem.weights.tolist()}
        record |= {
            "frames_used": (np.flatnonzero(problem.used) + 1).tolist(),
            "notes": notes,
            "warnings": messages,
            "version": __version__,
        }
        empty = Fit(chosen.name, {}, record, frames, problem.weights, chosen.axes)
        if isinstance(data, Tacs):
            return flag_impossible(fit_regions(empty, chosen, problem, data, derive), chosen, problem, curves)
        if times_s is not None and isinstance(chosen, Patlak):
            planes = np.arange(data.values[0].size)[rows] // data.values[0, 0].size
            curves = at_common_times(problem, source, curves, planes, times_s)
            notes.append("each slice is fitted at its own times")
        maps = fit_voxels(empty, chosen, problem, data, curves, rows, derive)
        return flag_impossible(maps, chosen, problem, overall[None])


def _check_options(
    model: Model,
    blood: Any,
    reference: Any,
    fixed: dict,
    bounds: dict,
    t_star: Any,
    delay: Any,
    window: Any,
    sampling: str,
    integration: str,
) -> None:
    given = {"plasma": blood is not None, "reference": reference is not None}
    if given != {kind: kind == model.needs for kind in given}:
        cure = {
            "plasma": "--input and no --reference",
            "reference": "--reference and no --input",
            None: "neither --input nor --reference",
        }
        raise InputError(
            f"{model.name} takes {'a ' + model.needs if model.needs else 'no'} curve; give {cure[model.needs]}"
        )
    for name in (*fixed, *bounds):
        if name not in model.fixable or (name in bounds and not isinstance(model, PlasmaCompartments | Srtm)):
            raise InputError(
                f"{model.name} cannot fix or bound {name}; it can fix {', '.join(model.fixable) or 'nothing'}"
            )
    require_positive(k2prime=fixed.get("k2prime"))
    if not 0 <= fixed.get("vB", 0) < 1:
        raise InputError(f"vB is {fixed['vB']:g}; give a fraction from 0 to below 1")
    for name, value, applies in (
        ("t*", t_star, model.default_t_star or isinstance(model, Uptake)),
        ("a delay", delay, blood is not None),
        ("a window", window, isinstance(model, Uptake)),
    ):
        if value is not None and not applies:
            raise InputError(f"{model.name} has no use for {name}; drop it")
    if delay not in (None, "fit") and (isinstance(delay, str) or not abs(delay) <= 600):
        raise InputError(f"the delay is {delay!r}; give up to 600 seconds either way, or 'fit'")
    for kind, name, known in (
        ("sampling", sampling, ("average", "mid")),
        ("integration", integration, ("trapezoid", "frames")),
    ):
        if name not in known:
            raise unknown(kind, name, known)


def _settled(
    model: Model, problem: Problem, curves: Array, overall: Array, t_star_min: float | None, record: dict[str, Any]
) -> Problem:
    """The problem with its t* and k2'."""
    if model.default_t_star:
        record["t_star_automatic"] = t_star_min is None and model.default_t_star == "auto"
        t_star_min = (
            choices.automatic_t_star_min(model, problem, overall) if record["t_star_automatic"] else t_star_min or 0.0
        )
        problem, record["t_star_min"] = (
            replace(problem, weights=problem.weights * frames_from(problem.frames, t_star_min)),
            t_star_min,
        )
    needed = 1 if isinstance(model, Uptake) else max(len(model.limits(problem)) + 1, 3)
    if problem.used.sum() < needed:
        raise InputError(
            f"{model.name} needs {needed} frames with a weight above 0, and has {problem.used.sum()}; give more"
        )
    if model.name in ("srtm2", "mrtm2") and "k2prime" not in problem.fixed:
        problem, record["k2prime_estimated"] = (
            replace(problem, fixed=problem.fixed | {"k2prime": choices.estimate_k2prime(model, problem, curves)}),
            True,
        )
    return problem
