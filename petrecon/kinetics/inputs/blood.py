"""Sets of blood samples: merged from several recordings, made from frames, or scaled from a population."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from petrecon.data import Blood
from petrecon.data.curves import Samples
from petrecon.data.units import conversion
from petrecon.errors import InputError, warn
from petrecon.geometry import Frames
from petrecon.kinetics.inputs.feng import feng_blood

_AUTOSAMPLER_STEP_S = 3.0
_FAR_RATIO = 1.5


def _is_autosampler(quantity: str, time_s: np.ndarray) -> bool:
    return quantity in Blood.ACTIVITIES and len(time_s) > 20 and np.median(np.diff(time_s)) <= _AUTOSAMPLER_STEP_S


def merge_blood(recordings: Sequence[Blood]) -> Blood:
    """One set of samples from several files. The densest recording of a quantity is used for as long as it lasts.

    An autosampler is scaled to the manual samples, which are counted in a well counter: by the median ratio where both
    were sampled, from 30 s after the peak on.
    """
    active = [each for each in recordings if set(each.curves) & set(Blood.ACTIVITIES)]
    if len({each.decay_corrected for each in active}) > 1:
        raise InputError("some blood files are decay-corrected and some are not; correct them all to the injection")
    unit, notes = active[0].unit if active else None, [note for each in recordings for note in each.notes]
    found: dict[str, list[Samples]] = {}
    for blood in recordings:
        factor = 1.0 if blood.unit == unit or blood not in active else conversion(blood.unit, unit)
        for name, (time_s, values) in blood.curves.items():
            found.setdefault(name, []).append((time_s, values * (factor if name in Blood.ACTIVITIES else 1.0)))
        if (
            len(recordings) > 1
            and blood.plasma
            and blood.whole_blood
            and not any(each.plasma_to_blood for each in recordings)
        ):
            found.setdefault("plasma_to_blood", []).append(plasma_ratio(blood.plasma, blood.whole_blood))
    merged: dict[str, Any] = {}
    for name, parts in found.items():
        (time_s, values), *others = sorted(parts, key=lambda part: -len(part[0]))
        for other_s, other in others:
            overlap = (other_s >= max(time_s[0], time_s[values.argmax()] + 30)) & (other_s <= time_s[-1]) & (other > 0)
            if overlap.any():
                nearby = [
                    np.median(values[np.argsort(np.abs(time_s - each))[: 11 if len(time_s) > 50 else 1]])
                    for each in other_s[overlap]
                ]
                ratio, label = float(np.median(nearby / other[overlap])), name.replace("_", " ")
                notes.append(f"where they overlap, the denser {label} samples read {ratio:.2f} times the others")
                if _is_autosampler(name, time_s) and not _is_autosampler(name, other_s) and ratio > 0:
                    values, notes[-1] = values / ratio, f"{notes[-1]}, and were scaled to them"
                if not 1 / _FAR_RATIO < ratio < _FAR_RATIO:
                    warn(f"{notes[-1]}; check the units and the calibration of both")
            elif _is_autosampler(name, time_s):
                notes.append("no manual sample overlaps the autosampler's after the peak, so it keeps its own scale")
            before, after = other_s < time_s[0], other_s > time_s[-1]
            time_s, values = np.r_[other_s[before], time_s, other_s[after]], np.r_[other[before], values, other[after]]
        merged[name] = time_s, values
    return Blood(
        unit=unit,
        decay_corrected=all(each.decay_corrected for each in active),
        notes=tuple(dict.fromkeys(notes)),
        **merged,
    )


def plasma_ratio(plasma: Samples, whole_blood: Samples) -> Samples:
    """Plasma over whole blood, where there is enough activity to tell."""
    blood = np.interp(plasma[0], *whole_blood)
    usable = blood > 0.01 * blood.max()
    if not usable.any():
        raise InputError("the whole blood is 0 wherever plasma was sampled; check the columns")
    return plasma[0][usable], plasma[1][usable] / blood[usable]


def blood_from_frames(frames: Frames, means: np.ndarray, unit: str | None, *, keep_area: bool = True) -> Blood:
    """Whole blood from frame means: a curve that keeps each frame's area, or one straight through the mid-times."""
    if not keep_area:
        return Blood(unit=unit, whole_blood=(frames.mid_s, means))
    edges = np.unique(np.round(np.r_[frames.start_s, frames.end_s], 1))
    nearest = np.abs(edges[:, None] - frames.mid_s) <= frames.duration_s / 2 + 0.11
    # No edge may exceed twice a neighbouring mean, or that frame's curve would have to go below 0.
    at_edges = np.minimum(
        np.interp(edges, frames.mid_s, means), 2 * np.where(nearest, np.maximum(means, 0), np.inf).min(axis=1)
    )
    at_edges[0] *= edges[0] > 0
    # The curve passes through each mean at its mid-time; points at the quarters make up the area.
    left, right, quarter = (
        np.interp(frames.start_s, edges, at_edges),
        np.interp(frames.end_s, edges, at_edges),
        frames.duration_s / 4,
    )
    time_s, order = np.unique(
        np.r_[edges, frames.mid_s - quarter, frames.mid_s, frames.mid_s + quarter], return_index=True
    )
    return Blood(
        unit=unit, whole_blood=(time_s, np.r_[at_edges, 1.5 * means - right / 2, means, 1.5 * means - left / 2][order])
    )


def population_input(samples: Blood, population: Blood | None = None) -> Blood:
    """A population curve, by default Feng's for FDG, scaled by least squares to a few of the patient's samples."""
    if not samples.decay_corrected:
        raise InputError("the samples are not decay-corrected; correct them to the injection")
    population = population or feng_blood(3 * 3600.0)
    measured, usual = (each.parent_plasma or each.plasma or each.whole_blood for each in (samples, population))
    expected = np.interp(measured[0], *usual) if measured and usual else np.zeros(0)
    if measured is None or not expected.any():
        raise InputError("the samples and the population curve have no activity at the same times; check both")
    scale = float(expected @ measured[1] / (expected @ expected))
    scaled: dict[str, Any] = {
        name: (time_s, values * scale)
        for name, (time_s, values) in population.curves.items()
        if name in Blood.ACTIVITIES
    }
    return replace(
        population, unit=samples.unit, notes=(f"a population curve, scaled to {len(expected)} samples",), **scaled
    )
