"""The breathing signal of list mode, from the events alone.

The events of every third of a second form a very coarse sinogram. What changes in those at the pace of breathing is
their first principal component. It is found anew in each block of time, since the contrast
changes.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage

from petrecon.corrections.attenuation import efficiency_of
from petrecon.data import Scan
from petrecon.data.events import TICKS
from petrecon.geometry import Frames
from petrecon.kernels.compiling import for_each, kernel

_SAMPLE_S = 1 / 3
_SLAB_MM, _STRIP_MM, _VIEW_GROUPS = 12.0, 40.0, 4
_BLOCK_S, _BLOCK_EVENTS = (40.0, 300.0), 3e6  # a block lasts until it has so many events, within these limits
_FAST_S, _SLOW_S, _DRIFT_S = 0.3, 1.5, 8.0  # widths σ of the filters: breaths lie between the first two
_FEWEST_SAMPLES = 60
_SIGNIFICANCE = 4.0


@dataclass(frozen=True)
class Samples:
    """Short stretches of a scan's events: each one's `frame`, its range of that frame's events, and its middle."""

    frame: np.ndarray
    first: np.ndarray
    end: np.ndarray
    time_s: np.ndarray

    @classmethod
    def of(cls, scan: Scan, frames: Frames) -> "Samples":
        """Within a tick the events come at an even rate, so their order times them."""
        assert scan.counts.events
        rows = []
        for t, before in enumerate(scan.counts.events.before):
            shares = np.linspace(0, 1, max(round(frames.duration_s[t] / _SAMPLE_S), 1) + 1)
            edges = np.rint(np.interp(shares * TICKS, np.arange(TICKS + 1), before)).astype(np.int64)
            time_s = frames.start_s[t] + frames.duration_s[t] * (shares[1:] + shares[:-1]) / 2
            rows.append((np.full(len(time_s), t), edges[:-1], edges[1:], time_s))
        return cls(*map(np.concatenate, zip(*rows)))

    def events(self, scan: Scan, chosen: np.ndarray) -> np.ndarray:
        """The bins of the events of a run of samples."""
        assert scan.counts.events
        runs = np.split(chosen, np.flatnonzero(np.diff(self.frame[chosen])) + 1)
        ranges = ((int(self.frame[run[0]]), int(self.first[run[0]]), int(self.end[run[-1]])) for run in runs)
        return np.concatenate([scan.counts.events.load(*each) for each in ranges])


@kernel(allocates=False)
def _count(bins: np.ndarray, sizes: np.ndarray, of_ray: np.ndarray, of_column: np.ndarray, out: np.ndarray) -> None:
    """Into (half, sample, slab, strip): the events go to the two halves by turns."""
    i, n_columns = 0, len(of_column)
    for sample, size in enumerate(sizes):
        for _ in range(size):
            ray, column = divmod(np.int64(bins[i]), n_columns)
            out[i % 2, sample, of_column[column], of_ray[ray]] += 1
            i += 1


class _Cells:
    def __init__(self, scan: Scan, samples: Samples) -> None:
        self.scan, self.samples, layout = scan, samples, scan.layout
        slab = np.unique(np.floor(layout.plane_z_mm / _SLAB_MM), return_inverse=True)[1]
        strip = np.unique(np.floor(layout.radial_mm() / _STRIP_MM), return_inverse=True)[1]
        views = np.arange(layout.n_views) * _VIEW_GROUPS // layout.n_views
        self.of_ray, self.of_column = (
            np.add.outer(views * (strip[-1] + 1), strip).ravel(),
            np.tile(slab, layout.n_tof_bins),
        )
        by_plane = None if (efficiency := efficiency_of(scan)) is None else efficiency.sum(axis=(1, 2))
        self.efficiency = np.bincount(slab, by_plane)[:, None].clip(1e-30)

    def block(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """A block's signal, its pattern over the cells, and how well its two halves agree, in standard errors.

        In 3D the signal rises as the activity moves along +z.
        """
        counts = np.zeros((2, len(chosen), len(self.efficiency), self.of_ray.max() + 1), np.float32)
        sizes = (self.samples.end - self.samples.first)[chosen]
        _count(self.samples.events(self.scan, chosen), sizes, self.of_ray, self.of_column, counts)

        def smooth(values: np.ndarray, sigma_s: float) -> np.ndarray:
            return ndimage.gaussian_filter1d(values, sigma_s / _SAMPLE_S, axis=-2, truncate=3)

        # Roots of shares have one variance in all cells, and do not follow the count rate.
        totals = counts.sum(axis=(2, 3), keepdims=True).clip(1)
        roots = np.sqrt((counts + 3 / 8) / totals).reshape(2, len(chosen), -1)
        fast = smooth(roots, _FAST_S)
        band = fast - smooth(fast, _SLOW_S)
        band = (band - smooth(band, _SLOW_S)) * np.sqrt(totals[..., 0] / totals.mean())
        first, second, pattern = (_first_component(each) for each in (*band, band.sum(axis=0)))
        agreement = abs(np.corrcoef(band[0] @ second, band[1] @ first)[0, 1]) * np.sqrt(len(chosen) / 3)
        if len(self.efficiency) > 2:
            mean = counts.mean(axis=(0, 1)) + 3 / 8
            shifted = -np.gradient(mean / self.efficiency, axis=0) * self.efficiency / np.sqrt(mean)
            pattern *= np.sign(pattern @ shifted.ravel()) or 1
        signal = (fast.sum(axis=0) @ pattern)[:, None]
        signal -= smooth(signal, _DRIFT_S)
        return signal[:, 0] / (signal.std() + 1e-30), pattern, float(np.nan_to_num(agreement))


def _first_component(values: np.ndarray) -> np.ndarray:
    last = len(values) - 1
    pattern = values.T @ linalg.eigh(values @ values.T, subset_by_index=(last, last))[1][:, 0]
    return pattern / (np.linalg.norm(pattern) + 1e-30)


def _blocks(samples: Samples) -> list[np.ndarray]:
    shares = np.clip((samples.end - samples.first) / _BLOCK_EVENTS, _SAMPLE_S / _BLOCK_S[1], _SAMPLE_S / _BLOCK_S[0])
    n = max(int(shares.sum()), 1)
    numbers = np.minimum(np.cumsum(shares) * n / shares.sum(), n - 1).astype(int)
    return np.split(np.arange(len(shares)), np.flatnonzero(np.diff(numbers)) + 1)


def breathing_signal(scan: Scan, samples: Samples) -> np.ndarray | None:
    """Each sample's amplitude, in standard deviations and rising with inspiration; None if the events show no
    breathing.

    Inspiration moves the organs towards the feet. One ring cannot see that; there it is the shorter phase.
    """
    if len(samples.frame) < _FEWEST_SAMPLES:
        return None
    cells, blocks = _Cells(scan, samples), _blocks(samples)
    with np.errstate(invalid="ignore", divide="ignore"):
        tried = for_each(cells.block, [blocks[i] for i in sorted({len(blocks) // 2, len(blocks) - 1})])
        if max(agreement for *_, agreement in tried) < _SIGNIFICANCE:
            return None
        signals, patterns, _ = zip(*for_each(cells.block, blocks))
    if len(cells.efficiency) > 2:
        return -np.sign(scan.to_ras[2, 2]) * np.concatenate(signals)
    signs = np.cumprod([1, *(np.sign(a @ b) or 1 for a, b in zip(patterns, patterns[1:]))])
    signal = np.concatenate([sign * each for sign, each in zip(signs, signals)])
    return signal * (np.sign(np.mean(signal**3)) or 1)


def amplitude_gates(signal: np.ndarray, n_gates: int) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's gate, and each gate's mean amplitude: those that leave the least motion within the gates."""
    means = np.linspace(np.percentile(signal, 5), np.percentile(signal, 95), n_gates)
    for _ in range(20):
        gates = np.unique(np.searchsorted((means[1:] + means[:-1]) / 2, signal), return_inverse=True)[1]
        means = np.bincount(gates, signal) / np.bincount(gates)
    return gates, means
