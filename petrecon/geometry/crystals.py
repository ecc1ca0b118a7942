"""Which crystals are behind each bin."""

import numpy as np

from petrecon.geometry.layout import SinogramLayout
from petrecon.geometry.scanner import Scanner


def detector_pairs(layout: SinogramLayout) -> tuple[np.ndarray, np.ndarray]:
    """The two crystal numbers of every (crystal view, bin). The first is at the start of the line.

    Arc-corrected bins get the nearest pair.
    """
    n = layout.scanner.n_detectors
    view = np.arange(n // 2)[:, None]
    tangential = np.rint(np.arcsin(layout.radial_mm() / layout.scanner.line_radius_mm) * n / np.pi).astype(int)
    return (view + tangential // 2) % n, (view - (tangential + 1) // 2 + n // 2) % n


def view_of_crystal_view(layout: SinogramLayout) -> np.ndarray:
    """The sinogram view into which each crystal view is mashed."""
    n = layout.scanner.n_detectors // 2
    return np.arange(n) * layout.n_views // n


def plane_of_ring_pair(layout: SinogramLayout) -> np.ndarray:
    """The plane of (first ring, second ring), or -1 where the layout has none."""
    n = layout.scanner.n_rings
    lookup = np.full((len(layout.segments) + 1, 2 * n - 1), -1)
    lookup[layout.plane_segment, layout.plane_ring_sum] = np.arange(layout.n_planes)
    segment = np.full(2 * n - 1, -1)
    for index, (low, high) in enumerate(layout.segments):
        segment[low + n - 1 : high + n] = index
    first, second = np.ogrid[:n, :n]
    return lookup[segment[second - first + n - 1], first + second]


def detector_xy_mm(scanner: Scanner) -> np.ndarray:
    """(x, y) of each crystal of a ring."""
    angle = 2 * np.pi * np.arange(scanner.n_detectors) / scanner.n_detectors + np.radians(scanner.view_offset_deg)
    return scanner.line_radius_mm * np.stack([np.sin(angle), -np.cos(angle)], axis=1)


def ring_z_mm(scanner: Scanner) -> np.ndarray:
    return (np.arange(scanner.n_rings) - (scanner.n_rings - 1) / 2) * scanner.ring_spacing_mm


def real_crystals(scanner: Scanner, *, arc_corrected: bool = False) -> np.ndarray:
    """(ring, crystal): False for the virtual crystals that stand for gaps. Arc correction fills those of a ring."""
    real = np.ones((scanner.n_rings, scanner.n_detectors), bool)
    if scanner.gap_period and not arc_corrected:
        real[:, :: scanner.gap_period] = False
    if scanner.ring_gap_period:
        real[scanner.ring_gap_period - 1 :: scanner.ring_gap_period] = False
    return real


def pair_sums(
    layout: SinogramLayout,
    crystal_values: np.ndarray,
    *,
    by_ring_pair: np.ndarray | None = None,
    by_view: np.ndarray | None = None,
) -> np.ndarray:
    """(plane, view, bin): the sum, over each bin's crystal pairs, of the product of their two values.

    Each pair may have a further factor `by_ring_pair`, (ring, ring), and one `by_view`, (crystal view, bin).
    """
    first, second = detector_pairs(layout)
    planes = plane_of_ring_pair(layout)
    view_starts = np.minimum(np.searchsorted(view_of_crystal_view(layout), np.arange(layout.n_views)), len(first) - 1)
    values = np.asarray(crystal_values, np.float32)
    sums = np.empty((layout.n_planes, layout.n_views, layout.n_bins), np.float32)
    for plane in range(layout.n_planes):
        rings1, rings2 = np.nonzero(planes == plane)
        weighted = values[rings1].T if by_ring_pair is None else values[rings1].T * by_ring_pair[rings1, rings2]
        products = (weighted @ values[rings2])[first, second]
        sums[plane] = np.add.reduceat(products if by_view is None else products * by_view, view_starts, axis=0)
    return sums


def pair_counts(layout: SinogramLayout, *, gaps: bool = True) -> np.ndarray:
    """(plane, view, bin): how many real crystal pairs each bin sums."""
    real = real_crystals(layout.scanner, arc_corrected=bool(layout.bin_size_mm))
    return pair_sums(layout, real if gaps else np.ones_like(real))


def fan_sums(layout: SinogramLayout, sinogram: np.ndarray, crystal_values: np.ndarray) -> np.ndarray:
    """(ring, crystal): the sum over each crystal's pairs of the bin's value times the other crystal's value.

    It is the gradient of ⟨sinogram, pair_sums⟩.
    """
    first, second = detector_pairs(layout)
    planes, views, n = plane_of_ring_pair(layout), view_of_crystal_view(layout), layout.scanner.n_detectors
    values, sums, pairs = (
        np.asarray(crystal_values, np.float32),
        np.zeros(np.shape(crystal_values)),
        (first * n + second).ravel(),
    )
    for plane in range(layout.n_planes):
        rings1, rings2 = np.nonzero(planes == plane)
        table = np.bincount(pairs, sinogram[plane][views].ravel(), n * n).reshape(n, n).astype(np.float32)
        sums[rings1] += values[rings2] @ table.T
        sums[rings2] += values[rings1] @ table
    return sums
