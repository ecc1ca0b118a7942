"""From blood samples to the input function: parent plasma and whole blood at all times."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from petrecon.data import Blood, Nuclide
from petrecon.data.curves import Samples
from petrecon.data.nuclides import nuclide as find_nuclide
from petrecon.data.units import conversion
from petrecon.errors import InputError, require_non_negative, unknown, warn
from petrecon.geometry import Frames
from petrecon.kinetics.inputs.blood import plasma_ratio
from petrecon.kinetics.models.convolution import Curve

_DENSE_STEP_S = 3.0  # samples this close come from an autosampler
_PEAK_IS_OVER_S = 120.0  # by then a bolus has delivered a large part of the integral
_TAILS = ("auto", "slowing", "exponential", "hold")
_FAR_SHARE = 0.15  # of the scan, beyond which extrapolating the blood gets a warning


@dataclass(frozen=True, eq=False)
class InputFunction:
    """Decay-corrected parent plasma and whole blood. `notes` say how they were made."""

    plasma: Curve
    whole_blood: Curve
    unit: str | None
    tail: str = "auto"
    notes: tuple[str, ...] = ()

    @property
    def trusted_s(self) -> float:
        """Until when frames are fitted: 1.5 times the last sample's time, unless a kind of tail was asked for."""
        return 90 * float(self.plasma.time_min[-1]) if self.tail == "auto" else np.inf

    def delayed(self, seconds: float) -> "InputFunction":
        """A positive delay moves the blood later."""
        return replace(
            self, plasma=self.plasma.delayed(seconds / 60), whole_blood=self.whole_blood.delayed(seconds / 60)
        )

    def prepared(self, unit: str | None, frames: Frames) -> "InputFunction":
        """In the tissue's unit, and extended to the end of the scan."""
        factor, end_min, notes = conversion(self.unit, unit), float(frames.end_s[-1]) / 60, self.notes
        last_min = float(self.plasma.time_min[-1])
        if last_min < end_min:
            notes += (f"the plasma ends at {last_min:.4g} min and the scan at {end_min:.4g}; tail: {self.tail}",)
            if last_min < 0.05 * end_min:
                raise InputError(f"{notes[-1].partition(';')[0]}; check that both files' time units are stated rightly")
            if end_min - last_min > _FAR_SHARE * end_min:
                warn(f"{notes[-1]}. That is a long way to extrapolate")
        plasma, blood = (
            _with_tail(Curve(each.time_min, factor * each.values), end_min + 2, self.tail)
            for each in (self.plasma, self.whole_blood)
        )
        return InputFunction(plasma, blood, unit, self.tail, notes)


def _final_rate(time: np.ndarray, values: np.ndarray) -> float:
    """The rate, 0 or below, at which a curve decays at its end: the slope of its logarithm over its last third.

    A longer stretch would still hold faster components. It is stretched to three samples, but not into the peak.
    """
    after_peak = min(int(values.argmax()), len(time) - 2)
    first = max(min(np.searchsorted(time, 2 * time[-1] / 3), len(time) - 3), after_peak, 0)
    time, values = time[first:][values[first:] > 0], values[first:][values[first:] > 0]
    return min(float(np.polyfit(time, np.log(values), 1)[0]), 0.0) if len(time) > 1 else 0.0


def _decay(time: np.ndarray, values: np.ndarray, later: np.ndarray, tail: str) -> np.ndarray:
    """What is left of the last value at `later` times.

    Real plasma is a sum of many exponentials, whose decay keeps slowing. So the rate goes on as 1 / √t: halfway between
    a single exponential, which falls too fast on real blood, and a power law, which falls too slowly on a sum of three.
    """
    last, later = time[-1], np.maximum(later, time[-1])
    rate = 0.0 if tail == "hold" else _final_rate(time, values)
    return np.exp(rate * (later - last if tail == "exponential" else 2 * (np.sqrt(later * last) - last)))


def _with_tail(curve: Curve, end_min: float, tail: str) -> Curve:
    time, values = curve.time_min, curve.values
    if tail == "hold" or time[-1] >= end_min:
        return curve
    more = np.linspace(time[-1], end_min, 60)[1:]
    return Curve(np.r_[time, more], np.r_[values, values[-1] * _decay(time, values, more, tail)])


def _without_dispersion(samples: Samples, tau_s: float) -> Samples:
    """true = measured + tau x its smoothed slope, on the opening run of dense samples."""
    time_s, values = samples
    n = int(np.argmax(np.r_[np.diff(time_s) > _DENSE_STEP_S, True])) + 1
    if n < 9:
        raise InputError(
            "dispersion can be corrected only on samples a few seconds apart, from an autosampler; drop --dispersion"
        )
    slope = np.gradient(scipy.signal.savgol_filter(values[:n], 7, 2), time_s[:n])
    return time_s, np.r_[values[:n] + tau_s * slope, values[n:]]


def _parent_fraction(samples: Samples, kind: str, time_s: np.ndarray, tail: str) -> np.ndarray:
    t, fraction = samples[0] / 60, samples[1]
    if np.any(fraction[t <= 0] < 0.5):
        warn(f"the parent fraction is {fraction[t <= 0][-1]:g} at time 0, where 1 is expected; 1 is used")
    t, fraction, at = np.r_[0, t[t > 0]], np.r_[1, fraction[t > 0]], np.maximum(time_s / 60, 0)
    if kind == "linear":
        return np.clip(np.interp(at, t, fraction) * _decay(t, fraction, at, tail), 0, 1)
    shapes: dict[str, tuple] = {
        "hill": (lambda t, a, b, c: 1 - (1 - a) * t**b / (c**b + t**b), [0.1, 1.2, 10], [0, 0.1, 1e-2], [1, 8, 1e4]),
        "exponential": (
            lambda t, a, s, r, q: a + (1 - a) * (s * np.exp(-r * t) + (1 - s) * np.exp(-q * t)),
            [0.05, 0.5, 0.3, 0.02],
            [0] * 4,
            [1, 1, 20, 20],
        ),
    }
    if kind not in shapes:
        raise unknown("parent fraction model", kind, ["linear", *shapes])
    shape, start, *bounds = shapes[kind]
    if len(t) <= len(start):
        raise InputError(f"a {kind} parent fraction needs {len(start)} samples after time 0; use the linear one")
    return np.clip(
        shape(at, *scipy.optimize.least_squares(lambda p: shape(t, *p) - fraction, start, bounds=bounds).x), 0, 1
    )


def input_function(
    blood: Blood,
    *,
    parent_fraction: str = "linear",
    dispersion_s: float = 0.0,
    tail: str = "auto",
    nuclide: Nuclide | str | None = None,
) -> InputFunction:
    """Process blood samples.

    Parameters
    ----------
    parent_fraction : how it is filled in between samples: "linear", "hill" or "exponential".
    dispersion_s : the time constant of the autosampler's tubing.
    tail : after the last sample, go on at its rate of decay, "slowing" or as an
        "exponential"; or "hold" its value. "auto" is the first, and leaves out the frames that lie far beyond.
    nuclide : needed only for samples that are not decay-corrected.
    """
    require_non_negative(dispersion_s=dispersion_s)
    if tail not in _TAILS:
        raise unknown("tail", tail, _TAILS)
    curves, notes = blood.curves, list(blood.notes)
    activities = [name for name in Blood.ACTIVITIES if name in curves]
    if not activities:
        raise InputError("the blood files hold no plasma or whole-blood activity; add the file that does")
    if not blood.decay_corrected:
        if nuclide is None:
            raise InputError("the blood is not decay-corrected and the nuclide is unknown; give --nuclide")
        curves |= {
            name: (curves[name][0], curves[name][1] / find_nuclide(nuclide).remaining(curves[name][0]))
            for name in activities
        }
        notes.append(f"the blood was corrected for the decay of {find_nuclide(nuclide).name}")
    if dispersion_s:
        densest = max(activities, key=lambda name: len(curves[name][0]))
        curves[densest] = _without_dispersion(curves[densest], dispersion_s)
        notes.append(f"the {densest.replace('_', ' ')} was corrected for a dispersion of {dispersion_s:g} s")
    whole, plasma, parent = (curves.get(name) for name in Blood.ACTIVITIES)
    if parent is None:
        if whole and (plasma is None or len(whole[0]) > 2 * len(plasma[0])):
            ratio = curves.get("plasma_to_blood") or (plasma and plasma_ratio(plasma, whole))
            notes.append(
                "plasma is whole blood times the sampled plasma-to-blood ratio"
                if ratio
                else "no plasma was sampled: whole blood stands in for it"
            )
            plasma = whole[0], whole[1] * (np.interp(whole[0], *ratio) if ratio else 1)
        assert plasma is not None
        parent = plasma
        if "parent_fraction" in curves:
            time_s = np.union1d(plasma[0], np.linspace(plasma[0][0], plasma[0][-1], 200))
            parent = (
                time_s,
                np.interp(time_s, *plasma) * _parent_fraction(curves["parent_fraction"], parent_fraction, time_s, tail),
            )
        notes.append(
            f"parent fraction: {parent_fraction}"
            if "parent_fraction" in curves
            else "no parent fraction: all activity in plasma counts as tracer"
        )
    if whole is None:
        notes.append("no whole blood was sampled: plasma stands in for it")
    if not parent[1].max() > 0 or parent[0][-1] <= 0:
        raise InputError("the plasma has no activity after the injection; check the columns and the times")
    if parent[0][0] > _PEAK_IS_OVER_S and parent[1][0] >= 0.8 * parent[1].max():
        raise InputError(
            f"the first blood sample is at {parent[0][0] / 60:.3g} min, after the peak, so the plasma's "
            "integral is not known; add early samples, or scale a population curve to these with --population"
        )
    if parent[0][0] > 0:
        notes.append(
            f"the first blood sample is at {parent[0][0]:g} s: the curve rises to it from zero at the injection"
        )
    plasma_curve, blood_curve = (
        Curve.from_zero(time_s / 60, values) for time_s, values in (parent, whole or plasma or parent)
    )
    return InputFunction(plasma_curve, blood_curve, blood.unit, tail, tuple(notes))


def as_input(source: Blood | InputFunction, nuclide: Nuclide | None) -> InputFunction:
    if not isinstance(source, Blood | InputFunction):
        raise InputError(f"the input is a {type(source).__name__}; read blood files with petrecon.io.load_blood")
    return source if isinstance(source, InputFunction) else input_function(source, nuclide=nuclide)
