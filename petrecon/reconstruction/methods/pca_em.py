"""ML-EM, then principal components in time, each with its own Gaussian filter."""

from functools import partial

import numpy as np
from scipy import fft

from petrecon.data import Scan
from petrecon.geometry import ImageGrid
from petrecon.kernels.filters import FWHM_PER_SIGMA, gaussian_blur, mix
from petrecon.reconstruction.likelihood.em import em_epochs
from petrecon.reconstruction.methods.em import FILTER_CELLS, MLEM, run_em
from petrecon.reconstruction.methods.method import Method, Outcome, Problem
from petrecon.reconstruction.runtime.memory_estimate import Work

WIDTHS_CELLS = np.r_[0, np.geomspace(0.25, 8, 16), np.inf]  # the filters on offer; the last drops a component
_FRAMES_TO_SEE_NOISE = 6


def principal_components(images: np.ndarray, scan: Scan) -> tuple[np.ndarray, np.ndarray]:
    """The components, (component, z, y, x), by falling variance; and the matrix that mixes them back into frames.

    Each frame is first divided by its noise level, √prompts / scale.
    """
    summed = scan.acquisitions.summed if scan.acquisitions else np.asarray
    noise = np.sqrt(np.maximum(summed(scan.counts.totals), 1)) / summed(scan.frame_scales)
    curves = images.reshape(len(images), -1) / noise[:, None].astype(np.float32)
    vectors = np.linalg.eigh((curves @ curves.T).astype(float))[1][:, ::-1]
    return mix(vectors.T / noise, images), noise[:, None] * vectors


def filtered(component: np.ndarray, fwhm_mm: float, grid: ImageGrid) -> np.ndarray:
    return gaussian_blur(component, fwhm_mm, grid.voxel_size_mm) if np.isfinite(fwhm_mm) else np.zeros_like(component)


def _widths_by_risk(components: np.ndarray, grid: ImageGrid, cell_mm: float) -> list[float]:
    """Minimise Σ (1 - G)² (P - N) + G² N over frequencies, for the filter G and a component's power spectrum P.

    The noise's spectrum N is that of the components in the middle of the order, which hold nothing else.
    """
    if len(components) < _FRAMES_TO_SEE_NOISE:
        return [FILTER_CELLS * cell_mm * (1 + k) for k in range(len(components))]
    axes = np.ix_(*(np.pi * np.arange(n) / (n * size) for n, size in zip(grid.shape, grid.voxel_size_mm)))
    squared, widths_mm = np.ravel(sum(each**2 for each in axes)), WIDTHS_CELLS * cell_mm
    shells = np.rint(np.sqrt(squared / squared.max()) * 100).astype(int)
    powers = np.array([np.bincount(shells, np.square(fft.dctn(each, norm="ortho")).ravel()) for each in components])
    noise = powers[len(powers) // 3 : -len(powers) // 3].mean(axis=0)
    by_shell = squared.max() * np.square(np.maximum(np.arange(powers.shape[1]), 0.01) / 100)
    gains = np.exp(-0.5 * np.outer(np.square(widths_mm / FWHM_PER_SIGMA), by_shell))
    risks = (powers - noise) @ np.square(1 - gains).T + np.square(gains) @ noise
    return np.maximum.accumulate(widths_mm[risks.argmin(axis=1)]).tolist()


def _pca_em(problem: Problem) -> Outcome:
    settings, grid = problem.settings, problem.data.grid
    outcome = run_em(problem, partial(em_epochs, problem.data, ordered=False), np.copy, iterations=60)
    components, to_frames = principal_components(outcome.images, problem.scan)
    widths_mm = list(
        settings.component_filters_mm or _widths_by_risk(components, grid, problem.model.resolution.cell_mm)
    )
    widths_mm = [round(each, 2) for each in widths_mm[: len(components)] if np.isfinite(each)]
    kept = np.stack([filtered(each, fwhm_mm, grid) for each, fwhm_mm in zip(components, widths_mm)])
    images = np.maximum(mix(to_frames[:, : len(kept)], kept), 0)
    return Outcome(images, outcome.record | {"component_filters_mm": widths_mm})


PCA_EM = Method(
    reconstruct=_pca_em,
    options=("iterations", "component_filters_mm"),
    description="by ML-EM [1], with a Gaussian filter for each principal component in time",
    references=MLEM.references,
    subsets=1,
    work=lambda settings, n_frames, n_components: Work(images=5 * n_frames),
    compared_at=(15, 25, 50, 100, 200),
)
