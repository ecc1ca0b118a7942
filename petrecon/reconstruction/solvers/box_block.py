"""The box constraint as a block of PPXA+ on components: the whitened frames are basis @ components."""

import numpy as np

from petrecon.kernels.compiling import in_runs, kernel
from petrecon.kernels.filters import mix

_CHUNK = 1024  # voxels whose components stay in the cache while all frames are worked on


class BoxBlock:
    """0 ≤ u ≤ each frame's `upper` on the support, and u = 0 off it. Its `state` is (frame, z, y, x).

    `multiplier` estimates the constraint's Lagrange multiplier. Its array becomes the state.
    """

    def __init__(
        self, support: np.ndarray, basis: np.ndarray, upper: np.ndarray, weight: float, multiplier: np.ndarray
    ) -> None:
        self.support, self.upper, self.weight = np.ascontiguousarray(support), upper.astype(np.float32), weight
        self.basis = np.ascontiguousarray(basis, np.float32)
        self.state = multiplier
        self.state /= np.float32(-weight)

    def start(self, x: np.ndarray, relaxation: float) -> None:
        mix((1 - relaxation) * self.basis, x, out=self.state, adds=True)

    def step(self, e: np.ndarray, relaxation: float, rhs: np.ndarray) -> float:
        images = [each.reshape(len(each), -1) for each in (e, self.state, rhs)]
        box = self.support.ravel(), self.basis, self.upper, np.float32(relaxation), np.float32(self.weight)
        in_runs(_box_step, self.support.size, self.state.size, *images, *box)
        return 0.0


@kernel()
def _box_step(
    start: int,
    stop: int,
    e: np.ndarray,
    state: np.ndarray,
    rhs: np.ndarray,
    support: np.ndarray,
    basis: np.ndarray,
    upper: np.ndarray,
    relaxation: float,
    weight: float,
) -> None:
    """Each frame is mixed from the components, projected on the box and mixed back, a few voxels at a time."""
    pushed = np.empty(_CHUNK, np.float32)
    for first in range(start, stop, _CHUNK):
        inside = support[first : min(first + _CHUNK, stop)]
        for t in range(len(basis)):
            v, top = state[t, first:], upper[t]
            for k in range(basis.shape[1]):
                image, gain = e[k, first:], relaxation * basis[t, k]
                for i in range(len(inside) if gain else 0):
                    v[i] += gain * image[i]
            for i in range(len(inside)):
                p = min(max(v[i], np.float32(0)), top) if inside[i] else np.float32(0)
                pushed[i] = p - v[i]
                v[i] -= relaxation * p
            for k in range(basis.shape[1]):
                target, gain = rhs[k, first:], weight * basis[t, k]
                for i in range(len(inside) if gain else 0):
                    target[i] += gain * pushed[i]
