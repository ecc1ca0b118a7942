"""A static, whole-body or dynamic PET series. Nothing that identifies the patient is kept."""

from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np

from petrecon.data import DynamicImage, Nuclide, nuclide
from petrecon.data.image import BQ_PER_ML, SLICE_TIMES
from petrecon.errors import InputError, warn
from petrecon.files.names import PathLike
from petrecon.geometry import Frames
from petrecon.io.formats.dicom import clock, units
from petrecon.io.formats.dicom.series import Slice, chosen_series, reading, slices_of, stacked

_TEXTS = {
    "Manufacturer": "Manufacturer",
    "ManufacturerModelName": "ManufacturersModelName",
    "Radiopharmaceutical": "TracerName",
}
_ROUNDING_S = 1.0  # many scanners write whole seconds


def _nuclide(one: Slice) -> Nuclide | None:
    codes, half_life_s = one.facts.get("RadionuclideCodeSequence"), one.number("RadionuclideHalfLife", 0)
    name = str(codes[0].get("CodeMeaning", "")) if codes else ""
    with suppress(InputError):
        known = nuclide(name)
        if half_life_s > 0 and abs(half_life_s / known.half_life_s - 1) > 0.03:
            warn(
                f"the series names {known.name} but states a half-life of {half_life_s:g} s, which is used; check both"
            )
        return replace(known, half_life_s=half_life_s) if half_life_s > 0 else known
    return Nuclide(name or "unnamed", half_life_s, 1.0) if half_life_s > 0 else None


def _in_time(at_position: list[list[Slice]]) -> list[list[Slice]]:
    """By frame, then by position."""
    if "GATED" in at_position[0][0].text("SeriesType").upper():
        raise InputError("is gated, so its volumes are phases and not frames; give one gate, or the ungated series")
    if len(sizes := {len(each) for each in at_position}) > 1:
        raise InputError(
            f"has from {min(sizes)} to {max(sizes)} slices per position, so some are missing; copy it again"
        )
    ordered = [
        sorted(each, key=lambda one: (clock.acquired(one)[0], one.number("FrameReferenceTime", 0)))
        for each in at_position
    ]
    return [list(each) for each in zip(*ordered)]


def _times_s(by_frame: list[list[Slice]], started: datetime) -> tuple[np.ndarray, np.ndarray]:
    """Each slice's start after `started`, and its duration: (frame, z).

    Where all frames carry one AcquisitionTime, their FrameReferenceTimes are starts or middles, whichever fits.
    """
    found = np.array(
        [
            [((start - started).total_seconds(), length_s) for start, length_s in map(clock.acquired, each)]
            for each in by_frame
        ]
    )
    start_s, duration_s = found[..., 0], found[..., 1]
    if len(start_s) > 1 and not np.diff(start_s, axis=0).any():
        reference_s = np.array([[one.number("FrameReferenceTime", 0) / 1000 for one in each] for each in by_frame])
        if not np.diff(reference_s, axis=0).all():
            raise InputError(
                "has several slices at one position and time, so files are doubled or it is gated; keep one set"
            )
        starts = [reference_s, reference_s - duration_s / 2]
        own = min(starts, key=lambda each: np.abs(np.diff(each, axis=0) - duration_s[:-1]).sum())
        start_s = start_s + own - own[0]
    return start_s, duration_s


def _frames(start_s: np.ndarray, duration_s: np.ndarray) -> Frames:
    """From each frame's first slice to its last."""
    first_s, last_s = start_s.min(axis=1), (start_s + duration_s).max(axis=1)
    lengths_s = last_s - first_s
    for t in range(1, len(first_s)):
        if 0 < (overlap_s := first_s[t - 1] + lengths_s[t - 1] - first_s[t]) <= _ROUNDING_S:
            first_s[t] += overlap_s
    return Frames(first_s.round(6), lengths_s.round(6))


def _to_injection(
    slices: list[Slice],
    isotope: Nuclide | None,
    times: tuple[np.ndarray, np.ndarray],
    started: datetime,
    zero: datetime,
) -> np.ndarray | float | None:
    """The factor that corrects the values' decay to the time `zero`, per slice or for all; None if it is not known."""
    first = slices[0]
    state = first.text("DecayCorrection").upper() or {"YES": "STATED", "NO": "NONE"}.get(first.text("DecayCorrected"))
    if state == "ADMIN":
        return 1.0
    if state not in ("NONE", "START", "STATED"):
        raise InputError("does not state its DecayCorrection; export it again, or convert it to NIfTI with a sidecar")
    if isotope is None:
        return None
    if state == "NONE":
        exponent = np.log(2) / isotope.half_life_s * times[1]
        return exponent / -np.expm1(-exponent) / isotope.remaining(times[0])
    reference = clock.moment(first, "DecayCorrectionDateTime") or clock.scan_start(first, started, isotope)
    if abs(elapsed_s := (reference - zero).total_seconds()) > 12 * isotope.half_life_s:
        raise InputError(
            f"its injection is {elapsed_s / 3600:.1f} h before its decay reference, which leaves nothing to scan; "
            "correct the dates, which anonymising may have shifted unequally"
        )
    return 1 / float(isotope.remaining(elapsed_s))


def _facts(one: Slice, started: datetime, injection: datetime | None) -> dict[str, Any]:
    facts: dict[str, Any] = {name: one.text(key) for key, name in _TEXTS.items() if one.text(key)}
    facts["TimeZero"] = f"{started:%H:%M:%S}"
    if injection:
        facts["InjectionStart"] = (injection - started).total_seconds()
    # Without the injection's time the dose cannot be decayed to the scan, so it must not give an SUV.
    if injection and (dose := units.dose_mbq(one)):
        facts |= {"InjectedRadioactivity": dose, "InjectedRadioactivityUnits": "MBq"}
    if weight := units.weight_kg(one):
        facts["BodyWeight"] = weight
    if one.text("AttenuationCorrected") == "NO" or (
        "CorrectedImage" in one.facts and "ATTN" not in one.text("CorrectedImage")
    ):
        facts["AttenuationCorrection"] = "none"
    return facts


def read_pet(path: PathLike, wanted: str | None = None) -> DynamicImage:
    """On the injection's clock, and decay-corrected to it. SUVs become Bq/mL if the dose and weight are known."""
    series = chosen_series(path, wanted, "PT")
    with reading():
        at_position, affine = stacked(slices := slices_of(series))
        if series.first.get("Modality") != "PT":
            if any(len(each) > 1 for each in at_position):
                raise InputError("is a series of several volumes that is not PET; give a PET series, or one volume")
            return DynamicImage(
                np.array([[each[0].rescaled() for each in at_position]], np.float32), affine, None, None, None
            )
        by_frame, first, isotope = _in_time(at_position), slices[0], _nuclide(slices[0])
        started = min(clock.acquired(each)[0] for each in by_frame[0])
        injection = clock.injected(first, started)
        facts, zero = _facts(first, started, injection), injection or started
        if injection is None:
            warn("the series has no injection time; times count from, and decay is corrected to, the start of the scan")
        start_s, duration_s = _times_s(by_frame, zero)
        values, found = np.empty((*start_s.shape, *first.stored.shape), np.float32), set()
        for t, z in np.ndindex(start_s.shape):
            values[t, z], unit = units.values_and_unit(by_frame[t][z])
            found.add(unit)
        if len(found) > 1:
            raise InputError(f"its slices differ in their unit ({', '.join(sorted(found))}); export it again")
        factor: Any = 1.0  # an SUV or a map does not decay
        if unit == units.SUV and "InjectedRadioactivity" in facts and "BodyWeight" in facts:
            factor, unit = 1000 * facts["InjectedRadioactivity"] / facts["BodyWeight"], BQ_PER_ML
        elif unit != units.SUV and unit not in units.MAP_UNITS.values():
            factor = _to_injection(slices, isotope, (start_s, duration_s), started, zero)
        if factor is None:
            raise InputError(
                "lacks RadionuclideHalfLife, so its decay cannot be referred to the injection; export it again"
            )
        values *= np.asarray(factor, np.float32)[..., None, None]
        if np.ptp(start_s, axis=1).max() > _ROUNDING_S:
            facts[SLICE_TIMES] = (start_s + duration_s / 2).round(3).tolist()
        return DynamicImage(values, affine, _frames(start_s, duration_s), unit, True, isotope, metadata=facts)
