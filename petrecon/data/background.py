"""Expected randoms and scatter."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from petrecon.data.sinograms import Sinograms, SparseSinogram, check_sinogram
from petrecon.geometry import SinogramLayout

Parts = tuple[np.ndarray, ...]
_CELL_MM, _CELL_VIEWS, _CELL_BINS = 25.0, 42, 64  # a cell's length, and the most cells across the views and the bins


class Background(Sinograms):
    """Expected counts, (frame, [TOF,] plane, view, bin). Without a TOF axis, each line's are shared among its TOF bins.

    The methods give a frame in the form that a caller needs, so that no caller has to know how it is stored.
    """

    n_parts = 1

    def __init__(self, shape: tuple[int, ...], load: Callable[[int], np.ndarray], n_tof_bins: int) -> None:
        super().__init__(shape, load)
        self.n_tof_bins = n_tof_bins

    @staticmethod
    def for_tof_bins(values: np.ndarray | Sinograms, n_tof_bins: int) -> "Background":
        """Wrap sinograms as the background of counts that have so many TOF bins."""
        if isinstance(values, Background) and values.n_tof_bins == n_tof_bins:
            return values
        series = Sinograms.of(values)
        return Background(series.shape, series.__getitem__, n_tof_bins)

    @property
    def has_tof_axis(self) -> bool:
        return len(self.shape) == 5

    @property
    def _share(self) -> np.float32:
        """The fraction of a stored value that falls in one TOF bin."""
        return np.float32(1 if self.has_tof_axis else 1 / self.n_tof_bins)

    def parts(self, frame: int) -> Parts:
        """The arrays that a frame is stored as. Those of a sum of frames are the sums of theirs."""
        return (self[frame],)

    def with_parts(self, n_frames: int, load: Callable[[int], Parts]) -> "Background":
        """Other frames that are stored in the same way."""
        return Background((n_frames, *self.shape[1:]), lambda t: load(t)[0], self.n_tof_bins)

    def per_bin(self, frame: int, views: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The expected counts in each bin, as an array that broadcasts to ([TOF,] plane, view, bin)."""
        return self[frame][..., views, :] * self._share

    def at(self, frame: int, counted: SparseSinogram) -> np.ndarray:
        """The expected counts at each entry of a frame's counts."""
        values = self[frame]
        check_sinogram(values, f"frame {frame + 1} of the background")
        return counted.sample(values) * self._share

    def summed_over_tof(self, frame: int) -> np.ndarray:
        """The expected counts on each line: (plane, view, bin)."""
        return self[frame].sum(axis=0) if self.has_tof_axis else self[frame]

    def mapped(self, function: Callable[[np.ndarray], np.ndarray], planes: np.ndarray | None = None) -> "Background":
        """With a function applied that treats all TOF bins alike. If it makes new planes, each lies at an old one."""
        shape = self.shape if planes is None else (*self.shape[:-3], len(planes), *self.shape[-2:])
        return Background(shape, lambda t: function(self[t]), self.n_tof_bins)

    def weighted_sums(self, weights: np.ndarray, n_cached: int | None = 1) -> "Background":
        """New frames from these, by `weights` of (new frame, frame). The last `n_cached` that were read are kept."""
        parts, weights = lru_cache(n_cached)(self.parts), np.asarray(weights, np.float32)

        def load(frame: int) -> Parts:
            total: Parts = ()
            for t in np.flatnonzero(weights[frame]).tolist():
                own = parts(t) if weights[frame, t] == 1 else tuple(weights[frame, t] * each for each in parts(t))
                total = tuple(map(np.add, total, own)) if total else own
            return total

        return self.with_parts(len(weights), load)


@dataclass(frozen=True, eq=False)
class Cells:
    """Blocks of neighbouring lines that share a TOF profile: the block of each plane, of each view and of each bin."""

    of_plane: np.ndarray
    of_view: np.ndarray
    of_bin: np.ndarray

    @classmethod
    def of(cls, layout: SinogramLayout, shape: tuple[int, ...] | None = None) -> "Cells":
        """So many even blocks along the scanner's axis, the views and the bins; by default, enough for scatter."""
        _, z = np.unique(layout.plane_z_mm, return_inverse=True)
        sizes = (z.max() + 1, layout.n_views, layout.n_bins)
        wanted = shape or (math.ceil(np.ptp(layout.plane_z_mm) / _CELL_MM + 0.5), _CELL_VIEWS, _CELL_BINS)
        indices = (z, np.arange(layout.n_views), np.arange(layout.n_bins))
        return cls(*(index * min(n, size) // size for index, n, size in zip(indices, wanted, sizes)))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(each.max()) + 1 for each in (self.of_plane, self.of_view, self.of_bin))

    def sums(self, lines: np.ndarray) -> np.ndarray:
        """(plane, view, bin) added up within each cell."""
        for index, n in zip((self.of_plane, self.of_view, self.of_bin), self.shape):
            lines = np.tensordot(lines, np.eye(n, dtype=np.float32)[index], (0, 0))
        return lines


class CoarseTofBackground(Background):
    """A background with a TOF axis, stored without one: scatter changes slowly, and a full TOF sinogram takes GB.

    Its parts are the counts on each line, (plane, view, bin), and those in each TOF bin of each of the `cells`. A
    line's counts are shared among its TOF bins as its cell's are.
    """

    n_parts = 2

    def __init__(self, n_frames: int, load: Callable[[int], Parts], n_tof_bins: int, cells: Cells) -> None:
        shape = (n_frames, n_tof_bins, len(cells.of_plane), len(cells.of_view), len(cells.of_bin))
        super().__init__(shape, self.per_bin, n_tof_bins)
        self.cells, self._parts = cells, lru_cache(1)(load)

    @staticmethod
    def of_scatter(
        randoms: Callable[[int], np.ndarray], scatter: Sinograms, profiles: Sinograms, cells: Cells
    ) -> "CoarseTofBackground":
        """From the counts on each line. The scatter's `profiles`, (frame, TOF, *cells.shape), add up to 1 over TOF."""
        n_tof_bins = profiles.shape[1]

        def load(frame: int) -> Parts:
            flat, scattered = randoms(frame), scatter[frame]
            return flat + scattered, cells.sums(flat) / np.float32(n_tof_bins) + cells.sums(scattered) * profiles[frame]

        return CoarseTofBackground(len(scatter), load, n_tof_bins, cells)

    def parts(self, frame: int) -> Parts:
        return self._parts(frame)

    def with_parts(self, n_frames: int, load: Callable[[int], Parts]) -> Background:
        return CoarseTofBackground(n_frames, load, self.n_tof_bins, self.cells)

    def _lines_and_shares(self, frame: int) -> Parts:
        lines, in_cells = self.parts(frame)
        return lines, in_cells / np.maximum(in_cells.sum(axis=0), np.float32(1e-30))

    def per_bin(self, frame: int, views: np.ndarray | slice = slice(None)) -> np.ndarray:
        (lines, shares), cells = self._lines_and_shares(frame), self.cells
        return lines[:, views] * shares[:, :, cells.of_view[views]][..., cells.of_bin][:, cells.of_plane]

    def at(self, frame: int, counted: SparseSinogram) -> np.ndarray:
        (lines, shares), cells = self._lines_and_shares(frame), self.cells
        n_slabs, n_across, n_along = shares.shape[1:]
        of_ray = (cells.of_view[:, None] * n_along + cells.of_bin).ravel().astype(np.int32)
        of_column = ((np.arange(self.n_tof_bins)[:, None] * n_slabs + cells.of_plane) * n_across * n_along).ravel()
        index = np.repeat(of_ray, np.diff(counted.pointers)) + of_column.astype(np.int32)[counted.columns]
        return counted.sample(lines) * shares.ravel()[index]

    def summed_over_tof(self, frame: int) -> np.ndarray:
        return self.parts(frame)[0]

    def mapped(self, function: Callable[[np.ndarray], np.ndarray], planes: np.ndarray | None = None) -> Background:
        cells = self.cells if planes is None else replace(self.cells, of_plane=self.cells.of_plane[planes])
        return CoarseTofBackground(
            len(self), lambda t: (function(self.parts(t)[0]), self.parts(t)[1]), self.n_tof_bins, cells
        )
