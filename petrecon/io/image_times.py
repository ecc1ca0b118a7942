"""Putting an image that has just been read, and its sidecar, on the injection's clock."""

from dataclasses import replace
from typing import Any

import numpy as np

from petrecon.data import DynamicImage
from petrecon.data.image import BQ_PER_ML, SLICE_TIMES
from petrecon.data.timeline import INJECTION_UNKNOWN, InjectionTime, Timing, settle
from petrecon.errors import InputError, warn
from petrecon.geometry import Frames
from petrecon.io import sidecar
from petrecon.io.formats.format import TIMING

_ROUNDING_S = 1.0  # many scanners write whole seconds


def _joined(header: Timing | None, content: dict[str, Any], image: DynamicImage) -> Timing | None:
    """A sidecar's statements win, and the image's own header fills in the rest. Their first frames tie their clocks."""
    has_frames = "FrameTimesStart" in content or "FrameDuration" in content
    frames = sidecar.read_frames(content) if has_frames else image.frames
    if frames is None or (header and not content):
        return header
    replace(image, frames=frames)  # refuses another number of frames
    own = sidecar.timing_of(content, frames, image.nuclide)
    if header is None:
        return own
    ahead_s = float(frames.start_s[0] - header.start_s.min())
    own = replace(own, zero=own.zero or (header.zero and header.zero.later(-ahead_s)))
    if own.injection is None:
        own = replace(own, injection=header.injection, zero=header.zero and header.zero.later(-ahead_s))
    if own.is_corrected is None or "ImageDecayCorrectionTime" not in content:
        references_s = tuple(each if isinstance(each, str) else each + ahead_s for each in header.references_s)
        own = replace(own, references_s=references_s, decay_factors=header.decay_factors)
    return replace(own, is_corrected=header.is_corrected if own.is_corrected is None else own.is_corrected)


def _whole_frames(start_s: np.ndarray, duration_s: np.ndarray) -> Frames:
    """From each frame's first slice to its last."""
    first_s, last_s = start_s.min(axis=1), (start_s + duration_s).max(axis=1)
    lengths_s = last_s - first_s
    for t in range(1, len(first_s)):
        if 0 < (overlap_s := first_s[t - 1] + lengths_s[t - 1] - first_s[t]) <= _ROUNDING_S:
            first_s[t] += overlap_s
    return Frames(first_s.round(6), lengths_s.round(6))


def with_facts(image: DynamicImage, content: dict[str, Any]) -> DynamicImage:
    """With a sidecar's unit and further entries, and no regard to time."""
    metadata = {key: each for key, each in image.metadata.items() if key != TIMING} | sidecar.further_facts(content)
    unit, is_corrected = content.get("Units") or image.unit, sidecar.flag(content, "ImageDecayCorrected")
    return replace(
        image,
        unit=unit and str(unit),
        nuclide=sidecar.read_nuclide(content) or image.nuclide,
        decay_corrected=image.decay_corrected if is_corrected is None else is_corrected,
        metadata=metadata,
    )


def on_injection_clock(image: DynamicImage, content: dict[str, Any], given: InjectionTime) -> DynamicImage:
    """Times count from the injection, and corrected values refer to it. It changes the values in place."""
    timing, image = _joined(image.metadata.get(TIMING), content, image), with_facts(image, content)
    if timing is None:
        if given is not None:
            raise InputError("states no frame times, so it has no use for --injection-time; add them to its sidecar")
        return image
    values, facts, by_slice = image.values, dict(image.metadata), timing.start_s.ndim == 2
    rates = np.array([np.nansum(frame.ravel()[:: frame.size // 10**5 + 1], dtype=float) for frame in values])
    line = settle(timing, given, rates if len(rates) == len(timing.start_s) else None)
    for note in line.notes:
        warn(note)

    zero_s = timing.scan_start_s if by_slice else 0.0  # a series' own clock starts with whatever slice is first
    if by_slice or "TimeZero" not in facts:
        facts |= {"TimeZero": timing.zero.later(zero_s).clock} if timing.zero else {}
    facts |= {"InjectionStart": round(line.origin_s - zero_s, 6)} if line.is_known else {INJECTION_UNKNOWN: True}
    if isinstance(dose := facts.get("InjectedRadioactivity"), int | float):
        facts["InjectedRadioactivity"] = dose = dose * line.dose_factor
    origin_s = line.origin_s if line.is_known or by_slice else 0.0
    factor: Any = line.factor if origin_s == line.origin_s else settle(replace(timing, scan_start_s=0.0)).factor
    start_s, duration_s = timing.start_s - origin_s, timing.duration_s
    if SLICE_TIMES in facts and given is not None and isinstance(timing.injection, float):
        facts[SLICE_TIMES] = (np.array(facts[SLICE_TIMES], float) + timing.injection - origin_s).tolist()
    if not by_slice:
        image = replace(image, frames=Frames(start_s, duration_s))
    else:
        image = replace(image, frames=_whole_frames(start_s, duration_s), decay_corrected=True)
        if np.ptp(start_s, axis=1).max() > _ROUNDING_S:
            facts[SLICE_TIMES] = (start_s + duration_s / 2).round(3).tolist()
        if image.unit == "g/mL" and line.is_known and dose and "BodyWeight" in facts:
            factor, image = 1000 * dose / facts["BodyWeight"], replace(image, unit=BQ_PER_ML)
        elif image.unit in (BQ_PER_ML, "uncalibrated") and not timing.is_corrected:
            # Slices that have their own times can only be corrected now.
            if image.nuclide is None:
                raise InputError("names no nuclide, so its decay cannot be corrected; export it again")
            exponent = np.log(2) / image.nuclide.half_life_s * duration_s
            factor = (exponent / -np.expm1(-exponent) / image.nuclide.remaining(start_s))[..., None, None]
    if np.any(factor != 1):
        debiased = image.debiased
        values *= np.asarray(factor, np.float32)
        image = image.with_debiased(debiased.values * np.asarray(factor, np.float32)) if debiased else image
    return replace(image, metadata=facts)
