"""What a PET series states about time: when its slices were acquired, the injection, and its decay correction."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from petrecon.data import Nuclide
from petrecon.data.instants import Instant, around_zero
from petrecon.data.timeline import Timing
from petrecon.errors import InputError
from petrecon.io.formats.dicom.series import Slice

_VENDORS_START = {"SIEMENS": 0x00711022, "GE": 0x0009100D}
_SAME_IN_ALL = ("DecayCorrection", "DecayCorrected", "RadiopharmaceuticalStartTime", "RadiopharmaceuticalStartDateTime")


def instant(one: Slice, when: Any, day: str | None = None) -> Instant | None:
    """From a date and time in one attribute, or from a time and the attribute of its `day`, which may be missing."""
    from pydicom.valuerep import DT

    text, zone = one.text(when).replace(":", ""), one.text("TimezoneOffsetFromUTC")
    has_day = day is None or bool(one.text(day))
    whole = text if day is None else (one.text(day).replace(".", "") or "20000101") + text
    if not text or len(whole) < 12:
        return None
    found = Instant.of(DT(whole if "+" in whole or "-" in whole else whole + zone))
    return found if has_day else replace(found, day=None)


def acquired(one: Slice) -> tuple[Instant, float]:
    """A slice's start, and its duration in seconds."""
    start = instant(one, "FrameAcquisitionDateTime") or instant(one, "AcquisitionTime", "AcquisitionDate")
    start = start if start and start.day else instant(one, "AcquisitionDateTime") or start
    duration_ms = one.number("FrameAcquisitionDuration") or one.number("ActualFrameDuration")
    if start is None or not duration_ms or duration_ms < 0:
        raise InputError(
            "lacks AcquisitionTime or ActualFrameDuration; export it with its times, which anonymising may drop"
        )
    series = None if start.day else instant(one, "SeriesTime", "SeriesDate")
    return series.later(start.since(series)) if series else start, duration_ms / 1000


def _offsets_s(duration_s: np.ndarray, isotope: Nuclide | None, one: Slice) -> list[np.ndarray]:
    """Where in its frame a FrameReferenceTime may lie: at the mean activity, the middle, or, as GE's do, the start."""
    decay = math.log(2) / (isotope.half_life_s if isotope else 1e12) * duration_s
    ways = [duration_s / decay * np.log(decay / -np.expm1(-decay)), duration_s / 2, 0 * duration_s]
    return ways[::-1] if one.text("Manufacturer").upper().startswith("GE") else ways


def _starts_by_reference(reference_s: np.ndarray, duration_s: np.ndarray, offsets_s: list[np.ndarray]) -> np.ndarray:
    """Where all frames carry the scan's AcquisitionTime: the reading of FrameReferenceTime that makes them join."""
    if not np.diff(reference_s, axis=0).all():
        raise InputError(
            "has several slices at one position and time, so files are doubled or it is gated; keep one set"
        )

    def misfit(start_s: np.ndarray) -> tuple[float, float]:
        gaps_s = np.abs(np.diff(start_s, axis=0) - duration_s[:-1]).sum(axis=0).max()
        return round(gaps_s), abs(start_s[0, 0] / duration_s[0, 0] - max(round(start_s[0, 0] / duration_s[0, 0]), 0))

    return min((reference_s - each for each in offsets_s), key=misfit)


def _scan_starts_s(one: Slice, zero: Instant, by_reference: list[np.ndarray]) -> tuple[float, ...]:
    """What DecayCorrection START may refer to, in seconds from the first slice that is there.

    It is the start of the acquisition, whose first frames may not have been exported. The series' time is tied to no
    event (PS3.3 C.8.9.1.1.2), so it counts only where the vendor's own record or FrameReferenceTime bears it out.
    """
    maker = one.text("Manufacturer").upper().partition(" ")[0]
    if maker in _VENDORS_START and (own := instant(one, _VENDORS_START[maker])):
        return (around_zero(own.since(zero)),)  # anonymising may have left its date alone
    series = instant(one, "SeriesTime", "SeriesDate")
    series_s = around_zero(series.since(zero)) if series else math.inf
    steady = [float(np.median(each)) for each in by_reference if np.ptp(each) < 2 and each.max() < 2]
    if any(abs(each - series_s) < 2 for each in steady):
        return (series_s,)
    if steady:
        return (min(steady[0], 0.0),)
    return (series_s, 0.0) if series_s <= 1 else ()


def timing_of(by_frame: list[list[Slice]], isotope: Nuclide | None, *, decays: bool) -> Timing:
    """On a clock that starts with the first slice. An SUV or a map does not decay."""
    one, every = by_frame[0][0], [each for frame in by_frame for each in frame]
    for key in _SAME_IN_ALL:
        if len({each.text(key) for each in every}) > 1:
            raise InputError(f"its slices differ in {key}; give the slices of one reconstruction")

    def table(key: str) -> np.ndarray:
        return np.array([[each.number(key, np.nan) for each in frame] for frame in by_frame])

    found = [[acquired(each) for each in frame] for frame in by_frame]
    zero = min((start for start, _ in found[0]), key=lambda each: each.since(found[0][0][0]))
    start_s = np.array([[start.since(zero) for start, _ in frame] for frame in found])
    duration_s = np.array([[length_s for _, length_s in frame] for frame in found])
    reference_s, offsets_s = table("FrameReferenceTime") / 1000, _offsets_s(duration_s, isotope, one)
    if len(start_s) > 1 and not np.diff(start_s, axis=0).any():
        start_s = start_s + _starts_by_reference(np.nan_to_num(reference_s), duration_s, offsets_s)
    starts_s = _scan_starts_s(one, zero, [start_s + each - reference_s for each in offsets_s])

    state = one.text("DecayCorrection").upper() or {"YES": "START", "NO": "NONE"}.get(one.text("DecayCorrected"), "")
    if decays and state not in ("NONE", "START", "ADMIN"):
        raise InputError("does not state its DecayCorrection; export it again, or convert it to NIfTI with a sidecar")
    stated = instant(one, "DecayCorrectionDateTime")
    injection = instant(one, "RadiopharmaceuticalStartDateTime") or instant(one, "RadiopharmaceuticalStartTime", "")
    return Timing(
        start_s=start_s,
        duration_s=duration_s,
        zero=zero,
        scan_start_s=starts_s[0] if len(starts_s) == 1 else 0.0,
        injection=injection,
        nuclide=isotope,
        is_corrected=decays and state != "NONE",
        references_s=("injection",) if state == "ADMIN" else (stated.since(zero),) if stated else starts_s,
        decay_factors=table("DecayFactor"),
    )
