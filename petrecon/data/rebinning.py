"""Smaller scans made by adding up planes or frames, which keeps counts Poisson."""

import functools
import operator
from dataclasses import replace

import numpy as np
import scipy

from petrecon.data.scan import Scan
from petrecon.data.sinograms import Counts, Sinograms, SparseSinogram
from petrecon.geometry import Frames, ImageGrid

_OBJECT_RADIUS_SHARE = 0.25  # of the ring's radius


def direct_planes(scan: Scan, tolerance_mm: float, first_ring: int = 0, n_rings: int | None = None) -> Scan:
    """The scan that some of the rings would give if all their lines were direct; its middle is theirs.

    This is single-slice rebinning (Daube-Witherspoon and Muehllehner 1987).

    Only segments whose lines stay within `tolerance_mm` of their plane, across a head, are added up.
    """
    layout, n_rings = scan.layout, n_rings or scan.layout.scanner.n_rings
    if layout.scanner.n_rings == 1:
        return scan
    drift = np.abs(layout.segment_rise_mm) * _OBJECT_RADIUS_SHARE / 2
    used = drift <= max(tolerance_mm, drift.min())
    interleaved = len(np.unique(layout.plane_ring_sum[used[layout.plane_segment]] % 2)) == 2
    direct = replace(
        layout, scanner=replace(layout.scanner, n_rings=n_rings), segments=((-1, 1) if interleaved else (0, 0),)
    )
    target = (layout.plane_ring_sum - 2 * first_ring) // (1 if interleaved else 2)
    target[~used[layout.plane_segment] | (target < 0) | (target >= direct.n_planes)] = -1
    columns = (
        np.where(target < 0, -1, target + direct.n_planes * np.arange(layout.n_tof_bins)[:, None])
        .ravel()
        .astype(np.int32)
    )
    n_rays, n_columns = direct.table_shape

    def added(sinogram: np.ndarray) -> np.ndarray:
        return np.stack(
            [sinogram[..., target == plane, :, :].sum(axis=-3) for plane in range(direct.n_planes)], axis=-3
        )

    def counts(frame: int) -> SparseSinogram:
        found = scan.counts.sparse(frame)
        found = found.where((columns >= 0)[found.columns])
        table = scipy.sparse.csr_array((found.values, columns[found.columns], found.pointers), (n_rays, n_columns))
        table.sum_duplicates()
        return SparseSinogram(table.indptr.astype(np.int64), table.indices.astype(np.int32), table.data)

    nearest = [int(np.argmax(target == plane)) for plane in range(direct.n_planes)]
    background, mu_map, acquisitions = scan.expected_background, scan.mu_map, scan.acquisitions
    if acquisitions:  # the patient is where it was, as seen from the new middle
        shift = np.eye(4)
        shift[2, 3] = ((layout.scanner.n_rings - n_rings) / 2 - first_ring) * layout.scanner.ring_spacing_mm
        acquisitions = replace(acquisitions, poses=shift @ acquisitions.poses @ np.linalg.inv(shift))
        if mu_map and (grid := mu_map.grid):
            mu_map = replace(
                mu_map, grid=replace(grid, offset_mm=(grid.offset_mm[0] + shift[2, 3], *grid.offset_mm[1:]))
            )
    return replace(
        scan,
        mu_map=mu_map,
        acquisitions=acquisitions,
        counts=Counts((scan.n_frames, *direct.shape), counts).cached(),
        layout=direct,
        factors=added(np.ones(layout.shape[-3:], np.float32) if scan.factors is None else scan.factors),
        background=background and background.mapped(added, np.array(nearest)),
        grid=ImageGrid(
            (2 * n_rings - 1, *scan.grid.shape[1:]), (layout.scanner.ring_spacing_mm / 2, *scan.grid.voxel_size_mm[1:])
        ),
        truth=None,
        survival=None,
    )


def summed_counts(scan: Scan, frames: list[int]) -> SparseSinogram:
    """The sum of some frames' counts."""
    layout = scan.layout
    shape = layout.table_shape
    parts = map(scan.counts.sparse, frames)
    total = functools.reduce(
        operator.add,
        (scipy.sparse.csr_array((each.values, each.columns, each.pointers), shape=shape) for each in parts),
    )
    return SparseSinogram(total.indptr.astype(np.int64), total.indices.astype(np.int32), total.data)


def summed_frames(scan: Scan, members: np.ndarray) -> Scan:
    """A scan whose frames are the sums that the rows of `members` mark. Its images are in arbitrary units."""
    chosen, layout = [np.flatnonzero(row).tolist() for row in members], scan.layout
    return Scan(
        counts=Counts((len(chosen), *layout.shape), lambda k: summed_counts(scan, chosen[k])).cached(),
        layout=layout,
        frames=Frames.from_durations(np.ones(len(chosen))),
        factors=scan.factors,
        background=scan.expected_background and scan.expected_background.weighted_sums(members != 0, 0),
    )


def summed_tof_bins(scan: Scan) -> Scan:
    """The scan that the scanner would have made without TOF."""
    layout, background = scan.layout.without_tof(), scan.expected_background
    if not scan.layout.is_tof:
        return scan

    def counts(frame: int) -> SparseSinogram:
        found, shape = scan.counts.sparse(frame), layout.table_shape
        table = scipy.sparse.csr_array((found.values, found.columns % shape[1], found.pointers), shape, copy=True)
        table.sum_duplicates()
        return SparseSinogram(table.indptr.astype(np.int64), table.indices.astype(np.int32), table.data)

    shape = (scan.n_frames, *layout.shape)
    return replace(
        scan,
        layout=layout,
        counts=Counts(shape, counts).cached(),
        background=background and Sinograms(shape, background.summed_over_tof),
    )
