"""The terms that every criterion has, as blocks of PPXA+ on whitened frames."""

from collections.abc import Sequence

import numpy as np
from numba import prange

from petrecon._filters import mix
from petrecon._jit import kernel
from petrecon.proximal.parallel import Block
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.pilot.whitening import Whitening
from petrecon.reconstruction.solvers import bin_operations
from petrecon.reconstruction.solvers.preconditioner import Spectrum, curvature_bounds


class DataBlock:
    """The Poisson term. Its linear part, the sensitivity image, needs no variable; the rest lives in the data.

    The metric W is scaled so that AᵀWA ⪯ `weight` x the spectrum's data shape in every frame.
    """

    def __init__(self, data: PoissonData, whitening: Whitening, spectrum: Spectrum, weight: float) -> None:
        self.data, self.whitening, self.spectrum, self.weight = data, whitening, spectrum, weight

    def start(self, x: np.ndarray, relaxation: float) -> None:
        whitening = self.whitening
        self.data.sweep(
            bin_operations.set_metric(whitening.typical_line, whitening.typical_factor), x, scales=whitening.scales
        )
        gains = self.weight / curvature_bounds(self.data, whitening, self.spectrum)
        self.data.sweep(
            bin_operations.start_ppxa(gains, whitening.typical_line, relaxation), x, scales=whitening.scales
        )

    def step(self, e: np.ndarray, relaxation: float, rhs: np.ndarray) -> float:
        """Comes first among the blocks on frames: it overwrites `rhs`."""
        self.data.sweep(bin_operations.ppxa_step(relaxation), e, scales=self.whitening.scales, out=rhs)
        _subtract_sensitivity(rhs, self.data.sensitivity, self.whitening.gains)
        return 0.0


@kernel(parallel=True)
def _subtract_sensitivity(rhs: np.ndarray, sensitivity: np.ndarray, gains: np.ndarray) -> None:
    for job in prange(rhs.shape[0] * rhs.shape[1]):
        t, z = job // rhs.shape[1], job % rhs.shape[1]
        target, s = rhs[t, z].ravel(), sensitivity[t % len(sensitivity), z].ravel()
        for i in range(len(s)):
            target[i] = gains[t] * (target[i] - s[i])


class BoxBlock:
    """0 ≤ u ≤ each frame's `upper` on the support, and u = 0 off it."""

    def __init__(self, support: np.ndarray, upper: np.ndarray, weight: float) -> None:
        self.support, self.upper, self.weight = np.ascontiguousarray(support), upper.astype(np.float32), weight

    def start(self, x: np.ndarray, relaxation: float) -> None:
        self.state = np.float32(1 - relaxation) * x

    def step(self, e: np.ndarray, relaxation: float, rhs: np.ndarray) -> float:
        _box_step(e, self.state, self.support, self.upper, np.float32(relaxation), np.float32(self.weight), rhs)
        return 0.0


@kernel(parallel=True)
def _box_step(
    e: np.ndarray,
    state: np.ndarray,
    support: np.ndarray,
    upper: np.ndarray,
    relaxation: float,
    weight: float,
    rhs: np.ndarray,
) -> None:
    for job in prange(e.shape[0] * e.shape[1]):
        t, z = job // e.shape[1], job % e.shape[1]
        image, s, inside, target, top = (
            e[t, z].ravel(),
            state[t, z].ravel(),
            support[z].ravel(),
            rhs[t, z].ravel(),
            upper[t],
        )
        for i in range(len(s)):
            v = s[i] + relaxation * image[i]
            p = min(max(v, np.float32(0)), top) if inside[i] else np.float32(0)
            s[i] = v - relaxation * p
            target[i] += weight * (p - v)


class OnFrames:
    """Blocks that act on frames, for a solver whose variable is the components: frames = basis @ components.

    It comes first among a solver's blocks, and overwrites `rhs`.
    """

    def __init__(self, blocks: Sequence[Block], basis: np.ndarray) -> None:
        self.blocks, self.basis = blocks, basis
        self._buffers: list[np.ndarray] = []

    def start(self, x: np.ndarray, relaxation: float) -> None:
        frames = mix(self.basis, x)
        for block in self.blocks:
            block.start(frames, relaxation)

    def step(self, e: np.ndarray, relaxation: float, rhs: np.ndarray) -> float:
        self._buffers = self._buffers or [np.empty((len(self.basis), *e.shape[1:]), np.float32) for _ in range(2)]
        frames, frame_rhs = mix(self.basis, e, out=self._buffers[0]), self._buffers[1]
        gap = max(block.step(frames, relaxation, frame_rhs) for block in self.blocks)
        mix(self.basis.T, frame_rhs, out=rhs)
        return gap
