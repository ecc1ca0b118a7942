"""How far a scan's data are from being Poisson counts."""

from dataclasses import replace

import numpy as np

from petrecon.data.scan import Scan
from petrecon.data.sinograms import Counts, Sinograms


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


def stored_unit(counts: Counts) -> float:
    """The value of one count, if the data are counts times a constant, as files with a scale factor hold; else 1."""
    values = np.unique(counts.sparse(int(counts.totals.argmax())).values[: 2**20]).astype(float)
    if len(values) < 2:
        return 1.0
    unit = float(np.diff(values, prepend=0).min())
    unit = float(values[-1] / round(values[-1] / unit)) if values[-1] < 1e4 * unit else 1.0
    if abs(unit - 1) < 1e-4:
        return 1.0
    multiples = (counts.sparse(t).values / np.float32(unit) for t in range(len(counts)))
    return unit if all(np.abs(each - np.rint(each)).max(initial=0) < 0.02 for each in multiples) else 1.0


def in_counts(scan: Scan) -> Scan:
    """The scan with its data as the counts that they were. Its image stays on the same scale."""
    if (unit := np.float32(stored_unit(scan.counts))) == 1:
        return scan
    stored, background = scan.counts, scan.background
    factors = np.ones(scan.layout.shape[-3:], np.float32) if scan.factors is None else scan.factors
    return replace(
        scan,
        counts=Counts(stored.shape, lambda t: replace(each := stored.sparse(t), values=np.rint(each.values / unit))),
        background=background and Sinograms(background.shape, lambda t: background[t] / unit),
        factors=factors / unit,
        notes=(*scan.notes, f"the data are multiples of {unit:.6g}, which is taken as one count"),
    )
