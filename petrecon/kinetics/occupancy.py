"""The share of a target that a drug occupies, from the fits of a baseline scan and a blocked one."""

from typing import NamedTuple

import numpy as np

from petrecon.errors import InputError


class Occupancy(NamedTuple):
    """`fraction` is from 0 to 1. `VND`, in mL/cm3, is NaN where it is not found. The `_se` are standard errors."""

    fraction: float
    fraction_se: float
    VND: float = np.nan
    VND_se: float = np.nan


def _lassen_line(baseline: np.ndarray, blocked: np.ndarray, variance_ratio: float) -> np.ndarray:
    """The occupancy and VND, by Deming's regression of blocked on baseline."""
    (xx, xy), (_, yy) = np.cov(baseline, blocked)
    excess = yy - variance_ratio * xx
    occupancy = 1 - 2 * variance_ratio * xy / (np.hypot(excess, 2 * np.sqrt(variance_ratio) * xy) - excess)
    return np.array([occupancy, baseline.mean() - (baseline - blocked).mean() / occupancy])


def lassen_plot(baseline: np.ndarray, blocked: np.ndarray, variance_ratio: float = 1.0) -> Occupancy:
    """From the VT of three or more regions that differ in binding (Cunningham et al. 2010).

        VT(baseline) - VT(blocked) = occupancy x (VT(baseline) - VND)

    The baseline's noise is on both axes, so least squares would overstate the occupancy. The line is fitted with errors
    in both scans; `variance_ratio` is the blocked scan's divided by the baseline's. The errors are the jackknife's over
    the regions, so they include any differences in occupancy or VND.

    Examples
    --------
    >>> found = lassen_plot(np.array([2.0, 4.0, 6.0, 10.0]), np.array([1.25, 1.75, 2.25, 3.25]))
    >>> round(found.fraction, 2), round(found.VND, 2)
    (0.75, 1.0)
    """
    baseline, blocked, n = np.asarray(baseline, float), np.asarray(blocked, float), len(baseline)
    if n < 3 or not np.ptp(baseline) > 0:
        raise InputError("a Lassen plot needs the VT of three or more regions that differ; give more regions")
    with np.errstate(all="ignore"):
        occupancy, vnd = _lassen_line(baseline, blocked, variance_ratio).tolist()
        without = [_lassen_line(np.delete(baseline, i), np.delete(blocked, i), variance_ratio) for i in range(n)]
        errors = np.sqrt((n - 1) * np.var(without, axis=0)).tolist()
    return Occupancy(occupancy, errors[0], vnd, errors[1])


def fall_in_binding(
    baseline: np.ndarray, blocked: np.ndarray, baseline_se: np.ndarray, blocked_se: np.ndarray
) -> Occupancy:
    """1 - BPND(blocked) / BPND(baseline), for one region; or for several, each weighted by its baseline's square.

    The error is that of the fits, or that which the regions' scatter shows if it is larger.
    """
    weights = baseline / np.square(baseline).sum()
    left = float(weights @ blocked)
    of_fits = np.square(weights) @ (np.square(blocked_se) + np.square(left * baseline_se))
    of_scatter = np.square(weights) @ np.square(blocked - left * baseline) * len(baseline) / max(len(baseline) - 1, 1)
    return Occupancy(1 - left, float(np.sqrt(np.fmax(of_fits, of_scatter) if len(baseline) > 1 else of_fits)))
