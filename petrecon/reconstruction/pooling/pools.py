"""A scan whose frames are pools of another's."""

from collections.abc import MutableMapping, Sequence
from dataclasses import replace

import numpy as np

from petrecon.data import Counts, Scan
from petrecon.data.acquisitions import Acquisitions
from petrecon.data.background import Background, Parts
from petrecon.data.rebinning import summed_counts
from petrecon.data.sinograms import SparseSinogram
from petrecon.geometry import Frames
from petrecon.reconstruction.pooling.blocks import Blocks
from petrecon.reconstruction.pooling.choosing import choose_pools

_SPARSE_PARTS = ("pointers", "columns", "values")


class Pools:
    """Sums of Poisson counts are Poisson, so `scan` is a scan like any other, with a frame per pool.

    Acquisitions are added up where they share a pool, a pose and a bed position. `store` keeps the sums.

    Attributes
    ----------
    of_frame : (frame,), the pool of each of the original image frames. It is chosen from the counts unless given.
    frame, summed_into, scales : (acquisition,), of each original one: its image frame, its place in `scan`, its scale.
    counts, background : (acquisition, block), of the original ones.
    """

    def __init__(
        self, scan: Scan, cell_mm: float, store: MutableMapping[str, np.ndarray], given: Sequence[int] | None = None
    ) -> None:
        own, self.blocks = scan.acquisitions or Acquisitions.still(scan.n_frames), Blocks(scan.layout, cell_mm)
        self.frame, self.scales = own.frame, scan.frame_scales
        self.counts = np.array([self.blocks.of_counts(scan.counts.sparse(a)) for a in range(len(own))])
        by_frame = np.add.reduceat(self.counts, np.flatnonzero(np.diff(own.frame, prepend=-1)))
        self.of_frame = choose_pools(by_frame) if given is None else np.array(given)
        kinds = np.column_stack([self.of_frame[own.frame], own.poses.reshape(-1, 16), own.bed_mm])
        self.summed_into = np.r_[0, np.cumsum(np.diff(kinds, axis=0).any(axis=1))]
        self.background = np.zeros_like(self.counts)
        self.scan = self._summed(scan, own, store)

    def _summed(self, scan: Scan, own: Acquisitions, store: MutableMapping[str, np.ndarray]) -> Scan:
        assert scan.frames
        background = scan.expected_background
        members = np.split(np.arange(len(own)), np.flatnonzero(np.diff(self.summed_into)) + 1)
        first, last = ([each[end] for each in members] for end in (0, -1))
        for j, each in enumerate(members):
            total = summed_counts(scan, each.tolist())
            store.update({f"{name}-{j}": getattr(total, name) for name in _SPARSE_PARTS})
            if background:
                summed = self._summed_background(background, each.tolist())
                store.update({f"background-{j}-{i}": part for i, part in enumerate(summed)})
        start_s = scan.frames.start_s
        pooled = replace(
            scan,
            counts=Counts(
                (len(members), *scan.layout.shape),
                lambda j: SparseSinogram(*(store[f"{name}-{j}"] for name in _SPARSE_PARTS)),
            ),
            frames=Frames(start_s[first], start_s[last] - start_s[first] + scan.frames.duration_s[last]),
            background=background
            and background.with_parts(
                len(members), lambda j: tuple(store[f"background-{j}-{i}"] for i in range(background.n_parts))
            ),
            live_fraction=None,
            acquisitions=scan.acquisitions and replace(own.selected(first), frame=self.of_frame[own.frame[first]]),
            truth=None,
        )
        # The live fraction takes the dead time and the gaps between a pool's frames.
        live = np.bincount(self.summed_into, self.scales) / pooled.frame_scales
        return replace(pooled, live_fraction=np.minimum(live, 1))

    def _summed_background(self, background: Background, acquisitions: list[int]) -> Parts:
        """On the way, each one's sums in blocks are kept."""
        total: Parts = ()
        for a in acquisitions:
            parts = background.parts(a)
            total = tuple(map(np.add, total, parts)) if total else parts
            self.background[a] = self.blocks.of_lines(parts[0].sum(axis=0) if parts[0].ndim == 4 else parts[0])
        return total
