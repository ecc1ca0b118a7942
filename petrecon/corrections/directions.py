"""Directions that a file's format does not settle, tested against the counts."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from petrecon.data import Counts, Scan, Sinograms, Volume
from petrecon.data.events import EventTimes
from petrecon.data.sinograms import SparseSinogram
from petrecon.geometry import ImageGrid
from petrecon.projection import Projector

_PIXELS, _ITERATIONS = 48, 12
_SLAB_MM, _VIEWS = 16.0, 12


def tof_sign_evidence(scan: Scan) -> float:
    """How much likelier the busiest frame's TOF bins are as they stand than reversed, in standard deviations.

    All planes are added, and reconstructed without TOF by ML-EM. That image gives each line's shares p of its TOF
    bins, and the evidence is Σ y d / √(Σ y d²), with d = ln p - ln p reversed. A centred cylinder gives about 0.
    """
    layout, t = scan.layout, int(scan.counts.totals.argmax())
    sparse, n_rays = scan.counts.sparse(t), layout.n_views * layout.n_bins
    flat = replace(layout, scanner=replace(layout.scanner, n_rings=1, ring_gap_period=0), segments=((0, 0),))
    counts = np.bincount(
        sparse.columns // layout.n_planes * n_rays + sparse.rays, sparse.values, layout.n_tof_bins * n_rays
    )
    counts = counts.reshape(flat.shape).astype(np.float32)
    factors = np.ones(flat.shape[1:], np.float32) if scan.factors is None else scan.factors.sum(axis=0, keepdims=True)
    background = scan.expected_background.summed_over_tof(t).sum(axis=0) if scan.expected_background else 0.0
    size = 2 * layout.fov_radius_mm / _PIXELS
    projector = Projector(flat, ImageGrid((1, _PIXELS, _PIXELS), (size, size, size)))
    lines = projector.without_tof()
    sensitivity = np.maximum(lines.adjoint(factors), 1e-30)
    image = np.full(sensitivity.shape, counts.sum() / sensitivity.sum(), np.float32)
    for _ in range(_ITERATIONS):
        mean = np.maximum(factors * lines.forward(image) + background, 1e-6)
        image *= lines.adjoint(factors * counts.sum(axis=0) / mean) / sensitivity
    means = factors * projector.forward(image) + background / layout.n_tof_bins
    logs = np.log(np.maximum(means, 0) + 0.02 * means.mean(axis=0) + 1e-9)
    differences = logs - logs[::-1]
    return float(np.vdot(counts, differences) / max(np.sqrt(np.vdot(counts, np.square(differences))), 1e-30))


def with_tof_reversed(scan: Scan) -> Scan:
    """The counts with their TOF bins in the opposite order."""
    layout, old, events = scan.layout, scan.counts, scan.counts.events
    columns = np.arange(layout.n_tof_bins * layout.n_planes).reshape(layout.n_tof_bins, -1)[::-1].ravel()

    def counts(t: int) -> SparseSinogram:
        own = old.sparse(t)
        flat = own.rays.astype(np.int64) * len(columns) + columns[own.columns]
        return SparseSinogram.from_unsorted(flat, own.values, len(own.pointers) - 1, len(columns))

    def bins(t: int, start: int, stop: int) -> np.ndarray:
        assert events
        rays, own = np.divmod(found := events.load(t, start, stop), len(columns))
        return (rays * len(columns) + columns[own]).astype(found.dtype)

    return replace(scan, counts=Counts(old.shape, counts, events and EventTimes(events.before, bins)).cached())


def outline_likeness(scan: Scan, mu_maps: list[Volume]) -> list[float]:
    """For each placed μ-map, the correlation of the lines that it attenuates with those that counted.

    The scan's factors must hold no attenuation. Both are taken in slabs of a few views of the busiest frame.
    """
    layout, t = scan.layout.without_tof(), int(scan.counts.totals.argmax())
    views = np.arange(0, layout.n_views, max(layout.n_views // _VIEWS, 1))
    slab = (layout.plane_z_mm - layout.plane_z_mm.min()) // _SLAB_MM
    in_slab = (slab == np.unique(slab)[:, None]).astype(np.float32)

    def summed(sinogram: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter1d(np.tensordot(in_slab, sinogram, 1), 5, axis=-1).clip(0)

    shape = (layout.n_planes, len(views), layout.n_bins)
    factors = np.ones(shape, np.float32) if scan.factors is None else scan.factors[:, views]
    weights = summed(factors) + 1e-9
    counted = np.sqrt(summed(scan.counts.sparse(t).in_views(views, layout.n_views).dense(shape)) / weights)
    found = []
    for each in mu_maps:
        depth = Projector(layout, each.scanner_grid(scan.to_ras)).forward(each.values, views)
        met = summed(factors * -np.expm1(-2 * depth)) / weights
        found.append(float(np.corrcoef(met.ravel(), counted.ravel())[0, 1]) if met.std() and counted.std() else 0.0)
    return found


def _busiest_frame(scan: Scan) -> np.ndarray:
    return scan.counts.sparse(int(scan.counts.totals.argmax())).dense(scan.layout.shape[-3:])


def follows(scan: Scan, efficiency: np.ndarray) -> bool:
    """Whether the counts rise and fall with these efficiencies from plane to plane and bin to bin, and not against
    them.

    Activity is smooth at that scale, so the second differences of the two are correlated only if they are right.
    """
    counts, agreement = _busiest_frame(scan), 0.0
    for axis in range(3):
        own, factors = np.moveaxis(counts, axis, 0), np.moveaxis(efficiency, axis, 0)
        alive = (factors[:-2] > 0) & (factors[1:-1] > 0) & (factors[2:] > 0)
        pattern = np.diff(np.log(np.where(factors > 0, factors, 1)), 2, axis=0)
        agreement += float((np.diff(own, 2, axis=0) * pattern * alive).sum(dtype=float))
    return agreement >= 0


def slope_sign_evidence(scan: Scan) -> float:
    """How clearly the segments slope as the layout says, in standard deviations.

    Activity that lies t along a line of slope m is seen in the plane at z - m t. So from view to view, a segment's mean
    z falls with m times the mean t, which is the mean radial place in the view at right angles.
    """
    layout, counts = scan.layout, _busiest_frame(scan)
    by_view = counts.sum(axis=0)
    across_mm = by_view @ layout.radial_mm() / by_view.sum(axis=1).clip(1e-30)
    along_mm = np.roll(np.r_[across_mm, -across_mm], -(layout.n_views // 2))[: layout.n_views]
    by_plane, total, variance = counts.sum(axis=2, dtype=float), 0.0, 1e-30
    for segment, rise_mm in enumerate(layout.segment_rise_mm):
        own, z_mm = by_plane[layout.plane_segment == segment], layout.plane_z_mm[layout.plane_segment == segment]
        terms = -rise_mm * np.outer(z_mm - own.sum(axis=1) @ z_mm / max(own.sum(), 1e-30), along_mm)
        total, variance = total + (own * terms).sum(), variance + (own * terms**2).sum()
    return float(total / np.sqrt(variance))


def with_slopes_reversed(scan: Scan) -> Scan:
    """A scan without TOF, with each segment in the place of its opposite."""
    layout, background = scan.layout, scan.background
    order = np.lexsort((layout.plane_ring_sum, -layout.plane_segment))
    return replace(
        scan,
        counts=Counts(scan.counts.shape, lambda t: SparseSinogram.from_dense(scan.counts[t][order])).cached(),
        factors=None if scan.factors is None else scan.factors[order],
        survival=None if scan.survival is None else scan.survival[order],
        background=background and Sinograms(background.shape, lambda t: background[t][order]),
        notes=(*scan.notes, "the counts show that the oblique segments come in the order +1, -1, so they were swapped"),
    )
