"""The likelihood of a finished image, whose noise is Gaussian and whose blur is known."""

from collections.abc import Iterator

import numpy as np

from petrecon.corrections.tissue import tissue_level
from petrecon.errors import InputError
from petrecon.geometry import ImageGrid
from petrecon.kernels.filters import FWHM_PER_SIGMA, gaussian_blur, mix, per_frame
from petrecon.reconstruction.denoising.noise import measured_noise
from petrecon.reconstruction.parameters import Parameters
from petrecon.reconstruction.pilot.whitening import Whitening, object_of, voxels_per_cell
from petrecon.reconstruction.solvers.preconditioner import Spectrum, cosine_frequencies, from_cosines, to_cosines
from petrecon.reconstruction.solvers.prior import Prior

_UNRESOLVED = 0.15  # what the blur leaves of a frequency that holds next to no signal
_ROUNDING = 1e-5  # of the highest value: what single precision leaves of an image without noise


def mean_of_frames(frames: np.ndarray) -> np.ndarray:
    """(z, y, x). An image need not state its counts or its timing, so each frame counts by its mean value."""
    means = np.maximum(np.abs(frames).mean(axis=(1, 2, 3)), 1e-30)
    return np.tensordot(means / means.sum(), frames, 1)


class GaussianTerm:
    """Σₜ Σω (B x̂ₜ - ŷₜ)² / 2 Sₜ over the cosine frequencies ω, as the solver's `DataTerm`.

    y are the `frames`, (frame, z, y, x), B is the Gaussian of `blur_mm` (z, y, x), and Sₜ is frame t's noise
    spectrum. Each frame's σ is set so that the curvature matches the Poisson term's, 2 B² / (ℓ |ω|), at the scale
    of a cell ℓ. The prior's weights then mean what they do for counts.
    """

    def __init__(self, frames: np.ndarray, grid: ImageGrid, blur_mm: np.ndarray, cell_mm: float, p: Parameters) -> None:
        self.frames, self.grid, self.support = frames, grid, np.ones(grid.shape, bool)
        level = np.maximum(gaussian_blur(mean_of_frames(frames), cell_mm, grid.voxel_size_mm), 0)
        level /= np.float32(tissue_level(level))
        inside, weights = object_of(level, p)
        self.noise, frequencies = measured_noise(frames, weights, grid, cell_mm), cosine_frequencies(grid)
        if not self.noise.levels.max() * self.noise.sample[inside].std() > _ROUNDING * frames.max():
            raise InputError("shows no noise that could be measured; give an OSEM or FBP image of a scan with noise")
        sigmas = blur_mm / FWHM_PER_SIGMA
        self.blur = np.exp(-sum((each * sigma) ** 2 for each, sigma in zip(frequencies, sigmas)) / 2).astype(np.float32)
        per_cell = cell_mm * np.hypot(frequencies[1], frequencies[2]) + 0 * frequencies[0]
        band = np.exp(-np.square(np.log(np.maximum(per_cell, 1e-3) / 2)) * 2 - np.square(cell_mm * frequencies[0] / 2))
        unit = float(np.sum(band * 2 * self.noise.spectrum / np.maximum(per_cell, 1e-3)) / band.sum())
        # A resolution model damps the finest noise, and with it more of the signal than B says.
        most = 2 / np.maximum(per_cell * self.blur, 1e-6)
        # Tomography leaves no more noise at coarse scales than at a cell's. What is measured beyond that is faint, even
        # tissue, and taking it for noise would let the prior shift the levels of whole organs.
        least = per_cell < 2
        self.precision = np.clip(unit / self.noise.spectrum, least, most).astype(np.float32)
        voxels = voxels_per_cell(grid, cell_mm)
        self.whitening = Whitening(
            noise=self.noise.levels * np.sqrt(unit / voxels),
            cell_mm=cell_mm,
            blur_cells=float(blur_mm[1:].mean()) / cell_mm,
            likelihood_weight=voxels,
            relative_activity=level,
            exposure=self.noise.variance,
            inside=inside,
            voxel_weights=weights,
        )

    def curvature(self, floor: float) -> np.ndarray:
        return self.precision * np.square(self.blur)

    def initial_multiplier(self, start: np.ndarray, p: Parameters) -> tuple[np.ndarray, float]:
        return np.zeros_like(start), 0.0

    def block(self, prior: Prior, spectrum: Spectrum, start: np.ndarray, p: Parameters) -> "GaussianBlock":
        root, components = np.sqrt(self.precision), to_cosines(mix(prior.basis.T / self.whitening.noise, self.frames))
        return GaussianBlock(root * self.blur, root * components, self._trust(components), p.data_step)

    def _trust(self, components: np.ndarray) -> np.ndarray:
        """A weight for each of the whitened `components`, which are given by their cosine coefficients.

        Streaks and other patterns that all frames share do not show as noise in time. They show as more detail, beyond
        the resolution, than noise would give. A component's weight is the ratio of the two.
        """
        beyond, whitening = np.maximum(1 - self.blur / _UNRESOLVED, 0), self.whitening
        sample = to_cosines(self.noise.sample[None] * np.float32(self.noise.levels[0] / whitening.noise[0]))
        sizes = [
            np.median(np.abs(from_cosines(beyond * each[None])[0][whitening.inside])) for each in (*sample, *components)
        ]
        return np.minimum((sizes[0] + 1e-30) / (np.array(sizes[1:]) + 1e-30), 1)

    def saved_bins(self) -> Iterator[tuple[str, np.ndarray]]:
        return iter(())

    def restore_bins(self, key: str, values: np.ndarray) -> None:
        raise KeyError(key)


class GaussianBlock:
    """Σₖ weightₖ ‖L cₖ - targetₖ‖² / 2 as a block of PPXA+. L is `gains` x the cosine transform, and η `step_size`."""

    def __init__(self, gains: np.ndarray, target: np.ndarray, weights: np.ndarray, step_size: float) -> None:
        self.gains, self.target, self.step_size, self.iteration = gains, target, np.float32(step_size), 0
        self.pull = per_frame(weights / (weights + step_size))

    def start(self, x: np.ndarray, relaxation: float) -> None:
        self.state = np.float32(1 - relaxation) * self.gains * to_cosines(x.copy())

    def step(self, e: np.ndarray, relaxation: float, rhs: np.ndarray) -> float:
        v = self.state + np.float32(relaxation) * self.gains * to_cosines(e.copy())
        moved = self.pull * (self.target - v)  # the prox of v, less v
        self.state = v - np.float32(relaxation) * (v + moved)
        rhs += from_cosines(self.step_size * self.gains * moved)
        return 0.0
