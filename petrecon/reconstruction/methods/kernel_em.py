"""Kernel EM (Wang and Qi 2015): each frame is K α, where K links voxels that look alike in composite frames."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numba import prange
from scipy import sparse

from petrecon.data.rebinning import summed_frames
from petrecon.kernels.compiling import kernel
from petrecon.kernels.filters import gaussian_blur
from petrecon.reconstruction.likelihood.em import EM_RATIO, em_image, em_update
from petrecon.reconstruction.likelihood.poisson import PoissonData, likelihood_of
from petrecon.reconstruction.methods.em import run_em
from petrecon.reconstruction.methods.method import Method, Outcome, Problem
from petrecon.reconstruction.runtime.memory_estimate import Work

N_COMPOSITES = 3
N_NEIGHBOURS = 48
_COMPOSITE_SUBITERATIONS = 60
_COMPOSITE_SMOOTHING_CELLS = 0.55
_WINDOW_VOXELS = 400


@dataclass(frozen=True)
class KernelMatrix:
    """K and its transpose, over the voxels of the support."""

    support: np.ndarray
    matrix: sparse.csr_array
    transpose: sparse.csr_array

    def _times(self, matrix: sparse.csr_array, images: np.ndarray) -> np.ndarray:
        out, flat = np.zeros_like(images), np.flatnonzero(self.support)
        curves = np.ascontiguousarray(images.reshape(len(images), -1).take(flat, axis=1).T)
        _multiply(matrix.indptr, matrix.indices, matrix.data, curves, flat, out.reshape(len(images), -1))
        return out

    def forward(self, coefficients: np.ndarray) -> np.ndarray:
        return self._times(self.matrix, coefficients)

    def adjoint(self, images: np.ndarray) -> np.ndarray:
        return self._times(self.transpose, images)


@kernel(parallel=True)
def _multiply(
    pointers: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    curves: np.ndarray,
    voxels: np.ndarray,
    out: np.ndarray,
) -> None:
    for chunk in prange(-(-len(voxels) // 256)):
        total = np.empty(curves.shape[1], np.float32)
        for row in range(256 * chunk, min(256 * chunk + 256, len(voxels))):
            total[:] = 0
            for i in range(pointers[row], pointers[row + 1]):
                weight, curve = weights[i], curves[columns[i]]
                for t in range(len(total)):
                    total[t] += weight * curve[t]
            for t in range(len(total)):
                out[t, voxels[row]] = total[t]


@kernel(parallel=True)
def _neighbours(features: np.ndarray, numbers: np.ndarray, voxels: np.ndarray, window: np.ndarray, k: int) -> tuple:
    """For each voxel, the k of its window that are nearest in features, and their squared distances."""
    nz, ny, nx = numbers.shape
    columns, distances = np.zeros((len(voxels), k), np.int32), np.empty((len(voxels), k), np.float32)
    for row in prange(len(voxels)):
        z, y, x = voxels[row]
        found, squared = np.zeros(len(window), np.int32), np.full(len(window), np.inf, np.float32)
        for i in range(len(window)):
            jz, jy, jx = z + window[i, 0], y + window[i, 1], x + window[i, 2]
            if 0 <= jz < nz and 0 <= jy < ny and 0 <= jx < nx and numbers[jz, jy, jx] >= 0:
                found[i], squared[i] = numbers[jz, jy, jx], 1e-9 * i  # ties go to the nearest in space
                for feature in features:
                    squared[i] += (feature[z, y, x] - feature[jz, jy, jx]) ** 2
        limit, n = np.partition(squared, k - 1)[k - 1], 0
        for i in range(len(window)):
            if squared[i] <= limit and n < k:
                columns[row, n], distances[row, n] = found[i], squared[i]
                n += 1
    return columns, distances


def _composites(problem: Problem) -> np.ndarray:
    """One image for each third of the scan's duration, reconstructed from all its counts."""
    scan, frames, settings = problem.scan, problem.scan.image_frames, problem.settings
    middles = (frames.mid_s - frames.start_s[0]) / (frames.end_s[-1] - frames.start_s[0]) if frames else np.zeros(1)
    thirds = np.unique((middles * N_COMPOSITES).astype(int), return_inverse=True)[1]
    if scan.acquisitions:  # sinograms of different poses cannot be added up
        scan = replace(scan, acquisitions=replace(scan.acquisitions, frame=thirds[scan.acquisitions.frame]))
    else:
        scan = summed_frames(scan, (thirds == np.unique(thirds)[:, None]).astype(np.float32))
    summed = likelihood_of(scan, settings.grid, settings.psf_fwhm_mm, problem.model.projector.rays)[0]
    return em_image(summed, max(_COMPOSITE_SUBITERATIONS // summed.n_subsets, 1))


def kernel_matrix(data: PoissonData, composites: np.ndarray) -> KernelMatrix:
    """A Gaussian kernel of width 1 on features of unit variance, over the nearest neighbours; rows sum to 1."""
    size, support, cell_mm = np.array(data.grid.voxel_size_mm), data.support, data.model.resolution.cell_mm
    features = gaussian_blur(composites, _COMPOSITE_SMOOTHING_CELLS * cell_mm, data.grid.voxel_size_mm)
    features /= np.maximum(features[:, support].std(axis=1), 1e-30)[:, None, None, None]
    reach = [min(n - 1, 11) for n in support.shape]
    offsets = np.argwhere(np.ones([2 * each + 1 for each in reach])) - reach
    window = offsets[np.argsort(np.square(offsets * size).sum(axis=1), kind="stable")[:_WINDOW_VOXELS]]
    numbers = np.where(support, np.cumsum(support).reshape(support.shape) - 1, -1)
    columns, distances = _neighbours(features, numbers, np.argwhere(support), window, min(N_NEIGHBOURS, len(window)))
    weights = np.exp(-distances / 2)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-30)
    matrix = sparse.csr_array(
        (weights.ravel(), columns.ravel(), np.arange(0, weights.size + 1, weights.shape[1])), shape=(len(weights),) * 2
    )
    return KernelMatrix(support, matrix, matrix.T.tocsr())


def kernel_em_iterations(data: PoissonData, matrix: KernelMatrix, coefficients: np.ndarray) -> Iterator[np.ndarray]:
    """α ← α KᵀAᵀ(f y / ȳ) / Kᵀs, in place."""
    sensitivity = matrix.adjoint(data.sensitivity)
    while True:
        em_update(coefficients, matrix.adjoint(data.sweep(EM_RATIO, matrix.forward(coefficients))), sensitivity)
        yield coefficients


def _kernel_em(problem: Problem) -> Outcome:
    matrix = kernel_matrix(problem.data, _composites(problem))
    return run_em(problem, partial(kernel_em_iterations, problem.data, matrix), matrix.forward, iterations=60)


KERNEL_EM = Method(
    reconstruct=_kernel_em,
    options=("iterations", "filter_fwhm_mm"),
    description="by kernel EM [1]",
    references=("Wang G, Qi J. PET image reconstruction using kernel method. IEEE Trans Med Imaging 34:61 (2015).",),
    # K and Kᵀ, with the arrays that K is made from, go by the neighbours.
    work=lambda settings, n_frames, n_components: Work(images=7 * (n_frames + N_NEIGHBOURS), composites=N_COMPOSITES),
    compared_at=(20, 40, 70, 120),
)
