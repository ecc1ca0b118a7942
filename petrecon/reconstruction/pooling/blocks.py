"""Sinograms added up in blocks, small enough to keep for every frame."""

import numpy as np

from petrecon.data.sinograms import SparseSinogram
from petrecon.geometry import SinogramLayout

_VIEW_GROUPS = 24


class Blocks:
    """A block is one resolution element wide and high, and holds a few views, all segments and all TOF bins."""

    def __init__(self, layout: SinogramLayout, cell_mm: float) -> None:
        self._of_bin = (np.arange(layout.n_bins) * layout.central_bin_mm // cell_mm).astype(np.int32)
        self._of_view = np.arange(layout.n_views, dtype=np.int32) // -(-layout.n_views // _VIEW_GROUPS)
        of_plane = ((layout.plane_z_mm - layout.plane_z_mm.min()) // cell_mm).astype(np.int32)
        self._in_slab = (of_plane == np.arange(of_plane.max() + 1)[:, None]).astype(np.float32)
        n_across, n_views = self._of_bin[-1] + 1, self._of_view[-1] + 1
        self._of_ray = (self._of_view[:, None] * n_across + self._of_bin).ravel()
        self._of_column = np.tile(of_plane, layout.n_tof_bins) * (n_views * n_across)
        self.size = int(len(self._in_slab) * n_views * n_across)

    def of_counts(self, counts: SparseSinogram) -> np.ndarray:
        """(block,)."""
        blocks = np.repeat(self._of_ray, np.diff(counts.pointers)) + self._of_column[counts.columns]
        return np.bincount(blocks, counts.values, self.size).astype(np.float32)

    def of_lines(self, sinogram: np.ndarray) -> np.ndarray:
        """(plane, view, bin) to (block,)."""
        sums = np.tensordot(self._in_slab, sinogram, 1)
        for axis, block in ((1, self._of_view), (2, self._of_bin)):
            sums = np.add.reduceat(sums, np.flatnonzero(np.diff(block, prepend=-1)), axis)
        return sums.ravel()
