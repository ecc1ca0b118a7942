"""Crystals that count far less than the norm says, and the model without them."""

from dataclasses import replace

import numpy as np

from petrecon.checks.coarse_fit import CoarseFit
from petrecon.checks.overview import LEAST_EFFECT, Overview, box_sums
from petrecon.data import Scan
from petrecon.errors import warn
from petrecon.geometry import crystals

_WEAK = 0.6  # of what the crystals around it count. Mashing and span mix a dead crystal with live ones
_SIGNIFICANCE = 6.0
_DEAD = 0.1  # an efficiency below it is taken as 0
_ROUNDS, _MOST_NAMED = 6, 6


def _running_median(values: np.ndarray, axis: int, reach: int, mode: str) -> np.ndarray:
    pads = [(reach, reach) if each == axis else (0, 0) for each in range(2)]
    padded = np.pad(values, pads, mode)  # type: ignore[call-overload]
    return np.median(np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1, axis), axis=-1)


def _suspects(overview: Overview) -> np.ndarray:
    """(ring, crystal): those whose counts, divided by their factors, lie far under the median of a third of the ring.

    This is quick, but two legs or a hot spot near the ring can do the same.
    """
    scan, counts, noise, layout = overview.scan, overview.whole, overview.noise, overview.scan.layout.without_tof()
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
    return _far_under(alive * measured, alive * usual * efficiency, noise)


def _far_under(measured: np.ndarray, expected: np.ndarray, noise: float) -> np.ndarray:
    """(ring, crystal), from their fan sums: alone, or as a part of a block."""
    weak = np.zeros(measured.shape, bool)
    for width in (1, 3, 7):
        seen, due = (box_sums(box_sums(each, 1, width, wraps=True), 0, width) for each in (measured, expected))
        weak |= (seen < _WEAK * due) & (due - seen > _SIGNIFICANCE * np.sqrt(due) * noise)
    return weak & (expected > 0.05 * expected.max())


def without_dead_crystals(scan: Scan, overview: Overview, *, insist: bool) -> Scan:
    """The scan whose model holds each weak crystal's own efficiency, unless the user would `insist` on the norm.

    A rough image is fitted to the lines of all other crystals. It explains any anatomy, so a suspect that counts far
    less than that image predicts is really weak. Its efficiency e is then found by maximum likelihood:
    e ← e x (its fan's counts) / (their mean).
    """
    # The crystals of a virtual cylinder are not real. Its dead ones were found when the events were counted.
    if scan.layout.scanner.is_virtual or not (suspects := _suspects(overview)).any():
        return scan
    layout, fit = scan.layout.without_tof(), CoarseFit(overview)
    real = crystals.real_crystals(layout.scanner, arc_corrected=bool(layout.bin_size_mm))
    per_pair = 1 / np.maximum(crystals.pair_counts(layout), 1)
    near = real & (box_sums(box_sums(suspects, 1, 5, wraps=True), 0, 3) > 0)
    image = fit.image(fit.factors * (crystals.pair_sums(layout, real & ~near) * per_pair > 0.999), fit.background)
    mean, efficiency = fit.mean_counts(image), real.astype(float)
    for _ in range(_ROUNDS):
        left = crystals.pair_sums(layout, efficiency) * per_pair
        shares = (overview.whole * per_pair / np.maximum(left, 1e-3), mean * per_pair)
        measured, expected = (crystals.fan_sums(layout, each, efficiency) for each in shares)
        efficiency = np.where(near & (expected > 0), np.minimum(efficiency * measured / expected.clip(1e-30), 1), real)
    weak = (efficiency < _WEAK) & _far_under(efficiency * expected, real * expected, overview.noise)
    if not weak.any():
        return scan
    left = crystals.pair_sums(layout, np.where(weak, efficiency * (efficiency > _DEAD), real)) * per_pair
    said = f"{_named(weak)} count {efficiency[weak].mean():.0%} of what the norm says"
    is_notable = (lost := 1 - np.vdot(left, mean) / mean.sum()) > LEAST_EFFECT
    if insist:
        if is_notable:
            warn(f"{said}, so the image has stripes and reads about {lost:.0%} low; drop --insist to have that mended")
        return scan
    if is_notable:
        warn(f"{said}, which loses {lost:.0%} of the counts; the model was given their own efficiency")
    left = left.astype(np.float32)
    background = scan.expected_background and scan.expected_background.mapped(lambda each: each * left)
    return replace(scan, factors=left if scan.factors is None else scan.factors * left, background=background)


def _named(weak: np.ndarray) -> str:
    columns = np.flatnonzero(weak.any(axis=0))
    runs = np.split(columns, np.flatnonzero(np.diff(columns) > 2) + 1)
    named = []
    for run in runs[:_MOST_NAMED]:
        rings = np.flatnonzero(weak[:, run].any(axis=1))
        named.append(_span(run) + f" of ring{'s' * (len(rings) > 1)} {_span(rings)}" * (len(weak) > 1))
    return f"crystals {', '.join(named)}{', ...' * (len(runs) > _MOST_NAMED)} (from 0)"


def _span(numbers: np.ndarray) -> str:
    return f"{numbers[0]} to {numbers[-1]}" if numbers[-1] > numbers[0] else str(numbers[0])
