"""Expectation maximisation: ML-EM (Shepp and Vardi 1982) and OSEM (Hudson and Larkin 1994)."""

from collections.abc import Iterator

import numpy as np
from numba import prange

from petrecon._filters import gaussian_blur
from petrecon._jit import kernel
from petrecon.reconstruction.likelihood.poisson import PoissonData, per_frame
from petrecon.reconstruction.solvers.bin_operations import EM_RATIO

PILOT_SUBSETS = 6
_SPARSE_COUNTS_PER_CELL = 3.0
_PILOT_FLOOR = 1e-3  # of a frame's level: keeps sparse subsets from zeroing voxels for good


@kernel(parallel=True)
def em_update(images: np.ndarray, back: np.ndarray, sensitivity: np.ndarray) -> None:
    """Voxels that the subset does not see stay as they are. Dying ones become 0 before they are slow denormals."""
    for job in prange(images.shape[0] * images.shape[1]):
        frame, z = job // images.shape[1], job % images.shape[1]
        x, b, s = images[frame, z].ravel(), back[frame, z].ravel(), sensitivity[z].ravel()
        for i in range(len(x)):
            new = x[i] * max(b[i], np.float32(0)) / s[i] if s[i] > 0 else x[i]
            x[i] = new if new > np.float32(1e-18) else np.float32(0)


def uniform_start(data: PoissonData) -> np.ndarray:
    """In each frame, the uniform image that would give its counts."""
    level = data.scan.counts.totals / data.scales / (data.sensitivity * data.support).sum(dtype=float)
    return per_frame(level) * data.support


def subset_sensitivities(data: PoissonData) -> list[np.ndarray]:
    found = (
        [data.back_projected_factors(s) for s in range(data.n_subsets)] if data.n_subsets > 1 else [data.sensitivity]
    )
    return [np.where(each > 1e-6 * each.max(), each, 0) for each in found]


def em_epochs(data: PoissonData, images: np.ndarray, *, ordered: bool = True) -> Iterator[np.ndarray]:
    """Update `images` in place, and yield after each pass: through the data's subsets if `ordered`, else as ML-EM."""
    parts: list = list(enumerate(subset_sensitivities(data))) if ordered else [(None, data.sensitivity)]
    back = np.empty_like(images)
    while True:
        for subset, sensitivity in parts:
            em_update(images, data.sweep(EM_RATIO, images, subset=subset, out=back), sensitivity)
        yield images


def pilot_image(data: PoissonData, fwhm_mm: float, epochs: int = 2) -> np.ndarray:
    """A quick, smooth image to start from and to learn from: OSEM with smoothed updates."""
    images = uniform_start(data)
    floor = _PILOT_FLOOR * per_frame(images.max(axis=(1, 2, 3)))
    size, back = data.grid.voxel_size_mm, np.empty_like(images)
    sensitivities = [gaussian_blur(each, fwhm_mm, size) for each in subset_sensitivities(data)]
    for subset in list(range(data.n_subsets)) * epochs:
        data.sweep(EM_RATIO, images, subset=subset, out=back)
        for frames in data.projector.groups(len(images)):
            em_update(images[frames], gaussian_blur(back[frames], fwhm_mm, size), sensitivities[subset])
            np.maximum(images[frames], floor[frames], out=images[frames])
            images[frames] *= data.support
    # Smoothed updates do not conserve counts, and with a handful of them in a subset they can run away.
    excess = np.maximum(data.expected_trues(images) / np.maximum(data.scan.counts.totals, 1e-30), 1)
    images /= per_frame(excess)
    _fill_sparse_frames(data, images, fwhm_mm)
    return images


def _fill_sparse_frames(data: PoissonData, images: np.ndarray, fwhm_mm: float) -> None:
    """A frame with hardly a count per cell is mostly noise: it takes a busy neighbour's shape, or the whole scan's."""
    overall, expected = np.tensordot(data.scales, images, 1), data.expected_trues(images)
    n_voxels = overall.sum(dtype=float) ** 2 / max(np.square(overall).sum(dtype=float), 1e-30)
    cells_per_voxel = np.prod(
        [min(size / fwhm_mm, 1) for size, n in zip(data.grid.voxel_size_mm, overall.shape) if n > 1]
    )
    expected = np.maximum(expected, 1e-9)
    own = 1 / (1 + (_SPARSE_COUNTS_PER_CELL * n_voxels * cells_per_voxel / expected) ** 2)
    for t in np.flatnonzero(own < 0.99).tolist():
        beside = max({max(t - 1, 0), t, min(t + 1, len(images) - 1)}, key=lambda other: expected[other])
        near = own[beside] ** 4 * (beside != t)
        per_count = (
            near * data.scales[beside] / expected[beside] * images[beside] + (1 - near) / expected.sum() * overall
        )
        images[t] = own[t] * images[t] + (1 - own[t]) * expected[t] / data.scales[t] * per_count
