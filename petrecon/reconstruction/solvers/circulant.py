"""PPXA+ on whitened frames, with the circulant preconditioner, for any prior."""

import itertools
from collections.abc import Iterator

import numpy as np

from petrecon.kernels.compiling import in_runs, kernel
from petrecon.kernels.filters import mix, per_frame
from petrecon.kernels.heap import release_freed_memory
from petrecon.proximal.driver import Solver
from petrecon.proximal.parallel import Block, run_blocks
from petrecon.reconstruction.likelihood.em import EM_RATIO
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.parameters import DEFAULTS, Parameters
from petrecon.reconstruction.pilot.whitening import Whitening
from petrecon.reconstruction.solvers.box_block import BoxBlock
from petrecon.reconstruction.solvers.data_block import DataBlock
from petrecon.reconstruction.solvers.preconditioner import Spectrum
from petrecon.reconstruction.solvers.prior import Prior


def signal_to_noise(pilot: np.ndarray, whitening: Whitening) -> float:
    """The RMS, in the object, of the whitened curves' length."""
    weights = whitening.voxel_weights
    weighted = (frame * weights / np.float32(noise) for frame, noise in zip(pilot, whitening.noise))
    energy = sum(float(np.vdot(each, each)) for each in weighted)
    energy /= whitening.inside.sum()
    return max(float(np.sqrt(energy)), 1.0)


def _initial_multiplier(
    data: PoissonData, whitening: Whitening, start: np.ndarray, p: Parameters
) -> tuple[np.ndarray, float]:
    """Estimate the Lagrange multiplier of x ≥ 0.

    Where the constraint is active, the multiplier is the likelihood's gradient s - Aᵀ(f y / ȳ), with s the sensitivity
    and f the factors. A voxel is taken as active if its EM ratio Aᵀ(f y / ȳ) / s, averaged over the frames by their
    counts, is below `active_ratio`. Without background that is all the air, and a multiplier that starts from 0
    oscillates there for hundreds of iterations.

    Returns the multiplier in whitened units, (frame, z, y, x), and the fraction of the air that is active.
    """
    gradient = data.sweep(EM_RATIO, start)
    air = data.support & ~whitening.inside & (data.sensitivity.min(axis=0) > 0)
    shares = (data.totals / max(data.totals.sum(), 1e-30)).astype(np.float32)
    mean_sensitivity = data.sensitivity[0] if len(data.sensitivity) == 1 else np.tensordot(shares, data.sensitivity, 1)
    active = np.tensordot(shares, gradient, 1) < p.active_ratio * mean_sensitivity
    for frame, sensitivity, gain in zip(gradient, itertools.cycle(data.sensitivity), whitening.gains):
        frame[:] = gain * np.maximum(sensitivity - frame, 0) * active
    return gradient, float((active & air).sum() / max(air.sum(), 1))


def suits_parts(data: PoissonData, whitening: Whitening, start: np.ndarray, p: Parameters) -> bool:
    """Whether iterations with a part of the views each do as well as those with all.

    They do not where the data term is what settles last: with very many counts, beside a hot organ, and with little
    background, when the lines that graze the object have a curvature far above the metric. In one plane the views are
    less alike than in a volume, and cost little.
    """
    background = 1 - data.expected_trues(start).sum() / max(data.totals.sum(), 1e-30)
    is_even = whitening.relative_activity.max() < p.part_hottest
    is_faint = signal_to_noise(start, whitening) < p.part_snr
    return bool(data.grid.shape[0] > 1 and is_faint and is_even and background > p.part_background)


class CirculantPpxa:
    """Minimise w x likelihood + prior, with 0 ≤ x ≤ `max_activity`, from the activity `start`.

    This is PPXA+ (Pustelnik 2010, Algorithm 13) with Q replaced by a bound that is diagonal in the cosine transform
    (Ryu, Ko and Won 2020). Its variable `x` is the components, (component, z, y, x). After `start()`, `steps()` is a
    solver for `petrecon.proximal.solve`.
    """

    def __init__(
        self,
        data: PoissonData,
        whitening: Whitening,
        prior: Prior,
        start: np.ndarray,
        max_activity: float | None,
        p: Parameters = DEFAULTS,
    ) -> None:
        self.data, self.prior, self.iteration, self._relaxation = data, prior, 0, p.relaxation
        self._noise, self._upper, self._inside = (
            per_frame(whitening.noise),
            max_activity or np.inf,
            np.square(whitening.voxel_weights),
        )
        # Stronger signals have larger steps to take, so the box must hold them back less.
        snr = signal_to_noise(start, whitening)
        box_step = p.box_step / np.sqrt(snr)
        self._spectrum = Spectrum(data, whitening, box_step / 5)
        multiplier, active_share = _initial_multiplier(data, whitening, start, p)
        box_step *= 1 + p.box_gain_when_active * active_share**2
        self._box = BoxBlock(data.support, prior.basis, self._upper / whitening.noise, box_step, multiplier)
        n_partial = prior.least_iterations if suits_parts(data, whitening, start, p) else 0
        self._data_block = DataBlock(data, whitening, prior.basis, self._spectrum, p.data_step, n_partial)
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
