"""The one fitter, for regional curves and for images."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from petrecon._version import __version__
from petrecon.data import Blood, DynamicImage, Tacs, Volume
from petrecon.errors import InputError, collected_warnings, require_positive, unknown, withheld_warnings
from petrecon.kernels.compiling import using_threads
from petrecon.kinetics.fitter.bootstrap import with_bootstrap
from petrecon.kinetics.fitter.delays import OwnDelay, fit_delay_s, through_delay
from petrecon.kinetics.fitter.estimation import as_map, estimate_k2prime, fit_regions, fit_voxels
from petrecon.kinetics.fitter.options import check_options
from petrecon.kinetics.fitter.plausibility import flag_impossible
from petrecon.kinetics.fitter.preparation import (
    chosen_weights,
    curves_of,
    decay_corrected,
    reference_curve,
    require_injection,
    suv_scale,
    typical_rows,
    window_weights,
)
from petrecon.kinetics.fitter.standard_errors import table_errors, voxel_errors
from petrecon.kinetics.fitter.t_star import automatic_t_star_min, kinds_of_curve
from petrecon.kinetics.inputs.function import InputFunction, as_input
from petrecon.kinetics.models.cardiac import Rubidium, Water
from petrecon.kinetics.models.compartments import PlasmaCompartments, Srtm
from petrecon.kinetics.models.convolution import Curve
from petrecon.kinetics.models.graphical import Logan, Ma1, Mrtm, Patlak, ReferenceLogan
from petrecon.kinetics.models.ntpet import LpNtpet
from petrecon.kinetics.models.ntpet_significance import p_values
from petrecon.kinetics.models.problem import Array, Model, Problem, frames_from
from petrecon.kinetics.models.spectral import Spectral
from petrecon.kinetics.models.uptake import Uptake
from petrecon.kinetics.regions.curves import SHARED_NOISE, shares_noise, warnings_of
from petrecon.kinetics.regions.slice_times import at_common_times, slice_times_s
from petrecon.kinetics.result import Fit

_MODELS: dict[str, Model] = {
    model.name: model
    for model in (
        PlasmaCompartments("1tcm", ("k3", "k4")),
        PlasmaCompartments("2tcm"),
        PlasmaCompartments("2tcm-irreversible", ("k4",)),
        *(Patlak(), Logan(), Ma1(), Spectral()),
        *(Srtm("srtm"), Srtm("srtm2"), Mrtm("mrtm"), Mrtm("mrtm2"), ReferenceLogan()),
        *(LpNtpet(), Water(), Rubidium()),
        *(Uptake("suv", None), Uptake("suvr", "reference")),
    )
}
MODELS = tuple(_MODELS)
BRAIN_G_PER_ML = 1.04
_LATE_START_S = 60.0
_FRAMES_FOR_ERROR_MAPS = 5


def model_named(name: str) -> Model:
    if name.lower() not in _MODELS:
        raise unknown("model", name, MODELS)
    return _MODELS[name.lower()]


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
    right_ventricle: str | Volume | Array | None = None,
    errors: bool | None = None,
    bootstrap: Iterable[DynamicImage] | None = None,
) -> Fit:
    """Fit a kinetic model to every curve of a table, or to every voxel of an image.

    Parameters
    ----------
    model : one of `MODELS`.
    input : blood, for the plasma models.
    reference : for the reference models: a region of the table, a mask for an image, or the curve itself.
    t_star_min : frames count from here. By default it is where the outcome stops changing with it; it is 0 for MRTM.
    delay_s : moves the blood later, or "fit". By default it is fitted for the compartment and spectral models.
        "each" fits one per region or voxel, for the compartment models.
    fixed, bounds : by parameter, such as {"vB": 0.05} or {"k2prime": 0.1}. A fixed vB also corrects graphical fits.
    weights : an array, or "uniform", "duration", "decay", "decay-squared", "activity" or "counts" (with `trues`).
        The default is a table's own weights or covariance, or duration for an image;
        Patlak and Logan plots are unweighted.
    sampling : the model is averaged over each frame, or taken at its "mid" time as some other programs do.
    integration : of frame data, by "trapezoid" through the mid-times or by "frames", the sum of their areas.
    trapping : gives spectral analysis a rate of 0, and so Ki in place of VT.
    window_min, dose_mbq, weight_kg : for SUV and SUVR. An image's sidecar supplies the last two.
    glucose_mmol_per_l, lumped_constant : add CMRglu to a model that gives Ki.
    mask : the voxels to fit.
    right_ventricle : for the cardiac models, given as `reference` is. The `input` is the left ventricle.
    errors : whether to give standard errors. By default all get them but maps of the models that are slow to fit.
    bootstrap : images of resampled counts, from which an image's errors are then taken.

    Examples
    --------
    >>> import petrecon
    >>> truth = petrecon.simulate("brain-fdg", "prt-1-2d", voxel_size_mm=4).truth
    >>> curves = petrecon.tacs(truth.image, truth.labels).select(["lesion", "white"])
    >>> result = petrecon.fit(curves, "patlak", input=truth.blood, t_star_min=9)
    >>> result["Ki"].round(2).tolist(), result.unit("Ki")
    ([0.05, 0.02], 'mL/cm3/min')
    """
    chosen, fixed, bounds = model_named(model), dict(fixed or {}), dict(bounds or {})
    check_options(chosen, input, reference, fixed, bounds, t_star_min, delay_s, window_min, sampling, integration)
    if right_ventricle is not None and not isinstance(chosen, Water | Rubidium):
        raise InputError(f"{chosen.name} has no use for a right ventricle; drop it")
    if bootstrap is not None and not isinstance(data, DynamicImage):
        raise InputError("bootstrap images go with an image; drop them")
    if delay_s == "each":
        chosen, delay_s = OwnDelay(chosen), 0.0
    require_positive(
        glucose_mmol_per_l=glucose_mmol_per_l, lumped_constant=lumped_constant, dose_mbq=dose_mbq, weight_kg=weight_kg
    )
    with collected_warnings() as messages, using_threads(threads), np.errstate(all="ignore"):
        data, frames, notes = decay_corrected(data)
        curves, rows, overall = curves_of(data, mask)
        require_injection(data, chosen, overall)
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
        if isinstance(data, DynamicImage):
            record |= {"patient_position": data.metadata.get("PatientPosition"), "image_warnings": warnings_of(data)}
        averaged, covered = sampling == "average", np.ones(len(frames), bool)
        driver, blood, whole_blood = Curve(np.zeros(1), np.zeros(1)), np.zeros(len(frames)), None
        if input is not None:
            source = as_input(input, data.nuclide)
            covered, source = frames.mid_s <= source.trusted_s, source.prepared(data.unit, frames)
            notes += [f"the last {(~covered).sum()} frames lie too far beyond the blood, and are left out (--tail)"] * (
                not covered.all()
            )
            fits_delay = delay_s == "fit" or (
                delay_s is None and chosen.fits_delay and frames.start_s[0] < _LATE_START_S
            )
            delay = fit_delay_s(source, frames, overall, chosen, averaged) if fits_delay else float(delay_s or 0)
            record |= {"delay_s": delay, "delay_fitted": fits_delay}
            source, notes = source.delayed(delay), [*notes, *source.notes]
            driver, whole_blood = source.plasma, source.whole_blood
            blood = whole_blood.on_frames(frames, averaged=averaged)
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
            weights=frame_weights * covered,
            driver=driver,
            blood=blood,
            averaged=averaged,
            trapezoids=integration == "trapezoid",
            fixed=fixed,
            bounds=bounds,
            trapping=trapping,
            suv_scale=suv_scale(data, dose_mbq, weight_kg, record) if chosen.name == "suv" else 1.0,
            thorough=isinstance(data, Tacs),
            is_map=not isinstance(data, Tacs),
            whole_blood=whole_blood,
            right_ventricle=None if right_ventricle is None else reference_curve(data, frames, right_ventricle),
        )
        every_frame, problem = problem.weights, _settled(chosen, problem, curves, t_star_min, record)

        def derive(problem: Problem, coefficients: Array) -> dict[str, Array]:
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

        def settled(moved: Problem, own: Array) -> Problem:
            """With k2' estimated anew, if it was."""
            if not record.get("k2prime_estimated"):
                return moved
            with withheld_warnings(), suppress(InputError):
                whole = every_frame if chosen.name == "reference-logan" else moved.weights
                k2prime = estimate_k2prime(chosen, replace(moved, fixed=fixed, weights=whole), own)
                return replace(moved, fixed=fixed | {"k2prime": k2prime})
            return moved

        if isinstance(data, Tacs):
            typical = typical_rows(data)
            shows_noise = data.covariance is not None or not any(each.startswith(SHARED_NOISE) for each in data.notes)

            def errors_of(coefficients: Array) -> dict[str, Array]:
                if errors is False or not shows_noise:
                    return {}
                further = (
                    through_delay(chosen, problem, curves, typical / typical.sum())
                    if record.get("delay_fitted")
                    else None
                )
                return table_errors(chosen, problem, data, coefficients, derive, settled, further)

            table = fit_regions(empty, chosen, problem, data, derive, errors_of)
            if isinstance(chosen, LpNtpet):
                table.parameters["p"] = np.where(
                    np.isfinite(table["gamma"]) & shows_noise, p_values(chosen, problem, data, curves), np.nan
                )
            return flag_impossible(table, chosen, problem, curves)

        def in_time(own: Array) -> Array:
            if times_s is None or not isinstance(chosen, Patlak):
                return own
            planes = np.arange(data.values[0].size)[rows] // data.values[0, 0].size
            return at_common_times(problem, source, own, planes, times_s)

        def fitted_draw(draw: DynamicImage) -> Fit:
            draw = decay_corrected(draw)[0]
            own = draw.values.reshape(len(frames), -1)[:, rows].T
            moved = (
                problem.with_reference(reference_curve(draw, frames, reference))
                if isinstance(reference, Volume)
                else problem
            )
            return fit_voxels(empty, chosen, settled(moved, own), draw, in_time(own), rows, derive, judges=False)

        notes += ["each slice is fitted at its own times"] * (times_s is not None and isinstance(chosen, Patlak))
        maps = fit_voxels(empty, chosen, problem, data, in_time(curves), rows, derive)
        if bootstrap is not None and errors is not False:
            maps = with_bootstrap(maps, data, bootstrap, fitted_draw)
        elif shares_noise(data) or times_s is not None:
            notes += [
                "this image's noise does not show in its curves; for error maps, reconstruct with --bootstrap"
            ] * (errors is not False)
        elif len(frames) >= _FRAMES_FOR_ERROR_MAPS and (errors or (errors is None and not chosen.is_slow)):
            found = voxel_errors(chosen, problem, data, curves, derive)
            maps.errors.update(
                {
                    f"{name}_se": as_map(found[name], rows, each.shape) + 0 * each
                    for name, each in maps.parameters.items()
                }
            )
        if isinstance(chosen, LpNtpet):
            maps.parameters["p"] = as_map(
                p_values(chosen, problem, data, curves).astype(np.float32), rows, data.values.shape[1:]
            )
        return flag_impossible(maps, chosen, problem, overall[None])


def _settled(
    model: Model, problem: Problem, curves: Array, t_star_min: float | None, record: dict[str, Any]
) -> Problem:
    """The problem with its t* and k2'."""
    record["t_star_automatic"] = t_star_min is None and model.default_t_star == "auto"
    if model.name == "reference-logan":  # from the whole curve, and before t*, which depends on it
        problem = _with_k2prime(model, problem, curves, record)
    if record["t_star_automatic"]:
        t_star_min = automatic_t_star_min(model, problem, kinds_of_curve(problem, curves, is_image=problem.is_map))
    if model.default_t_star:
        record["t_star_min"] = t_star_min = t_star_min or 0.0
        problem = replace(problem, weights=problem.weights * frames_from(problem.frames, t_star_min))
    else:
        del record["t_star_automatic"]
    needed = 1 if isinstance(model, Uptake) else max(len(model.limits(problem)) + 1, 3)
    if problem.used.sum() < needed:
        raise InputError(
            f"{model.name} needs {needed} frames with a weight above 0, and has {problem.used.sum()}; give more"
        )
    return _with_k2prime(model, problem, curves, record) if model.name in ("srtm2", "mrtm2") else problem


def _with_k2prime(model: Model, problem: Problem, curves: Array, record: dict[str, Any]) -> Problem:
    if "k2prime" in problem.fixed:
        return problem
    record["k2prime_estimated"] = True
    return replace(problem, fixed=problem.fixed | {"k2prime": estimate_k2prime(model, problem, curves)})
