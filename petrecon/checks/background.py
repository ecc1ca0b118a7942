"""The background against the counts in the tails, beside the patient, where it should be all there is."""

from typing import NamedTuple

import numpy as np

from petrecon.checks.coarse_fit import CoarseFit
from petrecon.checks.overview import LEAST_EFFECT, Overview, refuse
from petrecon.corrections.attenuation import efficiency_of
from petrecon.errors import warn

_VIEW_GROUPS = 6
_SIGNIFICANCE = 5.0
_USUAL_ERROR = 0.08  # of a sound estimate of randoms and scatter, in the tails
_MOST_ERROR = 0.1  # of the activity, above which a background that is too high is refused
_LEAST_EXPLAINED = 0.6  # of the tails, by a background that really holds the scatter
_MOST_RISE = 4.0  # of scatter, from the nearest tails to the middle of the patient


class _Tails(NamedTuple):
    """Sums over some lines: the counts, the background, the standard deviation of their difference, and the factors."""

    measured: float
    expected: float
    noise: float
    factors: float

    @classmethod
    def of(cls, overview: Overview, lines: np.ndarray, frames: slice = slice(None)) -> "_Tails":
        measured, expected = (
            float(each[frames, lines].sum(dtype=float)) for each in (overview.prompts, overview.background)
        )
        noise = float(np.sqrt(max(measured, expected, 1))) * overview.noise
        return cls(measured, expected, noise, float(overview.factors[lines].sum(dtype=float)))

    @property
    def differ(self) -> bool:
        return abs(self.measured - self.expected) > max(_SIGNIFICANCE * self.noise, _USUAL_ERROR * self.measured)


def _quieter_tails(overview: Overview) -> np.ndarray:
    """In each group of views, those on one side. Background lies on both, and a source beside the patient on one."""
    tails, found = overview.tails, np.zeros_like(overview.tails)
    is_left = np.cumsum(overview.through_bulk, axis=2) == 0
    for views in np.array_split(np.arange(tails.shape[1]), _VIEW_GROUPS):
        sides = [side for each in (is_left, ~is_left) if (side := (tails & each)[:, views]).any()]
        rates = [overview.net[:, views][side].sum() / overview.factors[:, views][side].sum() for side in sides]
        found[:, views] = sides[int(np.argmin(rates))] if sides else False
    return found


def _share_under_body(overview: Overview, counts: float, tails: _Tails) -> float:
    """Of the patient's counts, that of a background which has so many `counts` in the tails, and is as dense there."""
    body, lines = overview.through_body, overview.tails
    per_line = counts / max(tails.factors, 1e-30) * overview.factors[lines].mean()
    return float(per_line * body.sum() / max(overview.prompts[:, body].sum(), 1e-30))


def may_lack_scatter(overview: Overview) -> bool:
    """Whether the tails leave room for scatter that the background lacks.

    One that is said to hold scatter is believed, unless it explains too little of them.
    """
    is_said_to_hold_it = "scatter" in overview.scan.corrections
    if not overview.tails.any():
        return not is_said_to_hold_it
    tails = _Tails.of(overview, _quieter_tails(overview))
    if is_said_to_hold_it and not (tails.differ and tails.expected < _LEAST_EXPLAINED * tails.measured):
        return False
    return _share_under_body(overview, tails.measured - tails.expected + 3 * tails.noise, tails) > LEAST_EFFECT / 3


def check_excess(overview: Overview, *, insist: bool) -> None:
    """Of a background that is more than the counts, in the tails or on all lines."""
    found, acquisitions = [], overview.scan.acquisitions
    for i, t in enumerate(overview.frames if overview.through_body.any() else ()):
        for lines, where in ((overview.tails, "beside the patient "), (np.ones_like(overview.tails), "")):
            sums = _Tails.of(overview, lines, slice(i, i + 1))
            ratio = sums.expected / max(sums.measured, 1e-3 * sums.expected, 1e-30)
            if sums.differ and ratio > 1:
                # What is subtracted too much on the patient's lines, as a share of their true counts.
                under = _Tails.of(overview, overview.through_body, slice(i, i + 1))
                error = min(under.expected * (1 - 1 / ratio) / max(under.measured - under.expected / ratio, 1e-30), 1)
                found.append((error, ratio, f"{where}in frame {(acquisitions.frame[t] if acquisitions else t) + 1}"))
    if not found or max(found)[0] < LEAST_EFFECT:
        return
    error, ratio, where = max(found)
    refuse(
        f"the background is {ratio:.3g} times the counts {where}, so the activity reads about {error:.0%} too low",
        "make it for this scan's frames, in counts and not divided by the norm",
        insist=insist or error < _MOST_ERROR,
    )


def check_deficit(overview: Overview) -> None:
    """Warn of counts in the tails that no estimate of scatter has taken up."""
    scan = overview.scan
    tails = _Tails.of(overview, _quieter_tails(overview))
    excess = tails.measured - tails.expected
    if not tails.differ or _MOST_RISE * _share_under_body(overview, excess, tails) < LEAST_EFFECT:
        return
    fit = CoarseFit(overview)
    error = fit.error_against(fit.image(fit.factors, fit.background + _missing(overview)))
    if error < LEAST_EFFECT:
        return
    cure = "check its scale and timing" if "scatter" in scan.corrections else "give --background, or --mu-map"
    warn(
        f"the background explains only {tails.expected / tails.measured:.0%} of the counts beside the patient, so "
        f"the activity reads about {error:.0%} too high; {cure if scan.mu_map is None else 'drop --no-scatter'}"
    )


def _missing(overview: Overview) -> np.ndarray:
    """(plane, view, bin): a Gaussian in the distance from the axis, fitted to the tails. It may be flat."""
    scan, tails = overview.scan, overview.tails
    squared = np.square(scan.layout.radial_mm() / scan.layout.fov_radius_mm)
    counts, factors = ((each * tails).sum(axis=(0, 1)) for each in (overview.net, overview.factors))
    used = (counts > 0) & (factors > 0)
    slope = 0.0
    if np.ptp(squared[used]) > 0.1:
        slope = np.polyfit(squared[used], np.log(counts[used] / factors[used]), 1, w=np.sqrt(counts[used]))[0]
    shape = np.exp(np.clip(slope, -np.log(_MOST_RISE) / max(squared[used].min(), 0.1), 0) * squared)
    efficiency = efficiency_of(scan)
    rate = counts.sum() / (factors @ shape) * shape
    return np.broadcast_to(rate * (1 if efficiency is None else efficiency), overview.whole.shape).astype(np.float32)
