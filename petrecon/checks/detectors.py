"""Crystals that count far less than the norm says."""

import numpy as np

from petrecon.checks.overview import box_sums
from petrecon.data import Scan
from petrecon.geometry import crystals

_WEAK = 0.6  # of what the crystals around it count. Mashing and span mix a dead crystal with live ones
_SIGNIFICANCE = 6.0
_MOST_NAMED = 6


def _running_median(values: np.ndarray, axis: int, reach: int, mode: str) -> np.ndarray:
    pads = [(reach, reach) if each == axis else (0, 0) for each in range(2)]
    padded = np.pad(values, pads, mode)  # type: ignore[call-overload]
    return np.median(np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1, axis), axis=-1)


def weak_crystals(scan: Scan, counts: np.ndarray, noise: float) -> str | None:
    """A message that names them, if there are any. `counts` are (plane, view, bin).

    A crystal's fan of lines sees nearly what its neighbours' do, whatever the patient. So its counts over its factors
    are compared with their median over a third of the ring.
    """
    layout = scan.layout.without_tof()
    real = crystals.real_crystals(layout.scanner, arc_corrected=bool(layout.bin_size_mm))
    factors = np.ones(counts.shape, np.float32) if scan.factors is None else scan.factors
    pairs = crystals.pair_counts(layout)
    share = 1 / np.where(pairs > 0, pairs, np.inf)
    measured, efficiency = (crystals.fan_sums(layout, each * share, real) for each in (counts, factors))
    alive = real & (efficiency > 0.2 * np.median(efficiency, axis=1, keepdims=True)) & (efficiency > 0)
    rates = np.where(alive, measured / np.where(alive, efficiency, 1), np.nan)
    rates = np.where(
        alive, rates, np.nansum(rates, axis=1, keepdims=True) / np.maximum(alive.sum(axis=1, keepdims=True), 1)
    )
    # Sums over a few crystals keep the median from being 0 in a scan of few counts.
    usual = _running_median(box_sums(rates, 1, 5, wraps=True) / 5, 1, max(layout.scanner.n_detectors // 6, 2), "wrap")
    expected, measured, weak = alive * usual * efficiency, alive * measured, np.zeros(real.shape, bool)
    for width in (1, 3, 7):
        seen, due = (box_sums(box_sums(each, 1, width, wraps=True), 0, width) for each in (measured, expected))
        weak |= alive & (seen < _WEAK * due) & (due - seen > _SIGNIFICANCE * np.sqrt(due) * noise)
    weak &= expected > 0.05 * expected.max()
    if not weak.any():
        return None
    columns = np.flatnonzero(weak.any(axis=0))
    runs = np.split(columns, np.flatnonzero(np.diff(columns) > 2) + 1)
    named = []
    for run in runs[:_MOST_NAMED]:
        rings = np.flatnonzero(weak[:, run].any(axis=1))
        named.append(_span(run) + f" of ring{'s' * (len(rings) > 1)} {_span(rings)}" * (len(weak) > 1))
    return (
        f"crystals {', '.join(named)}{', ...' * (len(runs) > _MOST_NAMED)} (from 0) count "
        f"{measured[weak].sum() / expected[weak].sum():.0%} of what the norm says, so the image has stripes and reads "
        f"about {2 * (expected - measured)[weak].sum() / expected.sum():.1%} low; give a norm in which these "
        "detectors are dead"
    )


def _span(numbers: np.ndarray) -> str:
    return f"{numbers[0]} to {numbers[-1]}" if numbers[-1] > numbers[0] else str(numbers[0])
