"""A sinogram of flat blocks, whose bins are numbered as a ring's, sorted into the bins where its lines really lie."""

import math
from dataclasses import replace

import numpy as np

from petrecon.data import Counts, Scan, Sinograms
from petrecon.data.sinograms import SparseSinogram, ray_major
from petrecon.errors import InputError
from petrecon.geometry import SinogramLayout, crystals
from petrecon.geometry.crystal_table import CrystalTable
from petrecon.geometry.virtual_cylinder import virtual_grid, virtual_layout
from petrecon.projection.binning import as_sinogram, bins_of_lines


def _ends(layout: SinogramLayout) -> tuple[np.ndarray, np.ndarray]:
    """The two crystals of each (ray, plane), flattened."""
    if layout.bin_size_mm or layout.mashing > 1 or layout.span > 1:
        raise InputError("has flat blocks with span, mashing or arc correction, which mix lines; give it without them")
    difference = np.array(layout.segments)[layout.plane_segment, 0]
    rings = (layout.plane_ring_sum - difference) // 2, (layout.plane_ring_sum + difference) // 2
    first, second = (
        np.add.outer(around.ravel(), ring * layout.scanner.n_detectors).astype(np.int32).ravel()
        for around, ring in zip(crystals.detector_pairs(layout), rings)
    )
    return first, second


def on_virtual_cylinder(scan: Scan, table: CrystalTable) -> Scan:
    """`table` lists the crystals round the ring, and then by ring. Counts, factors and backgrounds add up."""
    old, (first, second) = scan.layout, _ends(scan.layout)
    bin_ps = old.tof_bin_ps or 0.0
    layout = virtual_layout(table if old.is_tof else replace(table, tof_fwhm_ps=None), old.n_tof_bins * bin_ps)
    flat = layout.without_tof()
    places = bins_of_lines(flat, table.positions_mm, first, second)

    def added(sinogram: np.ndarray) -> np.ndarray:
        values = ray_major(sinogram.reshape(-1, *old.shape[-3:]).sum(axis=0)).ravel()
        return as_sinogram(np.bincount(places + 1, values, math.prod(flat.shape) + 1)[1:].astype(np.float32), flat)

    def counts(t: int) -> SparseSinogram:
        own = scan.counts.sparse(t)
        tof, plane = np.divmod(own.columns, old.n_planes)
        line = own.rays.astype(np.int64) * old.n_planes + plane
        tof_ps = (old.n_tof_bins / 2 - tof - np.random.default_rng(t).random(len(tof))) * bin_ps
        bins = bins_of_lines(layout, table.positions_mm, first[line], second[line], tof_ps)
        size = layout.table_shape
        return SparseSinogram.from_unsorted(bins[bins >= 0], own.values[bins >= 0], *size)

    ones, background = np.ones(old.shape[-3:], np.float32), scan.background
    return replace(
        scan,
        layout=layout,
        grid=virtual_grid(table, layout),
        counts=Counts((scan.n_frames, *layout.shape), counts).cached(),
        factors=added(ones if scan.factors is None else scan.factors),
        survival=None if scan.survival is None else added(scan.survival) / added(ones).clip(1),
        background=background and Sinograms((len(background), *flat.shape), lambda t: added(background[t])),
        notes=(*scan.notes, "the lines between the flat blocks' crystals are sorted into a virtual cylinder's bins"),
    )
