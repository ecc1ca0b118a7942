"""PPXA+ on whitened frames, with the circulant preconditioner, for any prior."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import prange

from petrecon._filters import mix
from petrecon._jit import kernel
from petrecon.proximal.driver import Solver
from petrecon.proximal.parallel import run_blocks
from petrecon.reconstruction.likelihood.poisson import PoissonData, per_frame
from petrecon.reconstruction.pilot.whitening import Whitening
from petrecon.reconstruction.solvers.bin_operations import EM_RATIO
from petrecon.reconstruction.solvers.blocks import BoxBlock, DataBlock, OnFrames
from petrecon.reconstruction.solvers.preconditioner import Spectrum

# These set the speed alone. Stronger signals have larger steps to take, so the box must hold them back less.
RELAXATION = 1.7
_DATA_WEIGHT = 3.0
_BOX_WEIGHT_TIMES_ROOT_SIGNAL = 0.33
_PRESSED_RATIO = 0.7  # of measured to expected counts along a voxel's lines
_BOX_GAIN_WHEN_PRESSED = 30.0


@dataclass
class Prior:
    """Blocks on the components, where whitened frames = basis @ components.

    `laplacian` and `constant` bound, per component, what the blocks add to Q. A prior may change its weights up to
    iteration `settled_after`; from then on the criterion is fixed and convex.
    """

    basis: np.ndarray
    blocks: list[Any]
    laplacian: np.ndarray
    constant: np.ndarray
    settled_after: int = 0
    checks_gaps: bool = False  # whether the residual also covers how far the terms' own variables are from the image

    def adapt(self, iteration: int, components: np.ndarray) -> None:
        """Called after every iteration."""

    def arrays(self) -> dict[str, np.ndarray]:
        """What `adapt` changes in place."""
        return {}


def signal_to_noise(pilot: np.ndarray, whitening: Whitening) -> float:
    """The RMS, in the object, of the whitened curves' length."""
    energy = sum(
        np.square(frame[whitening.inside]).mean(dtype=float) / noise**2 for frame, noise in zip(pilot, whitening.noise)
    )
    return max(float(np.sqrt(energy)), 1.0)


def _pressure(data: PoissonData, whitening: Whitening, start: np.ndarray) -> tuple[np.ndarray, float]:
    """The data term's gradient where it presses the image hard against 0, and the share of empty space where it does.

    Without background that is all the space around the object. The box must then start with this multiplier and weigh
    more, or the iterates ring for hundreds of passes.
    """
    gradient, empty = data.sweep(EM_RATIO, start), data.support & ~whitening.inside
    shares = (data.scan.counts.totals / max(data.scan.counts.totals.sum(), 1e-30)).astype(np.float32)
    pressed = np.tensordot(shares, gradient, 1) < _PRESSED_RATIO * data.sensitivity
    for frame, gain in zip(gradient, whitening.gains):
        frame[:] = gain * np.maximum(data.sensitivity - frame, 0) * pressed
    return gradient, float((pressed & empty).sum() / max(empty.sum(), 1))


class Engine:
    """The solver's state. `steps()` is a solver for `petrecon.proximal.solve`."""

    def __init__(
        self, data: PoissonData, whitening: Whitening, prior: Prior, start: np.ndarray, max_activity: float | None
    ) -> None:
        self.data, self.prior, self.iteration = data, prior, 0
        self._noise, self._upper, self._inside = per_frame(whitening.noise), max_activity or np.inf, whitening.inside
        box_weight = _BOX_WEIGHT_TIMES_ROOT_SIGNAL / np.sqrt(signal_to_noise(start, whitening))
        self._spectrum = Spectrum(data, whitening, box_weight / 5)
        pressure, pressed_share = _pressure(data, whitening, start)
        box_weight *= 1 + _BOX_GAIN_WHEN_PRESSED * pressed_share**2
        self._box = BoxBlock(data.support, self._upper / whitening.noise, box_weight)
        self._blocks = [
            OnFrames([DataBlock(data, whitening, self._spectrum, _DATA_WEIGHT), self._box], prior.basis),
            *prior.blocks,
        ]
        self._q = np.stack(
            [np.full(len(prior.constant), _DATA_WEIGHT), prior.laplacian, prior.constant + box_weight], axis=1
        )
        self.x = mix(prior.basis.T / whitening.noise, start)
        for block in self._blocks:
            block.start(self.x, RELAXATION)
        pressure /= np.float32(box_weight)
        self._box.state -= pressure
        self._e = self.x.copy()

    def steps(self) -> Solver:
        """The residual is the step over the image, both in whitened units and inside the object."""
        for x, gap in run_blocks(
            self._blocks, lambda pull: self._spectrum.solve(pull, self._q), self.x, self._e, RELAXATION
        ):
            self.iteration += 1
            self.prior.adapt(self.iteration, x)
            ahead, size = _sums_of_squares(x, self._e, self._inside)
            yield (
                x,
                max(
                    float(np.sqrt(ahead / max(size, 1.0))) * RELAXATION / (2 - RELAXATION), gap * self.prior.checks_gaps
                ),
            )

    def unclipped(self) -> np.ndarray:
        """The iterate as activity. It meets the box only in the limit."""
        images = mix(self.prior.basis * self._noise[:, :, 0, 0], self.x)
        images *= self.data.support
        return images

    def images(self) -> np.ndarray:
        images = self.unclipped()
        return np.clip(images, 0, self._upper, out=images)

    def _state(self) -> dict[str, np.ndarray]:
        blocks = {f"block{i}": block.state for i, block in enumerate([self._box, *self.prior.blocks])}
        return {"x": self.x, "e": self._e} | blocks | self.prior.arrays()

    def arrays(self) -> Iterator[tuple[str, np.ndarray]]:
        """The whole state, for a checkpoint."""
        yield from self._state().items()
        yield from ((f"bins/{key}", values) for key, values in self.data.saved_bins())

    def restore(self, arrays: Iterator[tuple[str, np.ndarray]], iteration: int) -> None:
        self.iteration, state = iteration, self._state()
        for name, values in arrays:
            if name.startswith("bins/"):
                self.data.restore_bins(name.removeprefix("bins/"), values)
            else:
                state[name][...] = values


@kernel(parallel=True)
def _sums_of_squares(x: np.ndarray, e: np.ndarray, inside: np.ndarray) -> tuple[float, float]:
    ahead, size = 0.0, 0.0
    for job in prange(x.shape[0] * x.shape[1]):
        k, z = job // x.shape[1], job % x.shape[1]
        xs, es, mask = x[k, z].ravel(), e[k, z].ravel(), inside[z].ravel()
        a = b = np.float32(0)
        for i in range(len(xs)):
            weight = np.float32(mask[i])
            a += weight * (es[i] - xs[i]) * (es[i] - xs[i])
            b += weight * xs[i] * xs[i]
        ahead += float(a)
        size += float(b)
    return ahead, size
