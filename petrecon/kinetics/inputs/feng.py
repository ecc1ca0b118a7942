"""Feng's model of the arterial input."""

from collections.abc import Sequence

import numpy as np

from petrecon.data import Blood
from petrecon.data.image import BQ_PER_ML

# The usual FDG curve of Feng et al. 1993.
FDG_AMPLITUDES = (851122.5, 21879.8, 20811.3)
FDG_RATES_PER_MIN = (4.1339, 0.1191, 0.0104)


def feng_blood(
    end_s: float,
    *,
    amplitudes_bq_per_ml: Sequence[float] = FDG_AMPLITUDES,
    rates_per_min: Sequence[float] = FDG_RATES_PER_MIN,
    delay_s: float = 0.0,
) -> Blood:
    """(A₁u - A₂ - A₃) exp(-l₁u) + A₂ exp(-l₂u) + A₃ exp(-l₃u), u minutes after the delay, as plasma and whole blood."""
    (a1, a2, a3), (l1, l2, l3) = amplitudes_bq_per_ml, rates_per_min
    after_s = np.r_[np.arange(0, 120, 0.5), np.geomspace(120, max(end_s - delay_s, 240), 240)]
    u = after_s / 60
    values = (a1 * u - a2 - a3) * np.exp(-l1 * u) + a2 * np.exp(-l2 * u) + a3 * np.exp(-l3 * u)
    values[0] = 0
    samples = (np.r_[0, delay_s + after_s], np.r_[0, values]) if delay_s > 0 else (after_s, values)
    return Blood(unit=BQ_PER_ML, whole_blood=samples, parent_plasma=samples)
