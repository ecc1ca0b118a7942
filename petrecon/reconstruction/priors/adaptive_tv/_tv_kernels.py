"""One step of PPXA+ on a total variation: differences, the anatomical weighting D, prox and divergence in one pass.

The variable is v = scale x D∇u per component, so that every step size is 1. Images are flat, and are worked on in
chunks that stay in the cache. Along each axis a voxel's neighbour lies `strides` further on, where `has_next` is 1.
"""

from typing import NamedTuple

import numpy as np

from petrecon.kernels.compiling import kernel, on_threads, thread_count

Array = np.ndarray
_CHUNK = 512  # voxels
_LEAST_RUN = 2**13  # voxels that are worth a thread
_TINY = np.float32(1e-20)


class Fields(NamedTuple):
    """Those of `LocalTv`, with the voxels along one last axis."""

    scales: Array
    strides: Array
    inverse_spacing: Array
    has_next: Array
    normals: Array
    thresholds: Array
    householder: Array
    linear_term: Array


def step(e: Array, state: Array, rhs: Array, relaxation: float, fields: Fields) -> None:
    """A run of voxels writes into the start of the next, so the threads take the even runs and then the odd ones."""
    n, n_axes, n_voxels = state.shape
    n_runs = max(min(2 * thread_count(), n_voxels // max(fields.strides.max(), _LEAST_RUN)), 1)
    ends = (np.arange(n_runs + 1) * n_voxels // n_runs).tolist()

    def work(run: int) -> None:
        vector, before, after, shares, along = (np.empty((m, _CHUNK), np.float32) for m in (n_axes,) * 3 + (n, 1))
        scratch = vector, before, after, shares, along[0]
        _step(ends[run], ends[run + 1], e, state, rhs, np.float32(relaxation), *scratch, *fields)

    for parity in range(min(n_runs, 2)):
        on_threads(work, range(parity, n_runs, 2))


@kernel(allocates=False)
def _step(
    first: int,
    end: int,
    e: Array,
    state: Array,
    rhs: Array,
    relaxation: float,
    vector: Array,
    before: Array,
    after: Array,
    shares: Array,
    along: Array,
    scales: Array,
    strides: Array,
    inverse_spacing: Array,
    has_next: Array,
    normals: Array,
    thresholds: Array,
    householder: Array,
    linear_term: Array,
) -> None:
    n_components, n_axes, _ = state.shape
    for at in range(first, end, _CHUNK):
        n = min(_CHUNK, end - at)
        # v = state + λ scale D∇e, and `before` = h · v.
        for a in range(n_axes):
            dot, other_dot = before[a], after[a]
            for i in range(n):
                dot[i] = other_dot[i] = 0
        for k in range(n_components):
            here, h = e[k, at:], householder[k, at:]
            for a in range(n_axes):
                there, kept, difference = here[strides[a] :], has_next[a, at:], vector[a]
                gain, n_within = relaxation * scales[k] * inverse_spacing[a], min(n, len(there))
                for i in range(n_within):
                    difference[i] = (there[i] - here[i]) * gain * np.float32(kept[i])
                for i in range(n_within, n):
                    difference[i] = 0
            _weigh_by_direction(normals, at, n, vector, along)
            for a in range(n_axes):
                v, difference, dot = state[k, a, at:], vector[a], before[a]
                for i in range(n):
                    v[i] += difference[i]
                    dot[i] += h[i] * v[i]
        # The share that the prox removes of each t = h (h · v) - v, and `after` = h · (share x t).
        for k in range(n_components):
            h, share, threshold = householder[k, at:], shares[k], thresholds[k, at:]
            for i in range(n):
                share[i] = 0
            for a in range(n_axes):
                dot, v = before[a], state[k, a, at:]
                for i in range(n):
                    share[i] += (h[i] * dot[i] - v[i]) * (h[i] * dot[i] - v[i])
            for i in range(n):
                share[i] = threshold[i] / max(np.sqrt(share[i]), threshold[i] + _TINY)
            for a in range(n_axes):
                dot, other_dot, v = before[a], after[a], state[k, a, at:]
                for i in range(n):
                    other_dot[i] += h[i] * share[i] * (h[i] * dot[i] - v[i])
        # vector = v - p; state = v - λ p; and rhs += b - scale (D∇)ᵀ vector.
        for k in range(n_components):
            h, share, target, linear = householder[k, at:], shares[k], rhs[k, at:], linear_term[k, at:]
            for a in range(n_axes):
                dot, other_dot, v, removed = before[a], after[a], state[k, a, at:], vector[a]
                for i in range(n):
                    removed[i] = h[i] * other_dot[i] - share[i] * (h[i] * dot[i] - v[i])
                for i in range(n):
                    v[i] -= relaxation * (v[i] - removed[i])
            _weigh_by_direction(normals, at, n, vector, along)
            for i in range(n):
                target[i] += linear[i]
            for a in range(n_axes):
                flux, kept, neighbour = vector[a], has_next[a, at:], target[strides[a] :]
                gain = scales[k] * inverse_spacing[a]
                for i in range(n):
                    flux[i] *= gain * np.float32(kept[i])
                    target[i] += flux[i]
                for i in range(min(n, len(neighbour))):
                    neighbour[i] -= flux[i]


@kernel(inline=True, allocates=False)
def _weigh_by_direction(normals: Array, at: int, n: int, vector: Array, along: Array) -> None:
    """vector ← D vector, with D = Id - ξξᵀ for the edge normals ξ, if there are any."""
    for i in range(n if len(normals) else 0):
        along[i] = 0
    for a in range(len(normals)):
        xi, part = normals[a, at:], vector[a]
        for i in range(n):
            along[i] += xi[i] * part[i]
    for a in range(len(normals)):
        xi, part = normals[a, at:], vector[a]
        for i in range(n):
            part[i] -= xi[i] * along[i]
