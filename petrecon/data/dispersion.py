"""How far a scan's data are from being Poisson counts, and the counts that they stand for.

The dispersion φ is the variance over the mean. It is 1 for counts, k for counts times k, and differs from bin to bin in
data that were corrected for attenuation or efficiency. Data over φ have the noise of counts (Nuyts et al. 2001).
"""

from dataclasses import replace

import numpy as np
import scipy

from petrecon.data.scan import Scan
from petrecon.data.sinograms import Counts, SparseSinogram

_STENCIL = np.array([1, -4, 6, -4, 1], np.float32)  # over views: it removes the smooth signal
_FRAMES, _PLANES = 4, 16  # at most so many are looked at
_BLOCK = (24, 6)  # views and pairs of bins that give one estimate
_LEAST_BINS = 30  # that are not empty, in a block
_TOLERANCE = 1.25  # a dispersion within this factor of 1, or of its own median, is taken as that
_NOISELESS_COUNTS = 2e4  # per pair of bins; data that seem to hold more are a calculation, without noise


def _noise_terms(counts: Counts, factors: np.ndarray | None, planes: slice) -> np.ndarray:
    """(4, plane, view, pair of bins), summed over a few frames: r²; its mean for counts; y > 0; the signal squared.

    r is the fourth difference of y / factors over views. Bins are paired, since arc correction correlates neighbours.
    """
    totals, shape = counts.totals, counts.shape[-3:]
    usable = np.flatnonzero(totals > 0.02 * totals.max())
    frames = np.unique(usable[np.linspace(0, len(usable) - 1, _FRAMES).astype(int)])

    def paired(values: np.ndarray) -> np.ndarray:
        return values[planes, :, :-1:2] + values[planes, :, 1::2]

    def over_views(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.sum([w * values[:, k : values.shape[1] - 4 + k] for k, w in enumerate(weights)], axis=0)

    factor = paired(np.ones(shape, np.float32) if factors is None else factors / factors.max())
    is_alive, factor = over_views(factor <= 1e-6, np.ones(5)) == 0, np.maximum(factor, 1e-6)
    terms = np.zeros((4, *is_alive.shape))
    for t in frames:
        y = paired(counts.sparse(t).dense(shape)).astype(float)
        lines, weight = y / factor, is_alive * factor[:, 2:-2] ** 2 / totals[t]
        terms[0] += weight * np.square(over_views(lines, _STENCIL))
        terms[1] += weight * over_views(lines / factor, _STENCIL**2)
        terms[2] += is_alive * (y[:, 2:-2] > 0)
        terms[3] += weight * np.square(lines[:, 2:-2]) * np.square(_STENCIL).sum()
    return terms


def _by_block(counts: Counts, factors: np.ndarray | None) -> np.ndarray:
    """The dispersion of each block that holds enough data; or one 0, if the data have no noise."""
    if counts.events or counts.shape[-2] < 2 * len(_STENCIL) or counts.shape[-1] < 2 or not counts.totals.any():
        return np.zeros(0)
    sums = _noise_terms(counts, factors, slice(None, None, -(-counts.shape[-3] // _PLANES))).sum(axis=1)
    for axis, size in enumerate(_BLOCK, 1):
        sums = np.add.reduceat(sums, np.arange(0, max(sums.shape[axis] - size // 2, 1), size), axis)
    squared, expected, _, signal = sums[:, sums[2] >= _LEAST_BINS]
    return np.zeros(1) if len(signal) and np.median(squared / signal) < 1 / _NOISELESS_COUNTS else squared / expected


def _measured(counts: Counts, factors: np.ndarray | None) -> tuple[float, bool]:
    """The typical dispersion, and whether it differs from bin to bin.

    Sharp edges, and efficiencies that the factors lack, can only add to an estimate. So whole numbers are counts if
    their quieter blocks have the noise of counts.
    """
    blocks = _by_block(counts, factors)
    if not len(blocks):
        return 1.0, False
    low, median, high = np.percentile(blocks, (15, 50, 85))
    if counts.are_whole and low < _TOLERANCE and not 0 < median < 1 / _TOLERANCE:
        return 1.0, False
    varies = bool(high > _TOLERANCE**3 * low)
    return (1.0 if 1 / _TOLERANCE < median < _TOLERANCE and not varies else float(median)), varies


def dispersion(counts: Counts, factors: np.ndarray | None) -> float:
    """The typical variance over mean: 1 for counts, and 0 for data without noise."""
    return _measured(counts, factors)[0]


def _dispersion_map(counts: Counts, factors: np.ndarray | None) -> np.ndarray:
    """(plane, view, bin). It is smooth, as attenuation is; where nothing was counted it is the nearest estimate's."""
    n_views, n_bins = counts.shape[-2:]
    terms = _noise_terms(counts, factors, slice(None))[:2]
    squared, expected = scipy.ndimage.gaussian_filter(terms, (0, 1.5, n_views / 20, max(n_bins / 100, 1)))
    is_empty = (expected <= 1e-6 * expected.max()) | (squared <= 0)
    nearest = scipy.ndimage.distance_transform_edt(is_empty, return_distances=False, return_indices=True)
    found = (squared / np.where(is_empty, 1, expected))[tuple(nearest)]
    found = np.maximum(found, np.percentile(found, 5)).repeat(2, axis=2)
    return np.pad(found, ((0, 0), (2, 2), (0, n_bins % 2)), "edge").astype(np.float32)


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


def _divided(scan: Scan, by: np.ndarray, note: str, *, rounded: bool = False) -> Scan:
    """The data, background and factors over one number or one sinogram. The image stays on the same scale."""
    stored, background = scan.counts, scan.expected_background

    def counts(t: int) -> SparseSinogram:
        sparse = stored.sparse(t)
        values = sparse.values / (sparse.sample(by) if by.ndim else by)
        return replace(sparse, values=np.rint(values) if rounded else values)

    return replace(
        scan,
        counts=Counts(stored.shape, counts),
        background=background and background.mapped(lambda values: values / by),
        factors=(np.ones(scan.layout.shape[-3:], np.float32) if scan.factors is None else scan.factors) / by,
        notes=(*scan.notes, note),
    )


def in_counts(scan: Scan, *, by_bin: bool = False) -> Scan:
    """The scan with its data in units whose variance is their mean.

    One factor for all bins changes no method's weights among them. With `by_bin`, a factor that differs does.
    """
    if (unit := stored_unit(scan.counts)) != 1:
        whole = _divided(scan, np.array(unit, np.float32), f"the data are counts times {unit:.6g}", rounded=True)
        if dispersion(whole.counts, whole.factors) == 1:
            return whole
    typical, varies = _measured(scan.counts, scan.factors)
    if varies and by_bin:
        note = "the data are not counts, so each bin is weighted by the noise that is measured around it"
        return _divided(scan, _dispersion_map(scan.counts, scan.factors), note)
    if typical in (0, 1):
        return scan
    note = f"the data's variance is {typical:.3g} times their mean, so that much is taken as one count"
    return _divided(scan, np.array(typical, np.float32), note)
