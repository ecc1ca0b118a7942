"""Joseph's projector on a cylinder: each transaxial ray is traced once for all planes and a group of frames.

The image is packed as (y, x, z, frame) with a border of zeros, so a pixel is one contiguous *row*. Along a ray,
linear interpolation in z makes every segment's weights piecewise linear in the distance travelled. The ray's rows
are therefore summed, exactly, into a few *nodes* at the kinks, and each segment is then a short sum of shifted
nodes. With TOF, each bin is a weighted sum of those shifted nodes: the timing kernel is taken as linear between nodes,
which lie close enough for that. Where kinks are denser than steps, every step is its own node.

The packed images may be temporal components. The counted bins of each frame then take their own mix of the sums.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from petrecon.kernels.compiling import kernel, on_threads, thread_count
from petrecon.kernels.simd import lane_sum, load, prefetch, splat, store

Array = np.ndarray
LANES = 8
WIDE = 32
_CACHE_LINE, _STEPS_AHEAD = 16, 6  # in values; and by how far a walk asks for its rows early
_TILE = 12  # neighbouring views are traced together, bin by bin, while their pixels are in cache
_ONE = 2.0**32  # positions across a ray are fixed-point numbers


class Plan(NamedTuple):
    """The geometry, as the kernels want it. Axial positions are in packed planes, the rest in mm."""

    angles: Array
    radial: Array  # (bin, ray across the bin)
    ring_radius: float
    clip_radius: float
    n_pixels: Array  # y, x
    first_pixel: Array
    pixel_size: Array
    nz: int
    reach_z: int  # planes by which any line leaves the height of its middle
    z_fraction: float  # of a plane, by which sinogram planes lie above packed planes
    rise: Array  # per segment, in planes
    rise_mm: Array
    first_z: Array  # per segment, the range of packed planes that it needs
    last_z: Array
    column_row: Array  # per column, TOF bin x segments + segment
    column_z: Array
    kinks: Array  # in fractions of the chord, from its middle
    tof_centres: Array
    tof_table: Array  # the TOF kernel from 0 outwards; empty without TOF
    tof_samples_per_mm: float


class Bins(NamedTuple):
    """Which bins of which frames are wanted: those that `pointers[frame, ray]` and `columns` list, or all columns.

    The `group` packed images are the frames; or, if `mixing` has rows, frame t is Σₖ mixing[t, k] imageₖ.
    """

    pointers: Array
    columns: Array
    mixing: Array
    group: int


class _Ray(NamedTuple):
    """Scratch arrays that describe the ray in hand."""

    node_at: Array  # fraction of the chord
    node_step: Array  # the first step at or after each node
    across: Array  # fixed-point position of each ray across the bin, at step 0
    tap_offset: Array
    tap_weight: Array


@kernel(inline=True, allocates=False)
def _trace(plan: Plan, view: int, bin_: int, row: int, ray: _Ray) -> Any:
    """Lay out steps and nodes. Returns the node count, the walk through the image, and lengths along the line."""
    cos, sin = math.cos(plan.angles[view]), math.sin(plan.angles[view])
    n_rays = plan.radial.shape[1]
    s = (plan.radial[bin_, 0] + plan.radial[bin_, n_rays - 1]) / 2
    chord = 2 * math.sqrt(plan.ring_radius**2 - s * s)
    reach = math.sqrt(max(min(plan.clip_radius, plan.ring_radius) ** 2 - s * s, 0.0))
    # The line is s * normal + u * direction. It steps along axis a and interpolates along axis b.
    a = 0 if abs(cos) * plan.pixel_size[1] >= abs(sin) * plan.pixel_size[0] else 1
    b = 1 - a
    normal_a, normal_b, along_a, along_b = (sin, cos, cos, -sin) if a == 0 else (cos, sin, -sin, cos)
    du = plan.pixel_size[a] / along_a
    u0 = (plan.first_pixel[a] - s * normal_a) / along_a
    low = max(0.0, min((-reach - u0) / du, (reach - u0) / du))
    high = min(plan.n_pixels[a] - 1.0, max((-reach - u0) / du, (reach - u0) / du))
    slope = du * along_b / plan.pixel_size[b]
    # Keep the steps at which any ray touches the image; the border is wide enough for the others.
    centre = (s * normal_b + u0 * along_b - plan.first_pixel[b]) / plan.pixel_size[b]
    per_mm = (normal_b - normal_a * along_b / along_a) / plan.pixel_size[b]
    spread = 1 + abs(per_mm) * max(plan.radial[bin_, -1] - s, s - plan.radial[bin_, 0])
    if abs(slope) > 1e-9:
        enter, leave = (-spread - centre) / slope, (plan.n_pixels[b] - 1 + spread - centre) / slope
        low, high = max(low, min(enter, leave)), min(high, max(enter, leave))
    elif not -spread < centre < plan.n_pixels[b] - 1 + spread:
        high = -1.0
    first, last = int(math.ceil(low)), int(math.floor(high))
    n_steps = last - first + 1 if reach > 0 else 0
    border = plan.n_pixels[2]
    stride_y = (plan.n_pixels[1] + 2 * border) * row
    stride_a, stride_b = (stride_y, row) if a == 0 else (row, stride_y)
    if du < 0:
        first, du, slope, stride_a, sign = last, -du, -slope, -stride_a, -1
    else:
        sign = 1
    for r in range(n_rays):
        position = centre + sign * first * slope + (plan.radial[bin_, r] - s) * per_mm + border
        ray.across[r] = int(position * _ONE)
    start, step = (u0 + sign * first * du) / chord, du / chord
    walk = ((first + border) * abs(stride_a), stride_a, stride_b, int(slope * _ONE))
    return _place_nodes(plan, ray, n_steps, start, step), walk, start, step, chord


@kernel(inline=True, allocates=False)
def _count_below(ascending: Array, value: float) -> int:
    low, high = 0, len(ascending)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if ascending[middle] < value else (low, middle)
    return low


@kernel(inline=True, allocates=False)
def _place_nodes(plan: Plan, ray: _Ray, n_steps: int, start: float, step: float) -> int:
    if n_steps <= 0:
        return 0
    end = start + (n_steps - 1) * step
    low, high = _count_below(plan.kinks, start + 1e-7), _count_below(plan.kinks, end - 1e-7)
    if high - low + 2 >= n_steps:
        n_nodes = n_steps
        for k in range(n_steps):
            ray.node_at[k], ray.node_step[k] = start + k * step, k
    else:
        n_nodes = high - low + 2
        ray.node_at[0], ray.node_step[0] = start, 0
        for k in range(high - low):
            ray.node_at[k + 1] = plan.kinks[low + k]
            ray.node_step[k + 1] = int(math.ceil((plan.kinks[low + k] - start) / step))
        ray.node_at[n_nodes - 1], ray.node_step[n_nodes - 1] = end, n_steps
    ray.node_at[n_nodes], ray.node_step[n_nodes] = ray.node_at[n_nodes - 1] + step, n_steps
    return n_nodes


@kernel(inline=True, allocates=False)
def _fetch_ahead(image: Array, index: int, lanes: int, stride_b: int) -> None:
    """A walk is bound by the wait for memory, and its rows lie too far apart for the processor to foresee them."""
    for line in range(index, index + lanes, _CACHE_LINE):
        prefetch(image, line)
        prefetch(image, line + stride_b)


def _row_kernels(lanes: int) -> tuple[Any, Any]:
    """The walks along a ray, for `lanes` values of each row."""
    is_wide = lanes >= WIDE

    def gather(image: Array, nodes: Array, at: int, pitch: int, lane: int, ray: _Ray, traced: Any) -> None:
        n_nodes, (origin, stride_a, stride_b, slope), start, step, _ = traced
        ahead = _STEPS_AHEAD * stride_a + (_STEPS_AHEAD * slope + 2**31 >> 32) * stride_b
        carried = splat(0, lanes)
        for k in range(n_nodes):
            first, width = ray.node_step[k], ray.node_at[k + 1] - ray.node_at[k]
            total, moment = splat(0, lanes), splat(0, lanes)
            for across in ray.across:
                position, pixel = across + first * slope, origin + first * stride_a + lane
                tau, tau_step = np.float32((start + first * step - ray.node_at[k]) / width), np.float32(step / width)
                for _ in range(ray.node_step[k + 1] - first):
                    index = pixel + (position >> 32) * stride_b
                    if is_wide:
                        _fetch_ahead(image, index + ahead, np.int64(lanes), stride_b)
                    near = load(image, index, lanes)
                    fraction = splat(np.float32(position & 0xFFFFFFFF) * np.float32(1 / _ONE), lanes)
                    value = near + fraction * (load(image, index + stride_b, lanes) - near)
                    total, moment = total + value, moment + splat(tau, lanes) * value
                    position, pixel, tau = position + slope, pixel + stride_a, tau + tau_step
            store(nodes, at + k * pitch + lane, carried + total - moment)
            carried = moment

    def scatter(image: Array, nodes: Array, at: int, pitch: int, lane: int, ray: _Ray, traced: Any) -> None:
        n_nodes, (origin, stride_a, stride_b, slope), start, step, _ = traced
        ahead = _STEPS_AHEAD * stride_a + (_STEPS_AHEAD * slope + 2**31 >> 32) * stride_b
        for k in range(n_nodes):
            first, width = ray.node_step[k], ray.node_at[k + 1] - ray.node_at[k]
            node = load(nodes, at + k * pitch + lane, lanes)
            change = load(nodes, at + min(k + 1, n_nodes - 1) * pitch + lane, lanes) - node
            for across in ray.across:
                position, pixel = across + first * slope, origin + first * stride_a + lane
                tau, tau_step = np.float32((start + first * step - ray.node_at[k]) / width), np.float32(step / width)
                for _ in range(ray.node_step[k + 1] - first):
                    index = pixel + (position >> 32) * stride_b
                    if is_wide:
                        _fetch_ahead(image, index + ahead, np.int64(lanes), stride_b)
                    value = node + splat(tau, lanes) * change
                    far = splat(np.float32(position & 0xFFFFFFFF) * np.float32(1 / _ONE), lanes) * value
                    store(image, index, load(image, index, lanes) + (value - far))
                    store(image, index + stride_b, load(image, index + stride_b, lanes) + far)
                    position, pixel, tau = position + slope, pixel + stride_a, tau + tau_step

    # Not cached on their own: the cache cannot tell closures apart. Their callers hold them.
    return tuple(kernel(inline=True, cache=False, allocates=False)(each) for each in (gather, scatter))  # type: ignore[return-value]


_gather128, _scatter128 = _row_kernels(128)
_gather32, _scatter32 = _row_kernels(32)
_gather8, _scatter8 = _row_kernels(8)


def row_length(n_values: int) -> int:
    """With zeros up to whole vectors. One walk of 32 lanes is quicker than two of 8."""
    return n_values + -n_values % (LANES if n_values % WIDE <= LANES else WIDE)


def _walk_in_pieces(by_128: Any, by_32: Any, by_8: Any) -> Any:
    """A walk for whole rows, made of the widest walks that fit."""

    def walk(image: Array, nodes: Array, at: int, pitch: int, row: int, ray: _Ray, traced: Any) -> None:
        for lane in range(0, row - 127, 128):
            by_128(image, nodes, at, pitch, lane, ray, traced)
        for lane in range(row - row % 128, row - 31, 32):
            by_32(image, nodes, at, pitch, lane, ray, traced)
        for lane in range(row - row % 32, row, 8):
            by_8(image, nodes, at, pitch, lane, ray, traced)

    return kernel(inline=True, cache=False, allocates=False)(walk)


_gather = _walk_in_pieces(_gather128, _gather32, _gather8)
_scatter = _walk_in_pieces(_scatter128, _scatter32, _scatter8)


@kernel(inline=True, allocates=False)
def _add_taps(plan: Plan, ray: _Ray, n: int, node: int, segment: int, weight: float, base: int, per_plane: int) -> int:
    """Append the one or two shifts by which a node and a segment are related."""
    shift = plan.z_fraction + ray.node_at[node] * plan.rise[segment] + 1e-6
    whole = int(math.floor(shift))
    fraction = shift - whole - 1e-6
    ray.tap_offset[n], ray.tap_weight[n] = base + whole * per_plane, weight * (1 - fraction)
    ray.tap_offset[n + 1], ray.tap_weight[n + 1] = base + (whole + 1) * per_plane, weight * fraction
    return n + (2 if fraction > 1e-6 else 1)


@kernel(inline=True, allocates=False)
def _tof_weight(plan: Plan, distance_mm: float, tof_bin: int) -> float:
    sample = abs(distance_mm - plan.tof_centres[tof_bin]) * plan.tof_samples_per_mm
    if sample >= len(plan.tof_table) - 1:
        return 0.0
    whole = int(sample)
    return plan.tof_table[whole] + (sample - whole) * (plan.tof_table[whole + 1] - plan.tof_table[whole])


@kernel(inline=True, allocates=False)
def _taps_of_tof_bin(plan: Plan, ray: _Ray, n_nodes: int, tof_bin: int, length_mm: float, pitch: int) -> int:
    """Set a tap for each node that the bin's timing kernel reaches, and return their number."""
    centre_mm, reach_mm = plan.tof_centres[tof_bin], len(plan.tof_table) / plan.tof_samples_per_mm
    first = _count_below(ray.node_at[:n_nodes], (centre_mm - reach_mm) / length_mm)
    n = _count_below(ray.node_at[:n_nodes], (centre_mm + reach_mm) / length_mm) - first
    for i in range(n):
        ray.tap_offset[i] = (first + i) * pitch
        ray.tap_weight[i] = _tof_weight(plan, ray.node_at[first + i] * length_mm, tof_bin)
    return n


@kernel(inline=True, allocates=False)
def _taps_of_node(plan: Plan, ray: _Ray, distance_mm: float, base: int, per_tof_bin: int) -> int:
    """The same for each TOF bin that reaches a node."""
    reach_mm, ascending = len(plan.tof_table) / plan.tof_samples_per_mm, plan.tof_centres[::-1]
    first = len(ascending) - _count_below(ascending, distance_mm + reach_mm)
    n = len(ascending) - _count_below(ascending, distance_mm - reach_mm) - first
    for i in range(n):
        ray.tap_offset[i], ray.tap_weight[i] = (
            base + (first + i) * per_tof_bin,
            _tof_weight(plan, distance_mm, first + i),
        )
    return n


@kernel(inline=True, allocates=False)
def _combine(target: Array, at: int, source: Array, length: int, ray: _Ray, n_taps: int) -> None:
    """target[at + i] = sum of weight * source[offset + i]. May write a vector's width past `length`."""
    i = 0
    while length - i > WIDE:
        low, high = splat(0, WIDE), splat(0, WIDE)
        for tap in range(n_taps):
            weight, offset = splat(ray.tap_weight[tap], WIDE), ray.tap_offset[tap] + i
            low, high = low + weight * load(source, offset, WIDE), high + weight * load(source, offset + WIDE, WIDE)
        store(target, at + i, low)
        store(target, at + i + WIDE, high)
        i += 2 * WIDE
    if i < length:
        low = splat(0, WIDE)
        for tap in range(n_taps):
            low = low + splat(ray.tap_weight[tap], WIDE) * load(source, ray.tap_offset[tap] + i, WIDE)
        store(target, at + i, low)


@kernel(inline=True, allocates=False)
def _mix_into_bins(sums: Array, column_at: Array, columns: Array, weights: Array, group: int, out: Array) -> None:
    """out[i] += Σₖ weights[k] x component k's sum at columns[i]. The weights are padded with zeros to whole vectors."""
    if group <= 4:
        four = load(weights, 0, 4)
        for i in range(len(out)):
            out[i] += lane_sum(four * load(sums, column_at[np.uint32(columns[i])], 4))
        return
    for k in range(0, len(weights), LANES):
        weight = load(weights, k, LANES)
        for i in range(len(out)):
            out[i] += lane_sum(weight * load(sums, column_at[np.uint32(columns[i])] + k, LANES))


@kernel(inline=True, allocates=False)
def _mix_from_bins(sums: Array, column_at: Array, columns: Array, weights: Array, group: int, values: Array) -> None:
    """The transpose of `_mix_into_bins`. No vector may overlap the next column's: a load would wait for the store."""
    for k in range(0, group, 4 if group >= 4 else 1):
        weight, target, single = load(weights, k, 4), sums[k:], weights[k]
        if group >= 4:
            for i in range(len(values)):
                at = column_at[np.uint32(columns[i])]
                store(target, at, load(target, at, 4) + splat(values[i], 4) * weight)
        else:
            for i in range(len(values)):
                target[np.uint64(column_at[np.uint32(columns[i])])] += single * values[i]


def _scratch(plan: Plan, bins: Bins, row: int) -> tuple:
    """Nodes, segment sums and, with TOF, rows between the two, each between zeros as wide as the largest shift."""
    max_nodes = int(plan.n_pixels[:2].max()) + 2
    n_rows = len(plan.tof_centres) * len(plan.rise)
    margin = -(-plan.reach_z * bins.group // 16) * 16
    pitch = row + margin + WIDE
    n_taps = 2 * max(max_nodes, n_rows) + 2
    ray = _Ray(
        np.empty(max_nodes),
        np.empty(max_nodes, np.int64),
        np.empty(plan.radial.shape[1], np.int64),
        np.empty(n_taps, np.int64),
        np.empty(n_taps, np.float32),
    )
    nodes = np.zeros(margin + (max_nodes + 1) * pitch, np.float32)
    sums = np.zeros(margin + (n_rows + 1) * pitch, np.float32)
    column_at = margin + plan.column_row * pitch + plan.column_z * bins.group
    shifted = np.zeros(margin + (max(max_nodes, len(plan.rise)) + 1) * pitch if len(plan.tof_table) else 0, np.float32)
    return *ray, nodes, shifted, sums, column_at, margin, pitch, np.empty(len(plan.rise))


@kernel(allocates=False)
def _forward(
    image: Array,
    row: int,
    views: Array,
    share: Array,
    scratch: Any,
    pointers: Array,
    columns: Array,
    mixing: Array,
    group: int,
    out: Array,
    *fields: Any,
) -> None:
    plan, ray = Plan(*fields), _Ray(*scratch[:5])
    n_bins, n_segments, is_tof = len(plan.radial), len(plan.rise), len(plan.tof_table) > 0
    nodes, shifted, sums, column_at, margin, pitch, _ = scratch[5:]
    for tile in range(0, len(share), _TILE):
        for i_ray in range(min(_TILE, len(share) - tile) * n_bins):
            bin_, i_view = divmod(i_ray, min(_TILE, len(share) - tile))
            v = share[tile + i_view]
            r = v * n_bins + bin_
            if not _has_entries(pointers, r):
                continue
            traced = _trace(plan, views[v], bin_, row, ray)
            n_nodes, _, _, step, chord = traced
            if n_nodes == 0:
                continue
            _fetch_entries(pointers, r, columns, out)
            _gather(image, nodes, margin, pitch, row, ray, traced)
            for segment in range(n_segments):
                length_mm = math.sqrt(chord**2 + plan.rise_mm[segment] ** 2)
                weight, first = step * length_mm / len(ray.across), plan.first_z[segment] * group
                n_values, n_taps = (plan.last_z[segment] + 1) * group - first, np.int64(0)
                for k in range(n_nodes):
                    n_taps = _add_taps(plan, ray, n_taps, k, segment, weight, margin + k * pitch + first, group)
                    if is_tof:  # each node is shifted once, for all the TOF bins that it reaches
                        _combine(shifted, k * pitch, nodes, n_values, ray, n_taps)
                        n_taps = np.int64(0)
                for tof_bin in range(len(plan.tof_centres)):
                    if is_tof:
                        n_taps = _taps_of_tof_bin(plan, ray, n_nodes, tof_bin, length_mm, pitch)
                    at = margin + (tof_bin * n_segments + segment) * pitch + first
                    _combine(sums, at, shifted if is_tof else nodes, n_values, ray, n_taps)
            for frame in range(len(pointers)):
                begin, end = pointers[frame, r], pointers[frame, r + 1]
                target, source = out[begin:end], sums[frame:]
                if len(mixing):
                    _mix_into_bins(sums, column_at, columns[begin:end], mixing[frame], group, target)
                elif len(columns):
                    wanted = columns[begin:end]
                    for i in range(len(target)):
                        target[i] += source[np.uint64(column_at[np.uint32(wanted[i])])]
                else:
                    for i in range(len(target)):
                        target[i] = source[np.uint64(column_at[i])]


@kernel(allocates=False)
def _back(
    image: Array,
    row: int,
    views: Array,
    share: Array,
    scratch: Any,
    pointers: Array,
    columns: Array,
    mixing: Array,
    group: int,
    values: Array,
    *fields: Any,
) -> None:
    plan, ray = Plan(*fields), _Ray(*scratch[:5])
    n_bins, n_segments, is_tof = len(plan.radial), len(plan.rise), len(plan.tof_table) > 0
    _clear(image)
    nodes, shifted, sums, column_at, margin, pitch, length = scratch[5:]
    for tile in range(0, len(share), _TILE):
        for i_ray in range(min(_TILE, len(share) - tile) * n_bins):
            bin_, i_view = divmod(i_ray, min(_TILE, len(share) - tile))
            v = share[tile + i_view]
            r = v * n_bins + bin_
            if not _has_entries(pointers, r):
                continue
            traced = _trace(plan, views[v], bin_, row, ray)
            n_nodes, _, _, step, chord = traced
            if n_nodes == 0:
                continue
            if len(columns):
                _clear(sums)
            for frame in range(len(pointers)):
                begin, end = pointers[frame, r], pointers[frame, r + 1]
                source, target = values[begin:end], sums[frame:]
                if len(mixing):
                    _mix_from_bins(sums, column_at, columns[begin:end], mixing[frame], group, source)
                elif len(columns):
                    wanted = columns[begin:end]
                    for i in range(len(source)):
                        target[np.uint64(column_at[np.uint32(wanted[i])])] = source[i]
                else:
                    for i in range(len(source)):
                        target[np.uint64(column_at[i])] = source[i]
            for segment in range(n_segments):
                length[segment] = math.sqrt(chord**2 + plan.rise_mm[segment] ** 2)
            for k in range(n_nodes):
                for segment in range(n_segments if is_tof else 0):
                    first = plan.first_z[segment] * group
                    at, n_values = margin + segment * pitch + first, (plan.last_z[segment] + 1) * group - first
                    n_taps = _taps_of_node(plan, ray, ray.node_at[k] * length[segment], at, n_segments * pitch)
                    _combine(shifted, at, sums, n_values, ray, n_taps)
                n_taps = np.int64(0)
                for segment in range(n_segments):
                    weight = step * length[segment] / len(ray.across)
                    n_taps = _add_taps(plan, ray, n_taps, k, segment, weight, margin + segment * pitch, -group)
                _combine(nodes, margin + k * pitch, shifted if is_tof else sums, row, ray, n_taps)
            if i_view + 1 < len(share) - tile:
                _fetch_entries(pointers, share[tile + (i_view + 1) % _TILE] * n_bins + bin_, columns, values)
            _scatter(image, nodes, margin, pitch, row, ray, traced)


@kernel(inline=True, allocates=False)
def _clear(values: Array) -> None:
    for i in range(len(values)):
        values[i] = 0


@kernel(inline=True, allocates=False)
def _has_entries(pointers: Array, ray: int) -> bool:
    for frame in range(len(pointers) - 1, -1, -1):  # noqa: SIM110
        if pointers[frame, ray + 1] > pointers[frame, ray]:
            return True
    return False


@kernel(inline=True, allocates=False)
def _fetch_entries(pointers: Array, ray: int, columns: Array, values: Array) -> None:
    """They arrive during the walk."""
    for frame in range(len(pointers) if len(columns) else 0):
        for i in range(pointers[frame, ray], pointers[frame, ray + 1], _CACHE_LINE):
            prefetch(values, i)
        for i in range(pointers[frame, ray], pointers[frame, ray + 1], 4 * _CACHE_LINE // columns.itemsize):
            prefetch(columns, i)


def forward(plan: Plan, packed: Array, views: Array, bins: Bins, out: Array) -> None:
    """Add the listed bins of the packed image to `out`, or fill it with all bins."""

    def work(share: Array) -> None:
        _forward(
            packed.ravel(), packed.shape[2], views, share, _scratch(plan, bins, packed.shape[2]), *bins, out, *plan
        )

    on_threads(work, np.array_split(np.argsort(views), thread_count()))


def back(plan: Plan, copies: Array, views: Array, bins: Bins, values: Array) -> None:
    """The adjoint of `forward`. Each thread fills its own copy of the packed image, from a run of the views."""
    shares, row = np.array_split(np.argsort(views), len(copies)), copies.shape[3]

    def work(i: int) -> None:
        _back(copies[i].ravel(), row, views, shares[i], _scratch(plan, bins, row), *bins, values, *plan)

    on_threads(work, range(len(copies)))


@kernel(allocates=False)
def pack(first: int, end: int, image: Array, scales: Array, packed: Array, border: int) -> None:
    """Copy (frame, z, y, x), times each frame's scale, into the middle of (y, x, row), with zeros all around.

    Like `unpack`, it does the lines from `first` to `end` of its result.
    """
    group, nz, ny, nx = image.shape
    for y in range(first - border, end - border):
        target = packed[y + border]
        for x in range(len(target)):
            _clear(target[x])
        target = target[border:]
        for z in range(nz if 0 <= y < ny else 0):
            for frame in range(group):
                line, lane, scale = image[frame, z, y], np.uint64(z * group + frame), scales[frame]
                for x in range(nx):
                    target[x, lane] = scale * line[x]


@kernel(allocates=False)
def unpack(first: int, end: int, copies: Array, image: Array, border: int) -> None:
    """The adjoint of `pack`, summed over the copies."""
    group, nz, _, nx = image.shape
    for y in range(first, end):
        for copy in range(1, len(copies)):
            for x in range(border, border + nx):
                total, other = copies[0, y + border, x], copies[copy, y + border, x]
                for i in range(len(total)):
                    total[i] += other[i]
        source = copies[0, y + border, border:]
        for z in range(nz):
            for frame in range(group):
                line, lane = image[frame, z, y], np.uint64(z * group + frame)
                for x in range(nx):
                    line[x] = source[x, lane]


@kernel(allocates=False)
def _list_taps(view: int, scratch: Any, tables: Any, *fields: Any) -> int:
    """What `_gather` adds into each node of a view's rays, as lists of pixels and weights. Returns their length."""
    plan, ray, n = Plan(*fields), _Ray(*scratch[:5]), 0
    node_at, starts, pixels, weights = tables
    for bin_ in range(len(plan.radial)):
        n_nodes, (origin, stride_a, stride_b, slope), start, step, chord = _trace(plan, view, bin_, 1, ray)
        for k in range(node_at.shape[1]):
            starts[bin_, k], node_at[bin_, k] = n, ray.node_at[k] if k < n_nodes else 0
            for piece in range(max(k - 1, 0), k + 1 if k < n_nodes else 0):
                for i in range(ray.node_step[piece], ray.node_step[piece + 1]):
                    tau = (start + i * step - ray.node_at[piece]) / (ray.node_at[piece + 1] - ray.node_at[piece])
                    weight = (1 - tau if piece == k else tau) * step / len(ray.across)
                    for across in ray.across[: len(ray.across) * (abs(weight) > 1e-12)]:
                        position = across + i * slope
                        pixel, fraction = (
                            origin + i * stride_a + (position >> 32) * stride_b,
                            (position & 0xFFFFFFFF) / _ONE,
                        )
                        pixels[n], weights[n] = pixel, weight * (1 - fraction)
                        pixels[n + 1], weights[n + 1] = pixel + stride_b, weight * fraction
                        n += 2
    return n


def taps_of_view(plan: Plan, view: int) -> tuple[Array, Array, Array, Array]:
    """The transaxial part of the projector as a sparse matrix, from the pixels with their border to (bin, node).

    Returns each node's place, as a fraction of the chord, and where its taps start, both (bin, node); and the taps'
    pixels and weights.
    """
    (n_bins, n_rays), n_steps = plan.radial.shape, int(plan.n_pixels[:2].max())
    shape, most = (n_bins, min(n_steps, len(plan.kinks) + 2)), 4 * n_bins * n_rays * n_steps
    tables = (
        np.empty(shape, np.float32),
        np.empty(shape, np.int32),
        np.empty(most, np.int32),
        np.empty(most, np.float32),
    )
    none = np.zeros((0, 0))
    n = _list_taps(view, _scratch(plan, Bins(none, none, none, 1), LANES), tables, *plan)
    return tables[0], tables[1], tables[2][:n], tables[3][:n]
