"""The default prior: Huber total variation and wavelet ℓ1 on the components of a learned time basis.

All numbers are in whitened units, with gradients per resolution cell, so they hold for any scanner and count level.
They were set on simulations with other noise draws than the benchmark's. docs/method.md explains the choices.
"""

import numpy as np

from petrecon._filters import gaussian_blur
from petrecon.geometry import ImageGrid
from petrecon.proximal import L1, Gradient, Term, Wavelet
from petrecon.proximal.parallel import TermBlock
from petrecon.reconstruction.data_term import per_frame
from petrecon.reconstruction.engine import Prior
from petrecon.reconstruction.gradient_block import GradientBlock
from petrecon.reconstruction.time_basis import TimeBasis
from petrecon.reconstruction.whitening import Whitening

# Weights of TV: on the first component; on the other signal components at first, then away from their edges.
_FIRST, _SIGNAL_AT_FIRST, _SIGNAL = 0.19, 0.25, 0.65
_REST = 1.1  # just above what noise can pull, so it is not lowered with the strength
_WAVELET_FIRST, _WAVELET_SIGNAL, _WAVELET_DECAY = 0.06, 0.1, 0.45  # the decay is per level
_HUBER_FIRST, _HUBER_PER_AMPLITUDE, _HUBER_SIGNAL = 10.0, 0.25, 0.1
# Below this amplitude the first component's gradients are all in Huber's quadratic part, where the best weight goes
# nearly as one over their variance.
_FAINT_AMPLITUDE, _FAINT_POWER = 11.0, 1.7
_LEVEL_POWER = -0.45  # where activity is low, so are its gradients
_ADAPT_AT = (20, 32, 44)
_EDGE = 3.7  # the gradient at which half of the weight is left
_EDGE_FLOOR = 0.06  # the share that is left on the strongest edge
_FIRST_FOLLOWS = 0.18  # the first component's weight follows the others' edges, to this power
_ANATOMY_SPARES = 0.93  # of the gradient across a strong anatomical edge
_ANATOMY_GAIN = 2.5  # with edges spared, the signal components bear more weight


class _Leading(TermBlock):
    """A term on the first components only."""

    def start(self, x: np.ndarray, relaxation: float) -> None:
        super().start(x[: self.term.operator.input_shape[0]], relaxation)  # type: ignore[union-attr]

    def step(self, e: np.ndarray, relaxation: float, pull: np.ndarray) -> float:
        return super().step(e[: len(self.state)], relaxation, pull[: len(self.state)])


class LearnedPrior(Prior):
    """Each signal component has its own TV; the rest share one, so that it does not matter how noise turned them.

    Early in the run the weights are lowered at the edges that have appeared, which gives small hot spots their
    contrast back. `anatomy`, on the grid, spares the gradient across its own edges.
    """

    def __init__(
        self, basis: TimeBasis, whitening: Whitening, grid: ImageGrid, strength: float, anatomy: np.ndarray | None
    ) -> None:
        n, rank, amplitude = len(basis.amplitudes), basis.rank, max(float(basis.amplitudes[0]), 0.1)
        self._grid, self._cell_mm, self._rank = grid, whitening.cell_mm, rank
        self._spacing = tuple(size / whitening.cell_mm for size in grid.voxel_size_mm[grid.shape[0] == 1 :])
        self._scale = strength * (1 if anatomy is None else _ANATOMY_GAIN)
        faint = max(_FAINT_AMPLITUDE / max(amplitude, 1.0), 1.0) ** _FAINT_POWER
        self._first = _FIRST * self._scale * faint
        self._level = np.maximum(whitening.level, np.float32(0.1)) ** np.float32(_LEVEL_POWER)
        groups = np.unique([*range(rank + 1), n])
        # The noise in a group's gradient grows with the root of its size.
        self._rest = [_REST * max(strength, 1) * (2 + (n - rank) ** 0.5) / 3] * (rank < n)
        weights = np.array([self._first, *[_SIGNAL_AT_FIRST * self._scale] * (rank - 1), *self._rest])
        widths = [
            max(_HUBER_FIRST, _HUBER_PER_AMPLITUDE * amplitude),
            *[_HUBER_SIGNAL] * (rank - 1),
            *[0.0] * (rank < n),
        ]
        # η is best near the weight over the gradients that the component has.
        steps = np.minimum(0.7 * weights / np.maximum(basis.amplitudes[groups[:-1]], 0.1), 0.5)
        steps[:rank] = np.minimum(steps[:rank], [0.04 * faint, *[0.04] * (rank - 1)])  # a weak one may be a steep spot
        edges = (
            np.zeros((len(self._spacing), *grid.shape)) if anatomy is None else self._edges(anatomy, whitening.inside)
        )
        self._tv = GradientBlock(
            self._spacing,
            groups,
            per_frame(weights) * self._level,
            np.array(widths),
            steps,
            edges,
            rank * (anatomy is not None),
        )

        wavelet = Wavelet((rank, *grid.shape), axes=(1, 2, 3))
        level = (wavelet.subbands - 1) // (2 ** len(self._spacing) - 1)
        by_level = np.where(wavelet.subbands > 0, _WAVELET_DECAY ** level.astype(np.float32), 0).astype(np.float32)
        self._sparsity = L1(
            per_frame(strength * np.array([_WAVELET_FIRST * faint, *[_WAVELET_SIGNAL] * (rank - 1)])) * by_level
        )
        wavelet_step = min(0.3 / amplitude, 0.1)
        blocks = [self._tv, _Leading(Term(self._sparsity, wavelet, weight=wavelet_step))]
        super().__init__(
            basis.vectors,
            blocks,
            np.repeat(steps, np.diff(groups)),
            wavelet_step * (np.arange(n) < rank),
            _ADAPT_AT[-1],
        )

    def _blur(self, values: np.ndarray, cells: float) -> np.ndarray:
        return gaussian_blur(values, cells * self._cell_mm, self._grid.voxel_size_mm)

    def _gradient(self, image: np.ndarray) -> np.ndarray:
        return Gradient(image.shape, self._spacing).forward(image)

    def _edges(self, anatomy: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """Directional TV (Ehrhardt and Betcke 2016). Gradients below the object's usual one count as noise."""
        gradient = self._gradient(self._blur(anatomy, 0.1))
        squared = np.square(gradient).sum(axis=0)
        noise = max(0.25 * float(np.median(squared[inside])), 1e-3 * float(squared[inside].mean()), 1e-30)
        return gradient * np.sqrt(_ANATOMY_SPARES / (squared + noise))

    def adapt(self, iteration: int, components: np.ndarray) -> None:
        if iteration not in _ADAPT_AT:
            return
        lowest = np.ones(self._grid.shape, np.float32)
        for k in range(1, self._rank):
            squared = self._blur(np.square(self._gradient(self._blur(components[k], 0.3))).sum(axis=0), 0.4)
            share = _EDGE_FLOOR + (1 - _EDGE_FLOOR) / (1 + squared / _EDGE**2)
            self._tv.weights[k] = self._scale * _SIGNAL * self._level * share
            lowest = np.minimum(lowest, share)
        self._tv.weights[0] = self._first * self._level * lowest**_FIRST_FOLLOWS

    def rescale(self, factor: float) -> None:
        """Change the strength on the signal components of a prior that has settled."""
        self._tv.weights[: self._rank] *= factor
        self._sparsity.weight = self._sparsity.weight * factor

    def arrays(self) -> dict[str, np.ndarray]:
        return {"weights": self._tv.weights}

    def weights(self) -> dict[str, list[float]]:
        """Away from edges and at the typical activity, for the record."""
        tv = [self._first, *[self._scale * _SIGNAL] * (self._rank - 1), *self._rest]
        return {"tv_weights": tv, "wavelet_weights": np.max(self._sparsity.weight, axis=(1, 2, 3)).tolist()}
