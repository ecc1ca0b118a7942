"""Piecewise-linear curves, with exact integrals and exact convolutions with exponentials. Times are in minutes."""

import math
from dataclasses import dataclass

import numpy as np

from petrecon.geometry import Frames
from petrecon.kernels.compiling import kernel


@kernel()
def _convolve(
    time: np.ndarray, left: np.ndarray, right: np.ndarray, rates: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """y' = c - rate y from rest, where c runs from left[i] to right[i] on step i: y and ∫y at the wanted knots."""
    out = np.zeros((2, len(rates), len(wanted)))
    for r, rate in enumerate(rates):
        y = area = 0.0
        k = 0
        for i in range(len(time)):
            while k < len(wanted) and wanted[k] == i:
                out[0, r, k], out[1, r, k] = y, area
                k += 1
            if i == len(time) - 1:
                break
            h = time[i + 1] - time[i]
            x = rate * h
            # The functions φₙ(-x), by their series where the closed forms cancel.
            if abs(x) < 0.05:
                phi3 = 1 / 6 - x * (1 / 24 - x * (1 / 120 - x * (1 / 720 - x * (1 / 5040 - x / 40320))))
                phi2 = 0.5 - x * phi3
                phi1 = 1 - x * phi2
            else:
                phi1 = -math.expm1(-x) / x
                phi2 = (1 - phi1) / x
                phi3 = (0.5 - phi2) / x
            change = right[i] - left[i]
            area += h * (y * phi1 + h * (left[i] * phi2 + change * phi3))
            y = y * (1 - x * phi1) + h * (left[i] * phi1 + change * phi2)
    return out


@dataclass(frozen=True, eq=False)
class Curve:
    """Linear between its samples, 0 before the first and held after the last."""

    time_min: np.ndarray
    values: np.ndarray

    @classmethod
    def from_zero(cls, time_min: np.ndarray, values: np.ndarray) -> "Curve":
        """Samples that start after the injection are joined to (0, 0); those before it are dropped."""
        after = time_min > 0
        at_zero = float(np.interp(0, time_min, values)) if time_min[0] <= 0 else 0.0
        return cls(np.r_[0, time_min[after]], np.r_[at_zero, values[after]])

    def __call__(self, time_min: np.ndarray) -> np.ndarray:
        return np.interp(time_min, self.time_min, self.values, left=0.0)

    def delayed(self, minutes: float) -> "Curve":
        """Moved later. What a negative delay moves before the injection is lost."""
        if minutes >= 0:
            return Curve(self.time_min + minutes, self.values)
        return Curve.from_zero(self.time_min + minutes, self.values)

    def _knots(self, time_min: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The samples' times joined with those asked for; the curve there; and where each time asked for lies."""
        asked = np.maximum(time_min, self.time_min[0])
        knots = np.union1d(self.time_min[self.time_min < asked.max()], asked)
        return knots, self(knots), np.searchsorted(knots, asked)

    def _response(self, rates: np.ndarray, time_min: np.ndarray) -> np.ndarray:
        knots, values, places = self._knots(time_min)
        wanted, inverse = np.unique(places, return_inverse=True)
        return _convolve(knots, values[:-1], values[1:], np.ascontiguousarray(rates, float), wanted)[:, :, inverse]

    def integral(self, time_min: np.ndarray) -> np.ndarray:
        """From the injection to each time. It needs no kernel, so the graphical fits start without loading one."""
        knots, values, places = self._knots(time_min)
        return np.r_[0.0, np.cumsum(np.diff(knots) * (values[:-1] + values[1:]) / 2)][places]

    def on_frames(self, frames: Frames, *, averaged: bool = True) -> np.ndarray:
        """The mean over each frame, or the value at its middle."""
        if not averaged:
            return self(frames.mid_s / 60)
        return (self.integral(frames.end_s / 60) - self.integral(frames.start_s / 60)) / (frames.duration_s / 60)

    def convolved(self, rates: np.ndarray, frames: Frames, *, averaged: bool = True) -> np.ndarray:
        """(rate, frame): exp(-rate t) * curve, as the mean over each frame or the value at its middle."""
        if not averaged:
            return self._response(rates, frames.mid_s / 60)[0]
        areas = self._response(rates, np.r_[frames.start_s, frames.end_s] / 60)[1]
        return (areas[:, len(frames) :] - areas[:, : len(frames)]) / (frames.duration_s / 60)
