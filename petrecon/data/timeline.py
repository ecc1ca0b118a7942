"""From what a file states about time, to the injection's clock.

A reader fills in a `Timing` and decides nothing. `settle` weighs it, for images, raw data, curves and blood alike.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from petrecon.data.instants import DAY_S, Instant
from petrecon.data.nuclides import Nuclide
from petrecon.errors import InputError

InjectionTime = float | str | None
INJECTION_UNKNOWN = "InjectionUnknown"  # in an image's metadata: its times count from the start of the scan instead
SCAN_TIME = "AcquisitionDateTime"  # in metadata: TimeZero with its date and zone, as far as they are known
_CURE = "give the true one with --injection-time"
_MOST_HALF_LIVES = 8  # after which under 0.4 % is left, and nobody scans
_SAME_DECAY = 0.005  # two times that differ by less decay are as good as one
_FIRST_PASS_S = 90.0  # by which an injected tracer has reached any organ


@dataclass(frozen=True, eq=False, kw_only=True)
class Timing:
    """A file's statements. Numbers are seconds on its own clock.

    Attributes
    ----------
    start_s, duration_s : of its frames, as (frame,) or (frame, slice). Blood samples have a duration of 0.
    zero : the time of day at 0. `scan_start_s` is where the scan starts, which the user's seconds count from.
    injection : as a time of day, or in seconds.
    is_corrected : whether the values are corrected for decay; None if that is not stated.
    references_s : the times that they may be corrected to, the best attested first. "injection" stands for that.
    decay_factors : what the file says that each frame was multiplied by.
    is_settled : whether petrecon wrote it, so that it has been weighed before.
    """

    start_s: np.ndarray
    duration_s: np.ndarray
    zero: Instant | None = None
    scan_start_s: float = 0.0
    injection: Instant | float | None = None
    nuclide: Nuclide | None = None
    is_corrected: bool | None = None
    references_s: tuple[float | Literal["injection"], ...] = ()
    decay_factors: np.ndarray | None = None
    is_settled: bool = False


@dataclass(frozen=True)
class Timeline:
    """Subtract `origin_s` from the file's times, and multiply its values by `factor`, to refer both to the injection.

    Where that is not known, the start of the scan stands in. `dose_factor` takes a stated dose to the injection.
    """

    origin_s: float
    is_known: bool
    factor: float = 1.0
    dose_factor: float = 1.0
    notes: tuple[str, ...] = ()


def settle(timing: Timing, given: InjectionTime = None, activity: np.ndarray | None = None) -> Timeline:
    """`given` is the user's time of the injection, which wins. `activity` is a rate per frame, in any unit.

    The evidence is the half-life, which rules out most days; the decay factors, which date the decay correction; and
    when the activity first appears. Where it conflicts, or leaves two answers, the file is refused.
    """
    by_factors, notes = _reference_of_factors(timing), list[str]()
    if given is None:
        stated_s = injection_s = _stated_injection_s(timing, by_factors, notes)
        if injection_s is not None and activity is not None and not timing.is_settled:
            _check_arrival(timing, injection_s, activity)
    else:
        injection_s = _given_s(timing, given)
        stated_s = _nearest_stated_s(timing, injection_s)
    origin_s = timing.scan_start_s if injection_s is None else injection_s
    reference_s = _reference_s(timing, by_factors, origin_s if stated_s is None else stated_s, notes)
    dose_factor = 1.0
    # A console often has the time at which the syringe was measured, some minutes early. The dose is as of then.
    if timing.nuclide and stated_s is not None and 0 < origin_s - stated_s < 1800 and not timing.is_settled:
        dose_factor = float(timing.nuclide.remaining(origin_s - stated_s))
        notes.append(f"any dose in the file is taken as measured at its own time, {origin_s - stated_s:g} s earlier")
    factor = 1.0 if reference_s is None else _decay_back(timing.nuclide, reference_s - origin_s)
    return Timeline(origin_s, injection_s is not None, factor, dose_factor, tuple(notes))


def _decay_back(nuclide: Nuclide | None, elapsed_s: float) -> float:
    if abs(elapsed_s) < 1e-3:
        return 1.0
    if nuclide is None:
        raise InputError("is decay-corrected to another time than the injection, and names no nuclide; add that")
    if abs(elapsed_s) > 40 * nuclide.half_life_s:
        raise InputError(f"its injection is {elapsed_s / 3600:.1f} h before its decay correction's time; {_CURE}")
    return 1 / float(nuclide.remaining(elapsed_s))


def _possible_s(timing: Timing) -> tuple[float, float]:
    """The earliest and the latest injection that leave something to scan."""
    half_life_s = timing.nuclide.half_life_s if timing.nuclide else 6586.2  # F-18's
    return timing.start_s.min() - _MOST_HALF_LIVES * half_life_s, (timing.start_s + timing.duration_s).max() + 600


def _on_possible_days(timing: Timing, seconds: float) -> list[float]:
    """The same time of day, wherever it is possible. Two are enough to show that the day is open."""
    first, last = _possible_s(timing)
    latest = seconds + DAY_S * math.floor((last - seconds) / DAY_S)
    return [each for each in (latest, latest - DAY_S) if each >= first]


def _stated_injection_s(timing: Timing, by_factors: float | None, notes: list[str]) -> float | None:
    stated, zero, (first, last) = timing.injection, timing.zero, _possible_s(timing)
    if stated is None or (isinstance(stated, Instant) and zero is None):
        return None
    seconds = stated.since(zero) if isinstance(stated, Instant) and zero else float(stated)  # type: ignore[arg-type]
    is_dated = not isinstance(stated, Instant) or bool(stated.day and zero and zero.day)
    if timing.is_settled or (is_dated and first <= seconds <= last):
        return seconds
    if not isinstance(stated, Instant) and timing.nuclide is None:
        return seconds
    if by_factors is not None and timing.references_s == ("injection",):
        seconds += DAY_S * round((by_factors - seconds) / DAY_S)
        if first <= seconds <= last:
            return seconds
    # Anonymising shifts dates and keeps times of day. With a short half-life only one day is possible.
    days = _on_possible_days(timing, seconds)
    if len(days) == 1:
        if is_dated:
            notes.append(
                f"the stated injection, {seconds / 3600:+.1f} h from the start, is not possible; its time of day is "
                f"taken, {days[0] / 60:+.0f} min from the start (--injection-time)"
            )
        return days[0]
    if days:
        raise InputError(
            "its injection has no usable date, and with this half-life it may have been on any day; "
            "give --injection-time 'YYYY-MM-DD hh:mm:ss', or the seconds from the start of the scan"
        )
    raise InputError(f"its injection, {seconds / 3600:+.1f} h from the start, leaves nothing to scan; {_CURE}")


def _nearest_stated_s(timing: Timing, true_s: float) -> float | None:
    """The file's own injection, on the day of the true one if its date cannot be right."""
    stated, zero, (first, last) = timing.injection, timing.zero, _possible_s(timing)
    if not isinstance(stated, Instant):
        return stated
    if zero is None:
        return None
    seconds = stated.since(zero)
    is_possible = stated.day and zero.day and first <= seconds <= last
    return seconds if is_possible else seconds + DAY_S * round((true_s - seconds) / DAY_S)


def _given_s(timing: Timing, given: float | str) -> float:
    clock, zero = Instant.parse(given), timing.zero
    if clock is None:
        try:
            if abs(float(given)) < 1e8:
                return timing.scan_start_s + float(given)
        except ValueError:
            pass
        raise InputError(
            f"the injection time is {given!r:.40}; give seconds from the start of the scan, hh:mm:ss, "
            "or YYYY-MM-DD hh:mm:ss"
        )
    in_seconds = "give the injection time in seconds from the start of the scan, negative if before it"
    if zero is None:
        raise InputError(f"does not state the time of day of its scan; {in_seconds}")
    seconds = clock.since(zero)
    if not zero.is_local and clock.zone_s is None:
        own = timing.injection
        if not (isinstance(own, Instant) and abs(Instant(clock.seconds).since(own)) < 840):
            raise InputError(
                f"gives its time in GMT, {zero.clock}, and not the local zone; add that to the injection time, as in "
                f"{clock.clock}+01:00, or {clock.clock}Z for GMT"
            )
    if clock.day and zero.day:
        return seconds
    days = _on_possible_days(timing, seconds)
    if len(days) != 1:
        cure = "add its date, as YYYY-MM-DD hh:mm:ss" if zero.day and days else in_seconds
        raise InputError(f"an injection at {clock.clock} fits {'several days' if days else 'no day'}; {cure}")
    return days[0]


def _reference_of_factors(timing: Timing) -> float | None:
    """The time that the decay factors were made for: each is exp(λ (start - time)) λD / (1 - exp(-λD)).

    None if there are none, if they are a placeholder such as 1, or if the frames do not agree on it.
    """
    factors = timing.decay_factors
    if factors is None or not (timing.nuclide and timing.is_corrected) or timing.is_settled:
        return None
    if np.shape(factors) != timing.start_s.shape or not np.all(factors > 0) or np.all(factors == 1):
        return None
    rate = math.log(2) / timing.nuclide.half_life_s
    within = np.log(rate * timing.duration_s / -np.expm1(-rate * timing.duration_s))
    times_s = timing.start_s - (np.log(factors) - within) / rate
    if np.ptp(times_s) * rate < 0.03:
        return float(np.median(times_s))
    if np.abs(np.log(factors) - within).max() > 0.03:  # some scanners state only the decay within each frame
        t = int(np.abs(times_s - times_s.flat[0]).reshape(len(times_s), -1).max(axis=1).argmax())
        raise InputError(
            f"its frame times and its decay factors disagree, by {np.expm1(np.ptp(times_s) * rate):.0%} at frame "
            f"{t + 1}; check the unit of the times, and the nuclide"
        )
    return None


def _reference_s(timing: Timing, by_factors: float | None, injection_s: float, notes: list[str]) -> float | None:
    """The time that the values are corrected to; None if they are not."""
    if not timing.is_corrected:
        return None
    stated = [injection_s if each == "injection" else float(each) for each in timing.references_s]
    same_s = _SAME_DECAY * timing.nuclide.half_life_s / math.log(2) + 0.5 if timing.nuclide else 0.5
    if by_factors is None:
        if not stated or (len(stated) > 1 and np.ptp(stated) > 2 * same_s):
            raise InputError(
                "does not settle which time its decay is corrected to; state that in a sidecar as "
                "ImageDecayCorrectionTime, or export it with its decay factors"
            )
        return stated[0]
    for each in (*stated, injection_s, timing.scan_start_s):
        if abs(each - by_factors) < same_s:
            by_factors = each
            break
    if stated and min(abs(each - by_factors) for each in stated) > same_s:
        if by_factors > max(timing.start_s.min(), injection_s) + same_s:
            raise InputError("its frame times and its decay factors disagree; check the unit of the times")
        notes.append(f"the decay factors show a correction to {by_factors - stated[0]:+.0f} s from the stated time")
    return by_factors


def _check_arrival(timing: Timing, injection_s: float, activity: np.ndarray) -> None:
    """No organ stays empty for minutes after an injection and then fills at once, and none is full before it."""
    start_s = timing.start_s.reshape(len(activity), -1).min(axis=1) - injection_s
    end_s = (timing.start_s + timing.duration_s).reshape(len(activity), -1).max(axis=1) - injection_s
    if len(activity) < 3 or not (peak := np.nanmax(activity)) > 0:
        return
    shares = np.nan_to_num(activity / peak)
    if (early := (end_s < -30) & (shares > 0.5)).any():
        raise InputError(f"is full of activity {-end_s[early][0]:.0f} s before its stated injection; {_CURE}")
    last_empty = int(np.argmax(shares > 0.01)) - 1
    # Even an infusion into a trap rises only as t², and so could not do this.
    fills = np.any(shares[(start_s + end_s) / 2 < 1.5 * end_s[last_empty]] > 0.15)
    if last_empty >= 0 and end_s[last_empty] > _FIRST_PASS_S and fills:
        raise InputError(
            f"is empty until {end_s[last_empty]:.0f} s after its stated injection time, which may be when the dose "
            f"was measured; {_CURE}"
        )
