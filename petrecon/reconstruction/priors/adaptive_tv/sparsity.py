"""The default prior's wavelet sparsity, as a block of PPXA+."""

import numpy as np

from petrecon.kernels.compiling import in_runs, kernel
from petrecon.proximal import Wavelet


class FirstSparsity:
    """Σᵢ χᵢ |(W c₀)ᵢ| of the first component c₀, for an orthonormal W.

    χ is `weight` at the finest level, falls by `decay` per level, and is 0 on the approximation. `step_size` is η.
    """

    def __init__(self, shape: tuple[int, ...], weight: float, decay: float, step_size: float) -> None:
        self.weight, self.step_size, self.wavelet = weight, step_size, Wavelet(shape)
        subbands, per_level = self.wavelet.subbands, 2 ** (2 + (shape[0] > 1)) - 1
        by_level = np.where(subbands > 0, decay ** ((subbands - 1) // per_level), 0)
        self.by_level = np.broadcast_to(by_level, shape).astype(np.float32).ravel()

    def start(self, x: np.ndarray, relaxation: float) -> None:
        self.state = np.ascontiguousarray(np.float32(1 - relaxation) * self.wavelet.forward(x[0]))

    def step(self, e: np.ndarray, relaxation: float, rhs: np.ndarray) -> float:
        values = np.ascontiguousarray(self.wavelet.forward(e[0]))
        numbers = np.array([relaxation, self.weight / self.step_size, self.step_size], np.float32)
        in_runs(_threshold, values.size, values.size, values.ravel(), self.state.ravel(), self.by_level, *numbers)
        rhs[0] += self.wavelet.adjoint(values)
        return 0.0


@kernel(allocates=False)
def _threshold(
    first: int,
    end: int,
    values: np.ndarray,
    state: np.ndarray,
    by_level: np.ndarray,
    relaxation: float,
    threshold: float,
    step_size: float,
) -> None:
    """From `values` = W e to η (p - v), where p is v, soft-thresholded."""
    values, state, by_level = values[first:end], state[first:], by_level[first:]
    for i in range(len(values)):
        v, limit = state[i] + relaxation * values[i], threshold * by_level[i]
        removed = min(max(v, -limit), limit)
        state[i], values[i] = v - relaxation * (v - removed), -step_size * removed
