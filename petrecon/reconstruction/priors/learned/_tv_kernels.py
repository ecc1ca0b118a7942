"""One step of PPXA+ on a total variation: differences, the anatomical weighting D, prox and divergence in one pass.

The variable is v = scale x D∇u per component, so that every step size is 1. Work goes row by row along x, and the
three rows of a vector are z, y and x; a single plane has no z.
"""

import numpy as np

from petrecon._jit import kernel, on_threads, thread_count

Array = np.ndarray
_STRIP = 8  # rows; threads take alternate strips, since a strip writes into the first row of the next
_TINY = np.float32(1e-20)


def step(e: Array, state: Array, rhs: Array, relaxation: float, *fields: Array) -> None:
    """`fields` are the last arguments of `_step_in_strips`."""
    firsts, rows = np.arange(0, e.shape[2], _STRIP), (len(e) + 4 + 2 * state.shape[1], e.shape[3])

    def work(own: Array) -> None:
        vector, along, shares, sums = np.split(np.zeros(rows, np.float32), [3, 4, 4 + len(e)])
        scratch = vector, along[0], shares, sums.reshape(2, -1, e.shape[3])
        _step_in_strips(e, state, rhs, own.copy(), scratch, np.float32(relaxation), *fields)

    for parity in (0, 1):
        on_threads(work, np.array_split(firsts[parity::2], thread_count()))


@kernel(allocates=False)
def _step_in_strips(
    e: Array,
    state: Array,
    rhs: Array,
    firsts: Array,
    scratch: tuple,
    relaxation: float,
    scales: Array,
    inverse_spacing: Array,
    normals: Array,
    thresholds: Array,
    widths: Array,
    householder: Array,
) -> None:
    """The step on the strips that start at the rows `firsts`. Each local component has its own threshold and width."""
    n, nz, ny, _ = e.shape
    vector, along, shares, sums = scratch
    for first in firsts:
        for z in range(nz):
            for y in range(first, min(first + _STRIP, ny)):
                for k in range(n):
                    _advance(e, state, k, z, y, relaxation * scales[k], inverse_spacing, normals, vector, along)
                _local_shares(state, z, y, thresholds, widths, householder, shares, sums)
                for k in range(n):
                    _remove(state, k, z, y, relaxation, householder, shares, sums, vector)
                    _diverge(rhs, k, z, y, state.shape[1], scales[k], inverse_spacing, normals, vector, along)


@kernel(inline=True, allocates=False)
def _weigh_by_direction(normals: Array, z: int, y: int, vector: Array, along: Array) -> None:
    """vector ← D vector, with D = Id - ξξᵀ for the edge normals ξ."""
    nx = len(along)
    for x in range(nx):
        along[x] = 0
    for a in range(len(normals)):
        xi, part = normals[a, z, y], vector[a + 3 - len(normals)]
        for x in range(nx):
            along[x] += xi[x] * part[x]
    for a in range(len(normals)):
        xi, part = normals[a, z, y], vector[a + 3 - len(normals)]
        for x in range(nx):
            part[x] -= xi[x] * along[x]


@kernel(inline=True, allocates=False)
def _advance(
    e: Array,
    state: Array,
    k: int,
    z: int,
    y: int,
    gain: float,
    inverse: Array,
    normals: Array,
    vector: Array,
    along: Array,
) -> None:
    """state += gain x D∇e."""
    _, n_axes, nz, ny, nx = state.shape
    here, right = e[k, z, y], e[k, z, y, 1:]
    for axis in range(3 - n_axes, 2):
        there = e[k, min(z + 1, nz - 1), y] if axis == 0 else e[k, z, min(y + 1, ny - 1)]
        difference, scale = vector[axis], gain * inverse[axis]
        for x in range(nx):
            difference[x] = (there[x] - here[x]) * scale
    difference, scale = vector[2], gain * inverse[2]
    for x in range(nx - 1):
        difference[x] = (right[x] - here[x]) * scale
    difference[nx - 1] = 0
    if len(normals):
        _weigh_by_direction(normals, z, y, vector, along)
    for a in range(n_axes):
        v, difference = state[k, a, z, y], vector[a + 3 - n_axes]
        for x in range(nx):
            v[x] += difference[x]


@kernel(inline=True, allocates=False)
def _local_shares(
    state: Array, z: int, y: int, thresholds: Array, widths: Array, householder: Array, shares: Array, sums: Array
) -> None:
    """The share that the prox removes of each t = h (h · v) - v, with h · v and h · (share x t) in `sums`."""
    n, n_axes, _, _, nx = state.shape
    for a in range(n_axes):
        before, after = sums[0, a], sums[1, a]
        for x in range(nx):
            before[x] = after[x] = 0
        for k in range(n):
            h, v = householder[k, z, y], state[k, a, z, y]
            for x in range(nx):
                before[x] += h[x] * v[x]
    for k in range(n):
        h, share, threshold, width = householder[k, z, y], shares[k], thresholds[k, z, y], widths[k, z, y]
        for x in range(nx):
            share[x] = 0
        for a in range(n_axes):
            before, v = sums[0, a], state[k, a, z, y]
            for x in range(nx):
                t = h[x] * before[x] - v[x]
                share[x] += t * t
        for x in range(nx):
            share[x] = threshold[x] / max(np.sqrt(share[x]), width[x] + threshold[x] + _TINY)
        for a in range(n_axes):
            before, after, v = sums[0, a], sums[1, a], state[k, a, z, y]
            for x in range(nx):
                after[x] += h[x] * share[x] * (h[x] * before[x] - v[x])


@kernel(inline=True, allocates=False)
def _remove(
    state: Array,
    k: int,
    z: int,
    y: int,
    relaxation: float,
    householder: Array,
    shares: Array,
    sums: Array,
    vector: Array,
) -> None:
    """vector = v - p, and state = v - λ p."""
    _, n_axes, _, _, nx = state.shape
    for a in range(n_axes):
        v, removed = state[k, a, z, y], vector[a + 3 - n_axes]
        h, share, before, after = householder[k, z, y], shares[k], sums[0, a], sums[1, a]
        for x in range(nx):
            removed[x] = h[x] * after[x] - share[x] * (h[x] * before[x] - v[x])
        for x in range(nx):
            v[x] -= relaxation * (v[x] - removed[x])


@kernel(inline=True, allocates=False)
def _diverge(
    rhs: Array,
    k: int,
    z: int,
    y: int,
    n_axes: int,
    gain: float,
    inverse: Array,
    normals: Array,
    vector: Array,
    along: Array,
) -> None:
    """rhs -= gain x (D∇)ᵀ vector."""
    _, nz, ny, nx = rhs.shape
    if len(normals):
        _weigh_by_direction(normals, z, y, vector, along)
    target = rhs[k, z, y]
    for axis in range(3 - n_axes, 3):
        if (axis == 0 and z == nz - 1) or (axis == 1 and y == ny - 1):
            continue
        flux, scale, n = vector[axis], gain * inverse[axis], nx - 1 if axis == 2 else nx
        for x in range(n):
            target[x] += scale * flux[x]
        neighbour = rhs[k, z + 1, y] if axis == 0 else rhs[k, z, y + 1] if axis == 1 else rhs[k, z, y, 1:]
        for x in range(n):
            neighbour[x] -= scale * flux[x]
