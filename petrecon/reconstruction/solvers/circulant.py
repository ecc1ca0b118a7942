"""PPXA+ on whitened frames, with the circulant preconditioner, for any prior."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from petrecon.geometry import ImageGrid
from petrecon.kernels.compiling import in_runs, kernel
from petrecon.kernels.filters import mix, per_frame
from petrecon.kernels.heap import release_freed_memory
from petrecon.proximal.driver import Solver
from petrecon.proximal.parallel import Block, run_blocks
from petrecon.reconstruction.parameters import DEFAULTS, Parameters
from petrecon.reconstruction.pilot.whitening import Whitening, signal_to_noise
from petrecon.reconstruction.solvers.box_block import BoxBlock
from petrecon.reconstruction.solvers.preconditioner import Spectrum
from petrecon.reconstruction.solvers.prior import Prior


class DataTerm(Protocol):
    """What the solver asks of the likelihood: Poisson's on counts, or a Gaussian one on a finished image."""

    grid: ImageGrid
    support: np.ndarray  # (z, y, x), outside which the image is 0

    @property
    def whitening(self) -> Whitening: ...

    def curvature(self, floor: float) -> np.ndarray:
        """(z, y, x): the shape of its curvature over the cosine frequencies, in whitened units."""

    def initial_multiplier(self, start: np.ndarray, p: Parameters) -> tuple[np.ndarray, float]:
        """That of x ≥ 0, (frame, z, y, x); and the fraction of the air in which that constraint is active."""

    def block(self, prior: Prior, spectrum: Spectrum, start: np.ndarray, p: Parameters) -> Any:
        """A `Block` with a `state` and an `iteration`, whose share of Q is `p.data_step` x the spectrum's data."""

    def saved_bins(self) -> Iterator[tuple[str, np.ndarray]]:
        """Any of its variables that lie with the data, for a checkpoint."""

    def restore_bins(self, key: str, values: np.ndarray) -> None: ...


class CirculantPpxa:
    """Minimise w x likelihood + prior, with 0 ≤ x ≤ `max_activity`, from the activity `start`.

    This is PPXA+ (Pustelnik 2010, Algorithm 13) with Q replaced by a bound that is diagonal in the cosine transform
    (Ryu, Ko and Won 2020). Its variable `x` is the components, (component, z, y, x). After `start()`, `steps()` is a
    solver for `petrecon.proximal.solve`.
    """

    def __init__(
        self,
        data: DataTerm,
        prior: Prior,
        start: np.ndarray,
        max_activity: float | None,
        p: Parameters = DEFAULTS,
    ) -> None:
        self.data, self.prior, self.iteration, self._relaxation = data, prior, 0, p.relaxation
        whitening = data.whitening
        self._noise, self._upper, self._inside = (
            per_frame(whitening.noise),
            max_activity or np.inf,
            np.square(whitening.voxel_weights),
        )
        # Stronger signals have larger steps to take, so the box must hold them back less.
        snr = signal_to_noise(start, whitening)
        box_step = p.box_step / np.sqrt(snr)
        self._spectrum = Spectrum(data.curvature(box_step / 5), data.grid, whitening.cell_mm)
        multiplier, active_share = data.initial_multiplier(start, p)
        box_step *= 1 + p.box_gain_when_active * active_share**2
        self._box = BoxBlock(data.support, prior.basis, self._upper / whitening.noise, box_step, multiplier)
        self._data_block = data.block(prior, self._spectrum, start, p)
        self._blocks: list[Block] = [self._data_block, self._box, *prior.blocks]
        self._q = np.stack(
            [np.full(len(prior.constant), p.data_step), prior.laplacian, prior.constant + box_step], axis=1
        )
        self.x = mix(prior.basis.T / whitening.noise, start)

    def start(self) -> None:
        """Make the blocks' variables. Apart from the constructor, so that the caller can free the start image first."""
        for block in self._blocks:
            block.start(self.x, self._relaxation)
            release_freed_memory()
        self._e = self.x.copy()

    def steps(self) -> Solver:
        """The residual is the step over the image, both in whitened units and inside the object."""
        relaxation = self._relaxation
        for x, gap in run_blocks(
            self._blocks, lambda rhs: self._spectrum.solve(rhs, self._q), self.x, self._e, relaxation
        ):
            self.iteration += 1
            self.prior.adapt(self.iteration, x)
            ahead, size = _sums_of_squares(x, self._e, self._inside)
            step = float(np.sqrt(ahead / max(size, 1.0))) * relaxation / (2 - relaxation)
            yield x, max(step, gap * self.prior.checks_gaps)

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
        return {"x": self.x, "e": self._e, "parts": self._data_block.state} | blocks | self.prior.arrays()

    def arrays(self) -> Iterator[tuple[str, np.ndarray]]:
        """The whole state, for a checkpoint."""
        yield from self._state().items()
        yield from ((f"bins/{key}", values) for key, values in self.data.saved_bins())

    def restore(self, arrays: Iterator[tuple[str, np.ndarray]], iteration: int) -> None:
        self.iteration = self._data_block.iteration = iteration
        state = self._state()
        for name, values in arrays:
            if name.startswith("bins/"):
                self.data.restore_bins(name.removeprefix("bins/"), values)
            else:
                state[name][...] = values


def _sums_of_squares(x: np.ndarray, e: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of e - x and of x, over all components, with a weight for each voxel."""
    planes = [each.reshape(-1, weights[0].size) for each in (x, e, weights)]
    sums = np.empty((len(planes[0]), 2))
    in_runs(_sums_by_plane, len(sums), x.size, *planes, sums)
    return sums.sum(axis=0)


@kernel(allocates=False)
def _sums_by_plane(first: int, end: int, x: np.ndarray, e: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    for plane in range(first, end):
        xs, es, ws = x[plane], e[plane], weights[plane % len(weights)]
        ahead = size = np.float32(0)
        for i in range(len(xs)):
            ahead += ws[i] * (es[i] - xs[i]) * (es[i] - xs[i])
            size += ws[i] * xs[i] * xs[i]
        sums[plane, 0], sums[plane, 1] = ahead, size
