"""The default prior: total variation and wavelet ℓ1 on the components of a learned time basis.

All numbers are in whitened units, with gradients per resolution cell, so they hold for any scanner and count level.
They were set on simulations with other noise draws than the benchmark's. docs/method.md explains the choices.
"""

import math

import numpy as np

from petrecon._filters import gaussian_blur
from petrecon.geometry import ImageGrid
from petrecon.proximal import L1, Gradient, Term, Wavelet
from petrecon.proximal.parallel import TermBlock
from petrecon.reconstruction.likelihood.poisson import per_frame
from petrecon.reconstruction.pilot.time_basis import TimeBasis
from petrecon.reconstruction.pilot.whitening import Whitening
from petrecon.reconstruction.priors.learned.local_tv import LocalTv, SharedTv
from petrecon.reconstruction.solvers.circulant import Prior

_FIRST, _SIGNAL = 0.21, 0.6  # weights of TV on the first local component, and on the other signal components
_REST = 1.4  # above what noise can pull, so it is not lowered with the strength
_WAVELET, _WAVELET_DECAY = 0.05, 0.45  # on the first component; the decay is per level
_HUBER, _HUBER_PER_AMPLITUDE = 10.0, (0.25, 0.55)  # the width, and its limits: a faint scan's sharp edges exceed it too
_FAINT_AMPLITUDE, _FAINT_POWER = 11.5, 0.85  # below it, the first component's weights rise
_LEVEL_POWER = -0.4  # where activity is low, so are its gradients
# A resolution model of the usual width, in cells, also damps the noise that pulls on TV. Without one they rise.
_USUAL_BLUR, _GAIN_WITHOUT_BLUR = 0.45, 1.8
_ADAPT_AT = (20, 32, 44)
_EMPTY_LEVEL = 0.02  # in empty space the iterates still ring then, and to keep those edges would grow spikes
_COMMON_GRADIENT = 0.3  # in Huber widths: weaker edges do not turn the local basis
_REFUND = 0.95  # of the weight, on the strongest edges
_FIRST_EDGE, _SIGNAL_EDGE = 8.0, 5.0  # the gradients at which half of that is given
# Smoothing, in cells: of the image before its edges are measured, of their sizes and curves, and before their normals.
_BEFORE_SIZES, _OF_SIZES, _OF_CURVES, _BEFORE_NORMALS = 0.3, 0.4, 0.5, 0.5
_SPOT_RELIEF, _SPOT_RADIUS = 0.8, 1.4  # of the weight, and in cells
_ANATOMY_SPARES = 0.93  # of the gradient across a strong anatomical edge
_ANATOMY_GAIN = 1.8  # with edges spared, the signal components bear more weight


class _OnFirst(TermBlock):
    """A term on the first component only."""

    def start(self, x: np.ndarray, relaxation: float) -> None:
        super().start(x[0], relaxation)

    def step(self, e: np.ndarray, relaxation: float, pull: np.ndarray) -> float:
        return super().step(e[0], relaxation, pull[0])


class LearnedPrior(Prior):
    """Each signal component has its own TV; the rest share one, so that it does not matter how noise turned them.

    Early in the run it learns from the edges that have appeared: which curve changes across each, and which way.
    `anatomy`, on the grid, spares the gradient across its own edges.
    """

    def __init__(
        self, basis: TimeBasis, whitening: Whitening, grid: ImageGrid, strength: float, anatomy: np.ndarray | None
    ) -> None:
        n, rank, amplitudes = len(basis.amplitudes), basis.rank, np.maximum(basis.amplitudes, 0.1)
        self._grid, self._cell_mm, self._spots = grid, whitening.cell_mm, basis.spots
        spacing = tuple(size / whitening.cell_mm for size in grid.voxel_size_mm[grid.shape[0] == 1 :])
        unblurred = _GAIN_WITHOUT_BLUR ** (1 - (whitening.blur_cells / _USUAL_BLUR) ** 2)
        faint = max(_FAINT_AMPLITUDE / max(amplitudes[0], 1.0), 1.0) ** _FAINT_POWER
        self._signal = np.array([_FIRST * faint, *[_SIGNAL] * (rank - 1)])
        self._signal *= strength * unblurred * (1 if anatomy is None else _ANATOMY_GAIN)
        self._level = np.maximum(whitening.level, np.float32(0.1)) ** np.float32(_LEVEL_POWER)
        self._occupied = whitening.level > _EMPTY_LEVEL
        self._huber = float(np.clip(_HUBER, *np.multiply(_HUBER_PER_AMPLITUDE, max(amplitudes[0], 1.0))))

        # η is best near the weight over the gradients that a component has; a weak one may be a steep spot.
        steps = np.minimum(0.14 * self._signal / amplitudes[:rank], 0.02)
        steps[0] = min(0.7 * self._signal[0] / amplitudes[0], 0.04 * faint)
        edges = None if anatomy is None else self._edges(anatomy, spacing, whitening.inside)
        self._tv = LocalTv(spacing, steps, edges, self._tv_weights(), self._huber)

        wavelet, wavelet_step = Wavelet(grid.shape), min(0.3 / amplitudes[0], 0.1)
        level = (wavelet.subbands - 1) // (2 ** len(spacing) - 1)
        by_level = np.where(wavelet.subbands > 0, _WAVELET_DECAY**level, 0)
        self._sparsity = L1((strength * _WAVELET * faint * by_level).astype(np.float32))
        blocks: list = [self._tv, _OnFirst(Term(self._sparsity, wavelet, weight=float(wavelet_step)))]

        self._rest = []
        if rank < n:  # the noise in a group's gradient grows with the root of its size
            self._rest = [_REST * max(strength, 1) * (2 + math.sqrt(n - rank)) / 3]
            step = min(0.7 * self._rest[0] / amplitudes[rank], 0.5)
            blocks.append(SharedTv(rank, n, spacing, step, self._rest[0] * self._level))
            steps = np.r_[steps, np.full(n - rank, step)]
        super().__init__(basis.vectors, blocks, steps, wavelet_step * (np.arange(n) == 0), _ADAPT_AT[-1])

    def _tv_weights(self) -> np.ndarray:
        """Per signal component and voxel. A rare curve is barely above the noise, so its own spot is spared."""
        weights = per_frame(self._signal) * self._level
        for voxel, shares in self._spots:
            axes = zip(self._grid.shape, voxel, self._grid.voxel_size_mm)
            squared = sum(mm**2 for mm in np.ix_(*((np.arange(n) - at) * size for n, at, size in axes)))
            near = np.exp(-np.square(squared / (_SPOT_RADIUS * self._cell_mm) ** 2))
            for weight, share in zip(weights, shares):
                weight *= 1 - _SPOT_RELIEF * share / max(shares) * near
        return weights

    def _blur(self, values: np.ndarray, cells: float) -> np.ndarray:
        return gaussian_blur(values, cells * self._cell_mm, self._grid.voxel_size_mm)

    def _edges(self, anatomy: np.ndarray, spacing: tuple[float, ...], inside: np.ndarray) -> np.ndarray:
        """Directional TV (Ehrhardt and Betcke 2016). Gradients below the object's usual one count as noise."""
        gradient = Gradient(anatomy.shape, spacing).forward(self._blur(anatomy, 0.1))
        squared = np.square(gradient).sum(axis=0)
        noise = max(0.25 * float(np.median(squared[inside])), 1e-3 * float(squared[inside].mean()), 1e-30)
        return gradient * np.sqrt(_ANATOMY_SPARES / (squared + noise))

    def _local_curves(self, gradients: np.ndarray) -> np.ndarray:
        """Around each voxel, the mix of components that changes most: power iteration from the first component."""
        curves = np.zeros_like(gradients[:, 0])
        curves[0] = 1
        for _ in range(3):
            change = np.einsum("k...,ka...->a...", curves, gradients)
            curves = self._blur(np.einsum("a...,ka...->k...", change, gradients), _OF_CURVES)
            curves[0] = np.maximum(curves[0], 0) + np.float32((_COMMON_GRADIENT * self._huber) ** 2)
            curves /= np.sqrt(np.einsum("k...,k...->...", curves, curves))
        return curves

    def adapt(self, iteration: int, components: np.ndarray) -> None:
        tv, signal = self._tv, components[self._tv.part]
        if iteration not in _ADAPT_AT or len(signal) == 1:
            return
        gradients = tv.gradients(self._blur(signal, _BEFORE_SIZES), guided=False)
        gradients *= self._occupied
        # The first component's own edges are left alone: restoring them would turn tissue into flat patches.
        others = np.einsum("ka...,ka...->...", gradients[1:], gradients[1:])
        units = tv.turn(self._local_curves(gradients), self._tv_weights())
        local = tv.local(gradients)
        squared = np.einsum("ka...,ka...->k...", local, local) / np.square(units * np.float32(_SIGNAL_EDGE))
        squared[0] = others / np.float32(_FIRST_EDGE**2)
        del gradients, local, units
        squared = self._blur(squared, _OF_SIZES)
        tv.refund(self._blur(signal, _BEFORE_NORMALS), _REFUND * squared / (1 + squared))

    def rescale(self, factor: float) -> None:
        """Change the strength on the signal components during a run."""
        self._signal *= factor
        self._tv.thresholds *= factor
        self._tv.tilt *= factor
        self._sparsity.weight = self._sparsity.weight * factor

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: getattr(self._tv, name) for name in ("mirror", "thresholds", "widths", "tilt")}

    def weights(self) -> dict[str, list[float]]:
        """Away from edges and at the typical activity, for the record."""
        tv = [*self._signal.tolist(), *self._rest]
        return {"tv_weights": tv, "wavelet_weights": [float(np.max(self._sparsity.weight))]}
