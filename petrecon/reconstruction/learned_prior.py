"""The default prior: Huber total variation and wavelet ℓ1 on the components of a learned time basis.

All numbers are in whitened units, with gradients per resolution cell, so they hold for any scanner and count level.
They were set on simulations with other noise draws than the benchmark's. docs/method.md explains the choices.
"""

from dataclasses import dataclass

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


@dataclass(frozen=True)
class _Kind:
    """How one kind of component is treated."""

    weight: float  # of TV at first
    adapted: float = 0.0  # of TV where no edge was found
    floor: float = 0.0  # the share of that which is left on a strong edge
    edge: float = 1.0  # the gradient at which half is left
    sharpness: float = 2.0
    smoothing: tuple[float, float] = (0.0, 0.0)  # in cells, of the component and then of its squared gradient
    huber: float = 0.0
    wavelet: float = 0.0


_FIRST = _Kind(weight=0.17, huber=10.0, wavelet=0.06)
_SIGNAL = _Kind(weight=0.25, adapted=0.6, floor=0.1, edge=4.25, smoothing=(0.3, 0.4), huber=0.1, wavelet=0.1)
_REST = _Kind(weight=0.6, adapted=1.36, floor=0.22, edge=1.19, sharpness=4.0, smoothing=(0.8, 0.6))
_FIRST_FOLLOWS = 0.18  # the first component's weight follows the others' edges, to this power
_LEVEL_POWER = -0.45  # where activity is low, so are its gradients
_WAVELET_DECAY = 0.45  # per level
_ADAPT_AT = (20, 32, 44)
_ANATOMY_SPARES = 0.97  # of the gradient across a strong anatomical edge
_ANATOMY_GAIN = 2.5  # with edges spared, the first component bears more weight


class _Leading(TermBlock):
    """A term on the first components only."""

    def start(self, x: np.ndarray, relaxation: float) -> None:
        super().start(x[: self.term.operator.input_shape[0]], relaxation)  # type: ignore[union-attr]

    def step(self, e: np.ndarray, relaxation: float, pull: np.ndarray) -> float:
        return super().step(e[: len(self.state)], relaxation, pull[: len(self.state)])


class LearnedPrior(Prior):
    """Each signal component has its own TV; the rest share one, so that it does not matter how noise turned them.

    Early in the run the weights are lowered at the edges that have appeared, which gives small hot spots and
    transients their contrast back. `anatomy`, on the grid, spares the gradient across its own edges.
    """

    def __init__(self, basis: TimeBasis, whitening: Whitening, grid: ImageGrid, strength: float, anatomy: np.ndarray | None) -> None:
        n, rank = len(basis.amplitudes), basis.rank
        self._grid, self._cell_mm = grid, whitening.cell_mm
        self._spacing = tuple(size / whitening.cell_mm for size in grid.voxel_size_mm[grid.shape[0] == 1 :])
        self._kinds = [_FIRST, *[_SIGNAL] * (rank - 1), *[_REST] * (rank < n)]
        groups = np.unique([*range(rank + 1), n])
        # The noise in a group's gradient grows with the root of its size.
        self.scales = strength * (2 + np.sqrt(np.diff(groups))) / 3
        self.scales[0] *= 1 if anatomy is None else _ANATOMY_GAIN
        self._level = np.maximum(whitening.level, np.float32(0.1)) ** np.float32(_LEVEL_POWER)
        amplitudes = np.maximum(basis.amplitudes[groups[:-1]], 0.1)
        steps = np.minimum(np.where(groups[:-1] == 0, 0.7 * _FIRST.weight * self.scales[0], 0.25 * strength) / amplitudes, 0.4)
        self._tv = GradientBlock(
            self._spacing,
            groups,
            per_frame(self.scales * [kind.weight for kind in self._kinds]) * self._level,
            np.array([kind.huber for kind in self._kinds]),
            steps,
            np.zeros((len(self._spacing), *grid.shape)) if anatomy is None else self._edges(anatomy, whitening.inside),
        )
        wavelet = Wavelet((rank, *grid.shape), axes=(1, 2, 3))
        level = (wavelet.subbands - 1) // (2 ** len(self._spacing) - 1)
        by_level = np.where(wavelet.subbands > 0, _WAVELET_DECAY ** level.astype(np.float32), 0).astype(np.float32)
        self._sparsity = L1(strength * per_frame(np.array([kind.wavelet for kind in self._kinds[:rank]])) * by_level)
        wavelet_step = min(0.3 / float(amplitudes[0]), 0.1)
        blocks = [self._tv, _Leading(Term(self._sparsity, wavelet, weight=wavelet_step))]
        super().__init__(basis.vectors, blocks, np.repeat(steps, np.diff(groups)), wavelet_step * (np.arange(n) < rank), _ADAPT_AT[-1])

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
        groups, lowest = self._tv.groups, np.ones(self._grid.shape, np.float32)
        for g, kind in enumerate(self._kinds):
            # Once only for the rest: noise let in by a lower weight would lower it further.
            if kind is _FIRST or (kind is _REST and iteration != _ADAPT_AT[0]):
                continue
            squared = sum(np.square(self._gradient(self._blur(each, kind.smoothing[0]))).sum(axis=0) for each in components[groups[g] : groups[g + 1]])
            size = np.maximum(self._blur(np.asarray(squared), kind.smoothing[1]), 0) / kind.edge**2
            share = kind.floor + (1 - kind.floor) / (1 + size ** (kind.sharpness / 2))
            self._tv.weights[g] = self.scales[g] * kind.adapted * self._level * share
            lowest = np.minimum(lowest, share) if kind is _SIGNAL else lowest
        self._tv.weights[0] = self.scales[0] * _FIRST.weight * self._level * lowest**_FIRST_FOLLOWS

    def rescale(self, factor: float) -> None:
        """Change the strength of a prior that has settled."""
        self._tv.weights *= factor
        self._sparsity.weight = self._sparsity.weight * np.float32(factor)

    def arrays(self) -> dict[str, np.ndarray]:
        return {"weights": self._tv.weights}

    def weights(self) -> dict[str, list[float]]:
        """Away from edges and at the typical activity, for the record."""
        tv = [float(scale * (kind.adapted or kind.weight)) for scale, kind in zip(self.scales, self._kinds)]
        return {"tv_weights": tv, "wavelet_weights": np.max(self._sparsity.weight, axis=(1, 2, 3)).tolist()}
