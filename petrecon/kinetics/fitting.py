"""The one fitter, for regional curves and for images."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from petrecon._jit import using_threads
from petrecon._progress import track
from petrecon._version import __version__
from petrecon.data import Blood, DynamicImage, Tacs, Volume
from petrecon.data.units import bq_per_ml
from petrecon.errors import InputError, collected_warnings, require_positive, unknown
from petrecon.geometry import Frames
from petrecon.kinetics import choices
from petrecon.kinetics.compartments import PlasmaCompartments, Srtm
from petrecon.kinetics.convolution import Curve
from petrecon.kinetics.diagnostics import diagnose
from petrecon.kinetics.graphical import Logan, Ma1, Mrtm, Patlak, ReferenceLogan
from petrecon.kinetics.inputs import InputFunction, as_input
from petrecon.kinetics.problem import Array, Model, Problem, frames_from
from petrecon.kinetics.regions import require_quantitative, tacs
from petrecon.kinetics.result import Fit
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
_VOXELS_AT_ONCE = 2**17
_WHOLE_BRAIN = ("wb", "wholebrain", "whole_brain", "whole-brain", "whole brain", "brain")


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
    """
    if model.lower() not in _MODELS:
        raise unknown("model", model, MODELS)
    chosen, fixed, bounds = _MODELS[model.lower()], dict(fixed or {}), dict(bounds or {})
    _check_options(chosen, input, reference, fixed, bounds, t_star_min, delay_s, window_min, sampling, integration)
    require_positive(
        glucose_mmol_per_l=glucose_mmol_per_l, lumped_constant=lumped_constant, dose_mbq=dose_mbq, weight_kg=weight_kg
    )
    with collected_warnings() as messages, using_threads(threads), np.errstate(all="ignore"):
        data, frames, notes = _decay_corrected(data)
        curves, rows, overall = _curves(data, mask)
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
            blood = _reference_curve(data, frames, reference)
            driver, record["reference"] = (
                Curve.from_zero(frames.mid_s / 60, blood),
                reference if isinstance(reference, str) else "a mask or curve",
            )
        if isinstance(chosen, Uptake):
            frame_weights, record["window_min"] = _window(frames, window_min, t_star_min)
        else:
            frame_weights, record["weight_scheme"] = _weights(chosen, data, frames, weights, overall, trues)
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
            suv_scale=_suv_scale(data, dose_mbq, weight_kg, record) if chosen.name == "suv" else 1.0,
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
            return _fit_regions(empty, chosen, problem, data, derive)
        return _fit_voxels(empty, chosen, problem, data, curves, rows, derive)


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


def _decay_corrected(data: Any) -> tuple[Any, Frames, list[str]]:
    if not isinstance(data, Tacs | DynamicImage):
        raise InputError(
            f"fit takes curves or a dynamic image, not a {type(data).__name__}; read them with petrecon.load"
        )
    frames, notes = (data.frames, list(data.notes)) if isinstance(data, Tacs) else (require_quantitative(data), [])
    notes += [f"the frames have {frames.gap_s:g} s of gaps, which integrals bridge by straight lines"] * (
        frames.gap_s > 0
    )
    notes += [f"the first frame starts {frames.start_s[0]:g} s after the injection"] * bool(frames.start_s[0] > 0)
    if data.decay_corrected:
        return data, frames, notes
    if data.nuclide is None:
        raise InputError("the data are not decay-corrected and name no nuclide; give --nuclide")
    left = data.nuclide.mean_decay(frames)
    values = data.values / (left if isinstance(data, Tacs) else left.astype(np.float32)[:, None, None, None])
    return (
        replace(data, values=values, decay_corrected=True),
        frames,
        [*notes, f"the data were corrected for the decay of {data.nuclide.name}"],
    )


def _curves(data: Tacs | DynamicImage, mask: Volume | None) -> tuple[Array, Array | slice, Array]:
    """The curves as rows; which voxels they are; and one low-noise curve that stands for them all."""
    rows: Array | slice = slice(None)
    if isinstance(data, Tacs):
        if mask is not None:
            raise InputError("a mask applies to images; drop it")
        curves, named = data.values, [i for i, name in enumerate(data.names) if name.lower() in _WHOLE_BRAIN]
        sample = curves[named] if named and np.isfinite(curves[named]).all() else curves
    else:
        if mask is not None:
            rows = np.flatnonzero(mask.resampled(data.affine, data.values.shape[1:], labels=True))
        curves = data.values.reshape(len(data.values), -1)[:, rows].T
        sample = curves[:: len(curves) // 50000 + 1].astype(float)
    sample = sample[np.isfinite(sample).all(axis=1)]
    if not len(sample):
        raise InputError("every curve has missing values, or the mask is empty; give at least one whole curve")
    totals = np.abs(sample).sum(axis=1)
    return curves, rows, (sample if isinstance(data, Tacs) else sample[totals >= 0.5 * totals.mean()]).mean(axis=0)


def _reference_curve(data: Tacs | DynamicImage, frames: Frames, reference: str | Volume | Array) -> Array:
    if isinstance(reference, Volume) and isinstance(data, DynamicImage):
        curve = tacs(data, replace(reference, values=(reference.values > 0).astype(np.int32), names={})).values[0]
    elif isinstance(reference, str) and isinstance(data, Tacs):
        curve = data[reference]
    elif isinstance(reference, str | Volume):
        raise InputError(
            "the reference is a region's name for a table, and a mask (or --labels with a name) for an image; give that"
        )
    else:
        curve = np.asarray(reference, float)
    if curve.shape != (len(frames),) or not np.isfinite(curve).all() or not curve.max() > 0:
        raise InputError(
            f"the reference curve is empty or lacks some of its {len(frames)} frames; choose another region"
        )
    return curve


def _window(
    frames: Frames, window_min: tuple[float, float] | None, t_star_min: float | None
) -> tuple[Array, list[float]]:
    if window_min is None and t_star_min is None and len(frames) > 1:
        raise InputError("SUV and SUVR need a window of time; give --window START,END in minutes")
    start_s, end_s = (
        (60 * each for each in window_min)
        if window_min
        else (60 * (t_star_min or 0) or frames.start_s[0], frames.end_s[-1])
    )
    inside = np.maximum(np.minimum(frames.end_s, end_s) - np.maximum(frames.start_s, start_s), 0)
    if not inside.sum() >= 0.5 * (end_s - start_s) > 0:
        raise InputError(
            f"the frames cover too little of {start_s / 60:g} to {end_s / 60:g} min; give a window within the scan"
        )
    return inside, [start_s / 60, end_s / 60]


def _weights(
    model: Model, data: Any, frames: Frames, weights: str | Array | None, overall: Array, trues: Array | None
) -> tuple[Array, str]:
    own = data.weights if isinstance(data, Tacs) else None
    if weights is None and own is not None:
        return (own, "the table's") if model.weighted else (1.0 * (own > 0), "uniform")
    if weights is None or isinstance(weights, str):
        scheme = weights or ("duration" if model.weighted and isinstance(data, DynamicImage) else "uniform")
        trues = (
            trues
            if trues is not None or isinstance(data, Tacs)
            else np.array(data.metadata.get("petrecon", {}).get("counts", []))
        )
        found = choices.frame_weights(scheme, frames, data.nuclide, overall, trues)
        return found / found.max(), scheme
    given = np.asarray(weights, float)
    if given.shape != (len(frames),) or not np.all(np.isfinite(given) & (given >= 0)):
        raise InputError(f"the weights must be {len(frames)} numbers, none negative; correct them")
    return given, "the user's"


def _suv_scale(data: Any, dose_mbq: float | None, weight_kg: float | None, record: dict[str, Any]) -> float:
    facts = data.metadata if isinstance(data, DynamicImage) else {}
    per_unit = {"MBq": 1.0, "kBq": 1e-3, "Bq": 1e-6, "GBq": 1e3, "mCi": 37.0}.get(
        str(facts.get("InjectedRadioactivityUnits"))
    )
    stated = [
        each if isinstance(each, int | float) and each > 0 else None
        for each in (facts.get("InjectedRadioactivity"), facts.get("BodyWeight"))
    ]
    dose_mbq, weight_kg = dose_mbq or (stated[0] * per_unit if stated[0] and per_unit else None), weight_kg or stated[1]
    scale = bq_per_ml(data.unit)
    if not (dose_mbq and weight_kg and scale):
        raise InputError(
            "SUV needs activity per volume, the injected dose and the body weight; give --units, --dose and --weight"
        )
    record |= {"dose_mbq": dose_mbq, "weight_kg": weight_kg}
    return scale * weight_kg * 1000 / (dose_mbq * 1e6)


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


def _estimate(model: Model, problem: Problem, curves: Array) -> tuple[Array, Array]:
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


def _fit_regions(result: Fit, model: Model, problem: Problem, data: Tacs, derive: Any) -> Fit:
    coefficients, codes = _estimate(model, problem, data.values)
    parameters = {name: np.where(np.isfinite(values), values, np.nan) for name, values in derive(coefficients).items()}
    regions = {
        name: diagnose(model, problem, coefficients[i], data.values[i], codes[i], derive)
        for i, name in enumerate(data.names)
    }
    for i in np.flatnonzero((data.values == problem.blood).all(axis=1)) if model.needs == "reference" else ():
        # The reference has no binding by definition, and says nothing of the rates.
        for name, values in parameters.items():
            values[i] = {"BPND": 0.0, "R1": 1.0, "DVR": 1.0, "SUVR": 1.0}.get(name, problem.fixed.get(name, np.nan))
        regions[data.names[i]] = replace(
            regions[data.names[i]], standard_errors={}, aic=np.nan, flags=("reference region",)
        )
    return replace(result, parameters=parameters, regions=regions)


def _fit_voxels(
    result: Fit, model: Model, problem: Problem, image: DynamicImage, curves: Array, rows: Array | slice, derive: Any
) -> Fit:
    parts, codes = [], []
    for start in track(range(0, len(curves), _VOXELS_AT_ONCE), "Fitting voxels"):
        coefficients, code = _estimate(model, problem, curves[start : start + _VOXELS_AT_ONCE])
        parts.append(
            {
                name: values.astype(np.float32)
                for name, values in derive(coefficients).items()
                if name not in problem.fixed
            }
        )
        codes.append(code | np.uint8(4) * ~np.isfinite(coefficients[:, 0]))
    shape, flags = image.values.shape[1:], np.concatenate(codes)

    def as_map(values: Array, outside: float) -> Array:
        whole = np.full(image.values[0].size, outside, values.dtype)
        whole[rows] = values
        return whole.reshape(shape)

    maps = {name: as_map(np.concatenate([part[name] for part in parts]), np.nan) for name in parts[0]}
    for each in maps.values():
        each[np.isinf(each)] = np.nan
    counted = {
        name: int(np.count_nonzero(flags & bit))
        for name, bit in (("failed or empty", 4), ("at a bound", 1), ("not converged", 2))
    }
    settings = result.settings | {"voxels": {"fitted": len(flags) - counted["failed or empty"]} | counted}
    return replace(result, parameters=maps, settings=settings, affine=image.affine, voxel_flags=as_map(flags, 4))
