"""From a table or an image, and a fit's options, to the curves and weights that a model gets."""

from dataclasses import replace
from typing import Any

import numpy as np

from petrecon.data import DynamicImage, Tacs, Volume
from petrecon.data.timeline import INJECTION_UNKNOWN
from petrecon.data.units import bq_per_ml
from petrecon.errors import InputError, warn
from petrecon.geometry import Frames
from petrecon.kinetics.fitter.weights import frame_weights
from petrecon.kinetics.models.problem import Array, Model
from petrecon.kinetics.regions.curves import as_mask, check_corrections, require_quantitative, tacs

_LEAST_VARIANCE = 0.01  # of the median frame's: one before the tracer arrives must not decide the fit
_WHOLE_BRAIN = ("wb", "wholebrain", "whole_brain", "whole-brain", "whole brain", "brain")


def decay_corrected(data: Any) -> tuple[Any, Frames, list[str]]:
    if not isinstance(data, Tacs | DynamicImage):
        raise InputError(
            f"fit takes curves or a dynamic image, not a {type(data).__name__}; read them with petrecon.load"
        )
    frames, notes = (data.frames, list(data.notes)) if isinstance(data, Tacs) else (require_quantitative(data), [])
    if isinstance(data, DynamicImage):
        check_corrections(data)
    notes += [f"the frames have {frames.gap_s:g} s of gaps, which integrals bridge by straight lines"] * (
        frames.gap_s > 0
    )
    notes += [f"the first frame starts {frames.start_s[0]:g} s after the injection"] * bool(frames.start_s[0] > 0)
    if data.decay_corrected:
        return data, frames, notes
    if data.nuclide is None:
        raise InputError("the data are not decay-corrected and name no nuclide; give --nuclide")
    left = data.nuclide.mean_decay(frames)
    if isinstance(data, Tacs) and data.covariance is not None:
        data = replace(data, covariance=data.covariance / np.square(left)[:, None, None])
    values = data.values / (left if isinstance(data, Tacs) else left.astype(np.float32)[:, None, None, None])
    return (
        replace(data, values=values, decay_corrected=True),
        frames,
        [*notes, f"the data were corrected for the decay of {data.nuclide.name}"],
    )


def require_injection(data: Tacs | DynamicImage, model: Model, overall: Array) -> None:
    """Where the injection's time is not known, the scan's start can stand in only if the tracer arrives after it."""
    is_timed = data.is_timed if isinstance(data, Tacs) else not data.metadata.get(INJECTION_UNKNOWN)
    is_needed = model.name != "suvr" and not (model.name == "suv" and data.unit == "g/mL")
    starts_at_zero = data.frames is not None and data.frames.start_s[0] < 60
    if is_needed and not is_timed and starts_at_zero and overall[0] > 0.6 * overall.max():
        raise InputError(
            "does not state when the tracer was injected, and is full of it from its first frame; "
            "give --injection-time, in seconds from the start of the scan"
        )


def typical_rows(data: Tacs) -> Array:
    """Which regions' mean stands for the table: any whole brain, or else all whole curves."""
    is_whole = np.isfinite(data.values).all(axis=1)
    named = is_whole & [name.lower() in _WHOLE_BRAIN for name in data.names]
    return named if named.any() else is_whole


def curves_of(data: Tacs | DynamicImage, mask: Volume | None) -> tuple[Array, Array | slice, Array]:
    """The curves as rows; which voxels they are; and one low-noise curve that stands for them all."""
    rows: Array | slice = slice(None)
    if isinstance(data, Tacs):
        if mask is not None:
            raise InputError("a mask applies to images; drop it")
        curves = data.values
        sample = curves[typical_rows(data)]
    else:
        if mask is not None:
            mask = as_mask(mask, "mask", is_one_region=False)
            rows = np.flatnonzero(mask.resampled(data.affine, data.values.shape[1:], labels=True))
        curves = data.values.reshape(len(data.values), -1)[:, rows].T
        sample = curves[:: len(curves) // 50000 + 1].astype(float)
    sample = sample[np.isfinite(sample).all(axis=1)]
    if not len(sample):
        raise InputError("every curve has missing values, or the mask is empty; give at least one whole curve")
    totals = np.abs(sample).sum(axis=1)
    return curves, rows, (sample if isinstance(data, Tacs) else sample[totals >= 0.5 * totals.mean()]).mean(axis=0)


def reference_curve(data: Tacs | DynamicImage, frames: Frames, reference: str | Volume | Array) -> Array:
    if isinstance(reference, Volume) and isinstance(data, DynamicImage):
        curve = tacs(replace(data, metadata={}), as_mask(reference, "reference")).values[0]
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


def window_weights(
    frames: Frames, window_min: tuple[float, float] | None, t_star_min: float | None
) -> tuple[Array, list[float]]:
    if window_min is None and t_star_min is None and len(frames) > 1:
        window_min = float(frames.start_s[-1] / 60), float(frames.end_s[-1] / 60)
        warn(f"the last frame is taken, {window_min[0]:g} to {window_min[1]:g} min; choose with --window START,END")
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


def chosen_weights(
    model: Model, data: Any, frames: Frames, weights: str | Array | None, overall: Array, trues: Array | None
) -> tuple[Array, str]:
    own = data.weights if isinstance(data, Tacs) else None
    if weights is None and own is not None:
        return (own, "the table's") if model.weighted else (1.0 * (own > 0), "uniform")
    if weights is None and model.weighted and isinstance(data, Tacs) and data.covariance is not None:
        variances = np.einsum("trr->rt", data.covariance)
        relative = np.median(variances / variances.mean(axis=1, keepdims=True), axis=0)
        relative = np.maximum(relative, _LEAST_VARIANCE * np.median(relative))
        return relative.min() / relative, "the curves' covariance"
    if weights is None or isinstance(weights, str):
        scheme = weights or ("duration" if model.weighted and isinstance(data, DynamicImage) else "uniform")
        trues = (
            trues
            if trues is not None or isinstance(data, Tacs)
            else np.array(data.metadata.get("petrecon", {}).get("counts", []))
        )
        found = frame_weights(scheme, frames, data.nuclide, overall, trues)
        return found / found.max(), scheme
    given = np.asarray(weights, float)
    if given.shape != (len(frames),) or not np.all(np.isfinite(given) & (given >= 0)):
        raise InputError(f"the weights must be {len(frames)} numbers, none negative; correct them")
    return given, "the user's"


def suv_scale(data: Any, dose_mbq: float | None, weight_kg: float | None, record: dict[str, Any]) -> float:
    if data.unit == "g/mL" and not (dose_mbq or weight_kg):  # they are SUVs already
        return 1.0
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
