"""When a PET series' slices were acquired, when the tracer was injected, and to when decay is corrected."""

import math
from datetime import datetime, timedelta
from typing import Any

from petrecon.data import Nuclide
from petrecon.errors import InputError
from petrecon.io.formats.dicom.series import Slice
from petrecon.io.formats.raw_data import clock_difference_s

_VENDORS_START = {"SIEMENS": 0x00711022, "GE": 0x0009100D}


def moment(one: Slice, *keys: Any) -> datetime | None:
    """From a date and time in one attribute, or in two. Zones are dropped: a series has one."""
    from pydicom.valuerep import DT

    parts = [one.text(key).replace(":", "") for key in keys]
    found = DT("".join(parts)) if all(parts) and len("".join(parts)) >= 12 else None
    return found and datetime.combine(found.date(), found.time())


def acquired(one: Slice) -> tuple[datetime, float]:
    """A slice's start, and its duration in seconds."""
    start = moment(one, "FrameAcquisitionDateTime") or moment(one, "AcquisitionDate", "AcquisitionTime")
    start = start or moment(one, "AcquisitionDateTime") or moment(one, "SeriesDate", "AcquisitionTime")
    duration_ms = one.number("FrameAcquisitionDuration") or one.number("ActualFrameDuration")
    if start is None or not duration_ms:
        raise InputError(
            "lacks AcquisitionTime or ActualFrameDuration; export it with its times, which anonymising may drop"
        )
    return start, duration_ms / 1000


def injected(one: Slice, started: datetime) -> datetime | None:
    """A time without a date is taken as within 12 hours of the scan."""
    if found := moment(one, "RadiopharmaceuticalStartDateTime"):
        return found
    on_day = Slice({"day": f"{started:%Y%m%d}", "time": one.text("RadiopharmaceuticalStartTime")}, one.stored)
    found = moment(on_day, "day", "time")
    return found and started + timedelta(seconds=clock_difference_s((found - started).total_seconds(), 0))


def scan_start(one: Slice, earliest: datetime, isotope: Nuclide | None) -> datetime:
    """What DecayCorrection START refers to: the vendor's own record of it, or else the series' time.

    A series time after the first acquisition has been rewritten. The start then follows from FrameReferenceTime, which
    counts from it to the moment at which a slice's activity equals its mean over the frame.
    """
    maker = one.text("Manufacturer").upper().partition(" ")[0]
    if maker in _VENDORS_START and (own := moment(one, _VENDORS_START[maker])):
        return own
    series = moment(one, "SeriesDate", "SeriesTime")
    if series and series <= earliest + timedelta(seconds=1):
        return series
    (start, duration_s), reference_ms = acquired(one), one.number("FrameReferenceTime")
    if reference_ms is None or isotope is None:
        raise InputError(
            "its SeriesTime is after its acquisition, so its decay correction has no reference; export it again"
        )
    decay = math.log(2) / isotope.half_life_s * duration_s
    mean_s = 0.0 if maker == "GE" else duration_s / decay * math.log(decay / -math.expm1(-decay))
    return start + timedelta(seconds=mean_s - reference_ms / 1000)
