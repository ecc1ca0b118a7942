"""How much noisier than Poisson counts a scan's data are."""

import numpy as np

from petrecon.data.sinograms import Counts


def dispersion(counts: Counts, factors: np.ndarray | None) -> float:
    """Variance over mean, which is 1 for counts and more for scaled or precorrected data.

    It is measured on the busiest frame. The mixed second difference of y / factors over views and bins removes the
    smooth signal, and leaves four times the noise's variance.
    """
    if counts.are_whole or min(counts.shape[-2:]) < 2:
        return 1.0
    frame = np.asarray(counts[int(counts.totals.argmax())])
    factors = np.broadcast_to(np.float32(1) if factors is None else factors, frame.shape)
    variance = mean = 0.0
    for plane in np.ndindex(frame.shape[:-2]):
        measured, factor = frame[plane], factors[plane]
        lines = measured / np.where(factor > 0, factor, np.nan)
        noise = np.diff(np.diff(lines, axis=0), axis=1) * factor[1:, 1:] / 2
        variance += float(np.nansum(np.square(noise), dtype=float))
        mean += float(measured[1:, 1:][np.isfinite(noise)].sum(dtype=float))
    return max(variance / mean, 1.0) if mean else 1.0
