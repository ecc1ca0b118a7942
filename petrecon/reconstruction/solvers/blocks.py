"""The terms that every criterion has, as blocks of PPXA+ on components: the whitened frames are basis @ components."""

import numpy as np
from numba import prange

from petrecon._filters import mix, per_frame
from petrecon._jit import kernel, on_threads, slices_for_threads
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.pilot.whitening import Whitening
from petrecon.reconstruction.solvers import bin_operations
from petrecon.reconstruction.solvers.preconditioner import Spectrum, curvature_bounds

_CHUNK = 1024  # voxels whose components stay in the cache while all frames are worked on


class DataBlock:
    """The Poisson term. Its linear part, the sensitivity image, needs no variable; the rest lives in the data.

    The metric W is scaled so that the term's curvature AᵀWA ⪯ `weight` x the spectrum's data shape.
    """

    def __init__(
        self, data: PoissonData, whitening: Whitening, basis: np.ndarray, spectrum: Spectrum, weight: float
    ) -> None:
        self.data, self.whitening, self.spectrum, self.weight = data, whitening, spectrum, weight
        self._mixing = basis * whitening.scales[:, None]
        # Component k's sensitivity is shares[k] x image k, or x the one image that a still scan has.
        if len(data.sensitivity) == 1:
            self._sensitivity, self._shares = data.sensitivity, self._mixing.sum(axis=0).astype(np.float32)
        else:
            self._sensitivity, self._shares = mix(self._mixing.T, data.sensitivity), np.ones(basis.shape[1], np.float32)

    def start(self, x: np.ndarray, relaxation: float) -> None:
        data, whitening, mixing = self.data, self.whitening, self._mixing
        data.sweep(bin_operations.set_metric(whitening.typical_line, whitening.typical_factor), x, mixing=mixing)
        gains = self.weight / curvature_bounds(data, mixing, whitening.likelihood_weight, self.spectrum)
        data.sweep(bin_operations.start_ppxa(gains, whitening.typical_line, relaxation), x, mixing=mixing)

    def step(self, e: np.ndarray, relaxation: float, rhs: np.ndarray) -> float:
        """Comes first among the blocks: it overwrites `rhs`."""
        self.data.sweep(bin_operations.ppxa_step(relaxation), e, mixing=self._mixing, out=rhs)
        _subtract_sensitivity(rhs, self._sensitivity, self._shares, np.float32(self.whitening.likelihood_weight))
        return 0.0

    def descent_by_frame(self, e: np.ndarray, relaxation: float) -> np.ndarray:
        """(frame, z, y, x): minus the term's gradient in the whitened frames, within the basis' span and outside it."""
        back = self.data.sweep(bin_operations.ppxa_dual(relaxation), e, mixing=self._mixing, by_frame=True)
        back -= self.data.sensitivity
        back *= per_frame(self.whitening.gains)
        return back


@kernel(parallel=True)
def _subtract_sensitivity(rhs: np.ndarray, sensitivity: np.ndarray, shares: np.ndarray, weight: float) -> None:
    for job in prange(rhs.shape[0] * rhs.shape[1]):
        k, z = job // rhs.shape[1], job % rhs.shape[1]
        target, s, share = rhs[k, z].ravel(), sensitivity[k % len(sensitivity), z].ravel(), shares[k]
        for i in range(len(s)):
            target[i] = weight * (target[i] - share * s[i])


class BoxBlock:
    """0 ≤ u ≤ each frame's `upper` on the support, and u = 0 off it. Its `state` is (frame, z, y, x)."""

    def __init__(self, support: np.ndarray, basis: np.ndarray, upper: np.ndarray, weight: float) -> None:
        self.support, self.upper, self.weight = np.ascontiguousarray(support), upper.astype(np.float32), weight
        self.basis = np.ascontiguousarray(basis, np.float32)

    def start(self, x: np.ndarray, relaxation: float) -> None:
        self.state = mix((1 - relaxation) * self.basis, x)

    def step(self, e: np.ndarray, relaxation: float, rhs: np.ndarray) -> float:
        images = [each.reshape(len(each), -1) for each in (e, self.state, rhs)]
        box = self.support.ravel(), self.basis, self.upper, np.float32(relaxation), np.float32(self.weight)
        on_threads(lambda own: _box_step(own.start, own.stop, *images, *box), slices_for_threads(self.support.size))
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
