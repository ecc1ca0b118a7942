"""Random coincidences."""

from functools import cache, lru_cache

import numpy as np

from petrecon.data import Counts, Sinograms
from petrecon.errors import InputError
from petrecon.geometry import SinogramLayout, crystals

# A fan sum of so many counts is trusted as much as the smoother estimate that it is drawn towards.
_POOLED_PRIOR_COUNTS = 30
_FRAME_PRIOR_COUNTS = 300


def randoms_from_delayeds(
    delayeds: Counts | np.ndarray, layout: SinogramLayout, factors: np.ndarray | None = None
) -> Sinograms:
    """Low-noise randoms per frame, (plane, view, bin), from the fan sums of the delayed coincidences.

    Randoms are the product of two crystals' singles rates. Those are solved for from each crystal's total, which
    has thousands of times a bin's counts. Bins whose `factors` are 0 get none.
    """
    counts, layout = Counts.of(delayeds), layout.without_tof()
    if counts.shape[-3:] != layout.shape:
        raise InputError(f"the delayeds have shape {counts.shape}; give (frame, *{layout.shape})")
    real = crystals.real_crystals(layout.scanner, arc_corrected=bool(layout.bin_size_mm)).astype(float)
    n = layout.scanner.n_detectors
    in_fan = np.zeros((n, n))
    np.add.at(in_fan, crystals.detector_pairs(layout), 1)
    ring_pairs = (crystals.plane_of_ring_pair(layout) >= 0).astype(float)

    def modelled_fans(singles: np.ndarray) -> np.ndarray:
        return singles * (ring_pairs @ singles @ in_fan.T + ring_pairs.T @ singles @ in_fan)

    @cache
    def measured_fans() -> np.ndarray:
        pairs = crystals.pair_counts(layout)
        share = 1 / np.where(pairs > 0, pairs, np.inf)
        return np.array(
            [
                real * crystals.fan_sums(layout, counts.sparse(t).dense(layout.shape) * share, real)
                for t in range(len(counts))
            ]
        )

    def drawn_towards(fans: np.ndarray, smooth: np.ndarray, prior_counts: float) -> np.ndarray:
        return fans + prior_counts * smooth / max(smooth[real > 0].mean(), 1e-30)

    @lru_cache(maxsize=1)
    def estimate(frame: int) -> np.ndarray:
        fans = measured_fans()
        target = drawn_towards(
            fans[frame],
            drawn_towards(fans.sum(axis=0), modelled_fans(real), _POOLED_PRIOR_COUNTS),
            _FRAME_PRIOR_COUNTS * (len(fans) > 1) or _POOLED_PRIOR_COUNTS,
        )
        singles = real.copy()
        for _ in range(30):
            singles *= np.sqrt(target / np.maximum(modelled_fans(singles), 1e-30))
        randoms = crystals.pair_sums(layout, singles)
        if factors is not None:
            randoms *= factors > 0
        return randoms * np.float32(counts.totals[frame] / randoms.sum(dtype=float))

    return Sinograms((len(counts), *layout.shape), estimate)


def shifted_poisson(net: Sinograms, randoms: Sinograms) -> tuple[Sinograms, Sinograms]:
    """Counts and background for data from which delayeds were subtracted (Yavuz and Fessler 1998).

    Adding twice the randoms gives data whose mean equals their variance. What is still negative becomes 0.
    """
    spread = net.shape[1] if len(net.shape) > len(randoms.shape) else 1
    counts = Sinograms(net.shape, lambda t: np.maximum(net[t] + 2 / spread * randoms[t], 0))
    return counts, Sinograms(randoms.shape, lambda t: 2 * randoms[t])
