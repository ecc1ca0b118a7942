"""The bins of a virtual cylinder in which lines between crystals fall, and sums over those lines.

A bin is numbered ray x columns + column, as in `SparseSinogram`, and -1 stands for none.
"""

import math
from typing import NamedTuple

import numpy as np

from petrecon.geometry import SinogramLayout
from petrecon.geometry.crystal_table import CrystalTable, ModulePairs
from petrecon.geometry.scanner import MM_PER_PS
from petrecon.kernels.compiling import in_runs, kernel, on_threads, thread_count

_PARTNERS = 2000  # that stand for all in a crystal's fan
_COST = 64  # of a line, in values that are only copied


class _Cylinder(NamedTuple):
    radius_mm: float
    first_view_rad: float
    n_views: int
    bin_mm: float
    n_bins: int
    spacing_mm: float
    planes: np.ndarray  # by ring difference + rings - 1, and ring sum
    n_planes: int
    tof_bin_mm: float
    n_tof_bins: int


class _Crystals(NamedTuple):
    """`faces` are normals x √-scaled areas, so that two facing crystals across the cylinder have an étendue of 1."""

    positions: np.ndarray
    faces: np.ndarray
    weights: np.ndarray
    has_etendue: bool
    max_cosine: float  # of the angle between two crystals, seen from the axis
    max_axial_mm: float
    modules: np.ndarray
    elements: np.ndarray
    groups: np.ndarray
    values: np.ndarray


def _cylinder(layout: SinogramLayout) -> _Cylinder:
    """A line takes the plane of its segment that is nearest its ring sum."""
    n = layout.scanner.n_rings
    planes = np.full((2 * n - 1, 2 * n + 1), -1)
    for index, (low, high) in enumerate(layout.segments):
        own = np.flatnonzero(layout.plane_segment == index)
        for shift in (0, 2, 1):
            planes[low + n - 1 : high + n, layout.plane_ring_sum[own] + shift] = own
    return _Cylinder(
        float(layout.scanner.line_radius_mm),
        float(layout.view_angles_rad[0]),
        layout.n_views,
        float(layout.central_bin_mm),
        layout.n_bins,
        float(layout.scanner.ring_spacing_mm),
        np.ascontiguousarray(planes[:, 1:-1]),
        layout.n_planes,
        (layout.tof_bin_ps or math.inf) * MM_PER_PS,
        layout.n_tof_bins,
    )


def _crystals(table: CrystalTable, layout: SinogramLayout, singles: np.ndarray | None) -> _Crystals:
    """For trues; or with `singles`, for randoms, which know nothing of solid angles."""
    none = np.zeros(len(table), np.int64)
    pairs = table.module_pairs or ModulePairs(none, none, np.zeros((1, 1), np.int64), np.ones((1, 1, 1), np.float32))
    areas = table.size_mm.prod(axis=1, keepdims=True)
    return _Crystals(
        table.centred_mm,
        table.directions * areas / areas.mean() * 2 * layout.scanner.line_radius_mm,
        np.ascontiguousarray(table.weights if singles is None else singles, float),
        singles is None and not pairs.holds_geometry,
        math.cos(math.radians(table.min_angle_deg)) + 1e-9,
        float(table.max_axial_mm) + 1e-6,
        pairs.modules,
        pairs.elements,
        pairs.groups,
        pairs.values if singles is None else (pairs.values > 0).astype(np.float32),
    )


@kernel(inline=True, allocates=False)
def _across(cylinder: _Cylinder, ax: float, ay: float, bx: float, by: float) -> tuple:
    """The ray of a line from a to b, and three lengths along the ray's own direction, (-sin φ, cos φ): from the ray's
    middle to a, from a to b, and from wall to wall of the cylinder."""
    length = math.sqrt((bx - ax) ** 2 + (by - ay) ** 2)
    if length < 1e-6:
        return -1, 0.0, 1.0, 1.0
    turns = (math.atan2(ax - bx, by - ay) - cylinder.first_view_rad) / math.pi
    half_turns, view = divmod(math.floor(turns * cylinder.n_views + 0.5), cylinder.n_views)
    length = -length if half_turns % 2 else length
    dx, dy = (bx - ax) / length, (by - ay) / length
    radial = ax * dy - ay * dx
    place = math.floor(radial / cylinder.bin_mm + 0.5) + cylinder.n_bins // 2
    if not 0 <= place < cylinder.n_bins:
        return -1, 0.0, 1.0, 1.0
    chord = 2 * math.sqrt(max(cylinder.radius_mm**2 - radial**2, 0.0))
    return view * cylinder.n_bins + place, ax * dx + ay * dy, length, chord


@kernel(inline=True, allocates=False)
def _plane(cylinder: _Cylinder, az: float, bz: float, start: float, length: float, chord: float) -> int:
    slope, last = (bz - az) / length, len(cylinder.planes) // 2
    difference = math.floor(slope * chord / cylinder.spacing_mm + 0.5) + last
    ring_sum = math.floor(2 * (az - slope * start) / cylinder.spacing_mm + 0.5) + last
    if not (0 <= difference <= 2 * last and 0 <= ring_sum <= 2 * last):
        return -1
    return cylinder.planes[difference, ring_sum]


@kernel(inline=True, allocates=False)
def _are_opposed(crystals: _Crystals, i: int, j: int) -> bool:
    p = crystals.positions
    norms = (p[i, 0] ** 2 + p[i, 1] ** 2) * (p[j, 0] ** 2 + p[j, 1] ** 2)
    return p[i, 0] * p[j, 0] + p[i, 1] * p[j, 1] <= crystals.max_cosine * math.sqrt(norms)


@kernel(inline=True, allocates=False)
def _weight(crystals: _Crystals, i: int, j: int) -> float:
    """ε₁ ε₂ times the étendue, a₁ cos θ₁ a₂ cos θ₂ / d², to which the trues from a line's activity are proportional."""
    p, f = crystals.positions, crystals.faces
    x, y, z = p[j, 0] - p[i, 0], p[j, 1] - p[i, 1], p[j, 2] - p[i, 2]
    first, second = -(f[i, 0] * x + f[i, 1] * y + f[i, 2] * z), f[j, 0] * x + f[j, 1] * y + f[j, 2] * z
    if abs(z) > crystals.max_axial_mm or first <= 0 or second <= 0:
        return 0.0
    weight = crystals.weights[i] * crystals.weights[j]
    if len(crystals.groups) > 1:
        a, b = max(i, j), min(i, j)
        group = crystals.groups[crystals.modules[a], crystals.modules[b]]
        weight *= crystals.values[group, crystals.elements[a], crystals.elements[b]]
    return weight * first * second / (x * x + y * y + z * z) ** 2 if crystals.has_etendue else weight


@kernel(allocates=False)
def _bins(
    begin: int,
    end: int,
    cylinder: _Cylinder,
    p: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    offsets: np.ndarray,
    out: np.ndarray,
) -> None:
    for k in range(begin, end):
        i, j, tof = first[k], second[k], 0
        ray, start, length, chord = _across(cylinder, p[i, 0], p[i, 1], p[j, 0], p[j, 1])
        plane = _plane(cylinder, p[i, 2], p[j, 2], start, length, chord)
        if cylinder.n_tof_bins > 1:  # measured from the middle of the pair, but binned from that of the chord
            stretch = math.sqrt(1 + ((p[j, 2] - p[i, 2]) / length) ** 2)
            place = (start + length / 2) * stretch + (offsets[k] if length > 0 else -offsets[k])
            tof = math.floor(cylinder.n_tof_bins / 2 - place / cylinder.tof_bin_mm)
        is_in = ray >= 0 and plane >= 0 and 0 <= tof < cylinder.n_tof_bins
        out[k] = (ray * cylinder.n_tof_bins + tof) * cylinder.n_planes + plane if is_in else -1


def bins_of_lines(
    layout: SinogramLayout,
    points_mm: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    tof_ps: np.ndarray | None = None,
) -> np.ndarray:
    """For lines between `points_mm[first]` and `points_mm[second]`. `tof_ps` is t₁ - t₂: positive nearer the second."""
    out = np.empty(len(first), np.int64)
    offsets = np.zeros(len(first)) if tof_ps is None else np.multiply(tof_ps, MM_PER_PS, dtype=float)
    ends = (np.ascontiguousarray(each, np.int32) for each in (first, second))
    in_runs(_bins, len(out), _COST * len(out), _cylinder(layout), np.ascontiguousarray(points_mm), *ends, offsets, out)
    return out


@kernel(allocates=False)
def _sum_pairs(
    thread: int,
    n_threads: int,
    cylinder: _Cylinder,
    crystals: _Crystals,
    order: np.ndarray,
    starts: np.ndarray,
    sums: np.ndarray,
    waiting: np.ndarray,
    draws: np.ndarray,
    drawn: np.ndarray,
) -> None:
    """Crystals `order[starts[c] : starts[c + 1]]` lie in one column along z, so two columns share a ray.

    `draws` has rows (bin, a value below its sum), sorted, and `waiting` points to each bin's next row. A row's pair is
    the one that takes the running sum past its value.
    """
    p = crystals.positions
    for c in range(len(starts) - 1):
        for d in range(c):
            i, j = order[starts[c]], order[starts[d]]
            ray, start, length, chord = _across(cylinder, p[i, 0], p[i, 1], p[j, 0], p[j, 1])
            if ray < 0 or ray % n_threads != thread or not _are_opposed(crystals, i, j):
                continue
            for m in range(starts[c], starts[c + 1]):
                for n in range(starts[d], starts[d + 1]):
                    i, j = order[m], order[n]
                    plane = _plane(cylinder, p[i, 2], p[j, 2], start, length, chord)
                    if plane < 0:
                        continue
                    own = ray * cylinder.n_planes + plane
                    sums[own] += _weight(crystals, i, j)
                    while len(draws) and draws[waiting[own], 0] == own and draws[waiting[own], 1] < sums[own]:
                        drawn[waiting[own], 0], drawn[waiting[own], 1] = i, j
                        waiting[own] += 1


def _summed(table: CrystalTable, layout: SinogramLayout, singles: np.ndarray | None, draws: np.ndarray) -> tuple:
    columns = np.unique(np.round(table.positions_mm[:, :2], 2) + 0.0, axis=0, return_inverse=True)[1].ravel()
    order, starts = np.lexsort((table.positions_mm[:, 2], columns)), np.r_[0, np.cumsum(np.bincount(columns))]
    sums, drawn = np.zeros(math.prod(layout.shape[-3:]), np.float32), np.zeros((len(draws), 2), np.int32)
    waiting = np.searchsorted(draws[:, 0], np.arange(len(sums) if len(draws) else 0))
    shared = _cylinder(layout), _crystals(table, layout, singles), order, starts, sums, waiting, draws, drawn
    n_threads = thread_count()
    on_threads(lambda thread: _sum_pairs(thread, n_threads, *shared), range(n_threads))
    return sums, drawn


def as_sinogram(by_bin: np.ndarray, layout: SinogramLayout) -> np.ndarray:
    """(plane, view, bin) from values in the order of the bins' numbers, without a copy."""
    return by_bin.reshape(layout.n_views, layout.n_bins, layout.n_planes).transpose(2, 0, 1)


def pair_sums(table: CrystalTable, layout: SinogramLayout, singles: np.ndarray | None = None) -> np.ndarray:
    """(plane, view, bin): each bin's sum over its pairs of efficiency x étendue, or else of their two `singles`."""
    return as_sinogram(_summed(table, layout, singles, np.zeros((0, 2)))[0], layout)


def drawn_pairs(table: CrystalTable, layout: SinogramLayout, bins: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(event, 2): for events in these bins, without TOF, one of the bin's pairs each, as likely as it is to count."""
    shares = _summed(table, layout, None, np.zeros((0, 2)))[0][bins] * rng.uniform(0, 0.999, len(bins))
    order, pairs = np.lexsort((shares, bins)), np.empty((len(bins), 2), np.int32)
    draws = np.vstack([np.column_stack([bins[order], shares[order]]), [np.inf, 0]])
    pairs[order] = _summed(table, layout, None, draws)[1][:-1]
    return pairs


@kernel(allocates=False)
def _sum_fans(
    begin: int, end: int, cylinder: _Cylinder, crystals: _Crystals, values: np.ndarray, step: int, out: np.ndarray
) -> None:
    p = crystals.positions
    for i in range(begin, end):
        for j in range(i * 7 % step, len(p), step):
            ray, start, length, chord = _across(cylinder, p[i, 0], p[i, 1], p[j, 0], p[j, 1])
            plane = _plane(cylinder, p[i, 2], p[j, 2], start, length, chord)
            if ray >= 0 and plane >= 0 and _are_opposed(crystals, i, j):
                out[i] += step * _weight(crystals, i, j) * values[plane, ray // cylinder.n_bins, ray % cylinder.n_bins]


def fan_sums(
    table: CrystalTable, layout: SinogramLayout, sinogram: np.ndarray, singles: np.ndarray | None = None
) -> np.ndarray:
    """(crystal,): the sum over each crystal's pairs of their weight, as in `pair_sums`, times their bin's value.

    In a large scanner, partners at even steps stand for all. The step is a prime, so that it follows no block.
    """
    least = len(table) // _PARTNERS
    step = next(n for n in range(max(least, 11), 999) if all(n % k for k in range(2, n))) if least > 5 else 1
    out = np.zeros(len(table))
    shared = _cylinder(layout), _crystals(table, layout, singles), sinogram, step, out
    in_runs(_sum_fans, len(table), len(table) ** 2, *shared)
    return out
