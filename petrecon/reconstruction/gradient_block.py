"""Total variation as one fused block of PPXA+: differences, edge guidance, prox and divergence in a single pass."""

import numpy as np
from numba import prange

from petrecon._jit import kernel
from petrecon.proximal import Gradient

_STRIP = 8  # rows; threads take alternate strips, since a strip writes into the first row of the next


class GradientBlock:
    """Σ over groups g and voxels of weights[g] x huber(‖D ∇u_g‖), where u_g are the components of a group.

    ∇ is forward differences over `spacing` (z, y, x; no z for one plane). D = Id - ξξᵀ spares the part of the
    gradient along `edges` ξ, with |ξ| ≤ 1. huber(t) is t² / (2 width) below the group's `width`, then t - width / 2.
    `groups` lists where each starts, then the end; `steps` is each group's η. Only the first `n_guided` groups use D.
    """

    def __init__(
        self,
        spacing: tuple[float, ...],
        groups: np.ndarray,
        weights: np.ndarray,
        widths: np.ndarray,
        steps: np.ndarray,
        edges: np.ndarray,
        n_guided: int,
    ) -> None:
        self.n_guided = n_guided
        self.spacing, self.groups = spacing, np.asarray(groups, np.int64)
        self.weights, self.widths, self.steps, self.edges = (
            np.asarray(a, np.float32) for a in (weights, widths, steps, edges)
        )

    def _guided_gradient(self, x: np.ndarray, k: int) -> np.ndarray:
        gradient = Gradient(x.shape[1:], self.spacing).forward(x[k])
        return (
            gradient - self.edges * (self.edges * gradient).sum(axis=0) if k < self.groups[self.n_guided] else gradient
        )

    def __call__(self, x: np.ndarray) -> float:
        total = 0.0
        for g, width in enumerate(self.widths):
            size = np.sqrt(
                sum(np.square(self._guided_gradient(x, k)).sum(axis=0) for k in range(*self.groups[g : g + 2]))
            )
            total += (self.weights[g] * np.where(size < width, size**2 / (2 * width or 1), size - width / 2)).sum(
                dtype=float
            )
        return total

    def start(self, x: np.ndarray, relaxation: float) -> None:
        self.state = np.empty((len(x), len(self.spacing), *x.shape[1:]), np.float32)
        for k in range(len(x)):
            self.state[k] = (1 - relaxation) * self._guided_gradient(x, k)

    def step(self, e: np.ndarray, relaxation: float, pull: np.ndarray) -> float:
        inverse = 1 / np.array([1.0, *self.spacing][-3:], np.float32)
        for parity in (0, 1):
            _step(
                e,
                self.state,
                pull,
                parity,
                np.float32(relaxation),
                inverse,
                self.groups,
                self.weights,
                self.widths,
                self.steps,
                self.edges,
                self.n_guided,
            )
        return 0.0


@kernel(parallel=True)
def _step(
    e: np.ndarray,
    state: np.ndarray,
    pull: np.ndarray,
    parity: int,
    relaxation: float,
    inverse: np.ndarray,
    groups: np.ndarray,
    weights: np.ndarray,
    widths: np.ndarray,
    steps: np.ndarray,
    edges: np.ndarray,
    n_guided: int,
) -> None:
    _, nz, ny, nx = e.shape
    for strip in prange((-(-ny // _STRIP) + 1 - parity) // 2):
        first = (2 * strip + parity) * _STRIP
        scratch = np.zeros((5, nx + 1), np.float32)
        for g in range(len(steps)):
            for z in range(nz):
                for y in range(first, min(first + _STRIP, ny)):
                    _row(
                        e,
                        state,
                        pull,
                        groups[g],
                        groups[g + 1],
                        z,
                        y,
                        relaxation,
                        inverse,
                        weights[g, z, y],
                        widths[g],
                        steps[g],
                        edges,
                        g < n_guided,
                        scratch,
                    )


@kernel(allocates=False)
def _row(
    e: np.ndarray,
    state: np.ndarray,
    pull: np.ndarray,
    first: int,
    last: int,
    z: int,
    y: int,
    relaxation: float,
    inverse: np.ndarray,
    weight: np.ndarray,
    width: float,
    eta: float,
    edges: np.ndarray,
    guided: bool,
    scratch: np.ndarray,
) -> None:
    _, nz, ny, nx = e.shape
    n_axes = len(edges)
    share, along = scratch[3], scratch[4]
    above, below = min(z + 1, nz - 1), min(y + 1, ny - 1)
    for x in range(nx):
        share[x] = along[x] = 0
    for k in range(first, last):
        here, right = e[k, z, y], e[k, z, y, 1:]
        for axis in range(3 - n_axes, 2):
            there, difference, scale = e[k, above, y] if axis == 0 else e[k, z, below], scratch[axis], inverse[axis]
            for x in range(nx):
                difference[x] = (there[x] - here[x]) * scale
        difference, scale = scratch[2], inverse[2]
        for x in range(nx - 1):
            difference[x] = (right[x] - here[x]) * scale
        difference[nx - 1] = 0
        if guided:
            _dot_edges(edges, z, y, scratch, along)
        for a in range(n_axes):
            s, difference, xi = state[k, a, z, y], scratch[a + 3 - n_axes], edges[a, z, y]
            for x in range(nx):
                s[x] += relaxation * (difference[x] - xi[x] * along[x])
                share[x] += s[x] * s[x]
    for x in range(nx):  # the share of v that the prox removes
        threshold = weight[x] / eta
        share[x] = threshold / max(np.sqrt(share[x]), width + threshold + np.float32(1e-20))
    for k in range(first, last):
        for a in range(n_axes):
            s, removed = state[k, a, z, y], scratch[a + 3 - n_axes]
            for x in range(nx):
                removed[x] = share[x] * s[x]
                s[x] -= relaxation * (s[x] - removed[x])
        if guided:
            _dot_edges(edges, z, y, scratch, along)
        target = pull[k, z, y]
        for a in range(n_axes):
            axis = a + 3 - n_axes
            flux, xi, scale = scratch[axis], edges[a, z, y], eta * inverse[axis]
            if (axis == 0 and above == z) or (axis == 1 and below == y):
                continue
            n = nx - 1 if axis == 2 else nx
            for x in range(n):
                flux[x] = scale * (flux[x] - xi[x] * along[x])
                target[x] += flux[x]
            neighbour = pull[k, above, y] if axis == 0 else pull[k, z, below] if axis == 1 else pull[k, z, y, 1:]
            for x in range(n):
                neighbour[x] -= flux[x]


@kernel(inline=True, allocates=False)
def _dot_edges(edges: np.ndarray, z: int, y: int, vectors: np.ndarray, out: np.ndarray) -> None:
    for x in range(len(out)):
        out[x] = 0
    for a in range(len(edges)):
        xi, vector = edges[a, z, y], vectors[a + 3 - len(edges)]
        for x in range(len(xi)):
            out[x] += xi[x] * vector[x]
