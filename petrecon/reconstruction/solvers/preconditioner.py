"""The matrix Q of PPXA+, diagonal in the cosine transform: circulant on the mirrored image."""

import numpy as np
from scipy import fft
from scipy.linalg import eigvalsh_tridiagonal

from petrecon.kernels.compiling import kernel, on_threads, slices_for_threads, thread_count
from petrecon.kernels.filters import FWHM_PER_SIGMA, per_frame
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.pilot.whitening import Whitening
from petrecon.reconstruction.solvers.bin_operations import WEIGH

_LANCZOS_STEPS = 6
_MARGIN = 1.15  # Lanczos approaches the largest eigenvalue from below


class Spectrum:
    """The shapes, over cosine frequencies, of the whitened data term's curvature and of ℓ² ∇ᵀ∇.

    `floor` lies under the data's shape, for aliasing between views and at the edge of the support.
    """

    def __init__(self, data: PoissonData, whitening: Whitening, floor: float) -> None:
        grid, length = data.grid, whitening.cell_mm
        frequencies = np.ix_(*(np.pi * np.arange(n) / (n * size) for n, size in zip(grid.shape, grid.voxel_size_mm)))
        # Where a moved voxel falls on another, interpolation does not blur at all. The bound must hold there too.
        variance = max((data.model.resolution.psf_fwhm_mm / FWHM_PER_SIGMA) ** 2 - data.model.resolution.warp_mm2, 0)
        blur = np.exp(-variance * sum(each**2 for each in frequencies))
        in_plane = np.sqrt(frequencies[1] ** 2 + frequencies[2] ** 2 + whitening.lowest_frequency**2)
        self.data = (2 * blur / (length * in_plane) + floor).astype(np.float32)
        differences = (
            2 * length / size * np.sin(each * size / 2) for each, size in zip(frequencies, grid.voxel_size_mm)
        )
        self.laplacian = np.asarray(sum(each**2 for each in differences), np.float32)
        self._axes = [axis for axis, n in enumerate(grid.shape, 1) if n > 1]

    def transform(self, images: np.ndarray) -> np.ndarray:
        """The orthonormal cosine transform of (image, z, y, x). It may overwrite them, and so may its inverse."""
        return fft.dctn(images, axes=self._axes, norm="ortho", overwrite_x=True, workers=thread_count())

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        return fft.idctn(coefficients, axes=self._axes, norm="ortho", overwrite_x=True, workers=thread_count())

    def solve(self, images: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Q⁻¹, where each row of `weights` gives one image's multiples of the data, the Laplacian and the identity."""
        coefficients = self.transform(images)
        rows, data, laplacian = coefficients.reshape(len(images), -1), self.data.ravel(), self.laplacian.ravel()

        def divide(own: slice) -> None:
            for row, multiples in zip(rows, weights.astype(np.float32)):
                _divide(row[own], data[own], laplacian[own], *multiples)

        on_threads(divide, slices_for_threads(len(data)))
        return self.inverse(rows.reshape(images.shape))


@kernel()
def _divide(row: np.ndarray, data: np.ndarray, laplacian: np.ndarray, a: float, b: float, constant: float) -> None:
    for i in range(len(row)):
        row[i] /= a * data[i] + b * laplacian[i] + constant


def curvature_bounds(
    data: PoissonData, mixing: np.ndarray, weight: float, spectrum: Spectrum, n_parts: int = 1
) -> np.ndarray:
    """Per frame, a number m such that with the metric W / m, weight x Bᵀ AᵀWA B ⪯ `spectrum.data`.

    It comes from Lanczos' iteration. B is `mixing`, (frame, component). If B is diagonal each frame has its own number,
    and else all share one. A has the first of `n_parts` of the views.
    """
    are_apart = len(mixing) == mixing.shape[1] and not (mixing - np.diag(np.diag(mixing))).any()
    inverse_root = 1 / np.sqrt(spectrum.data)

    def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        each = np.array([np.dot(x.ravel(), y.ravel()) for x, y in zip(a, b)], float)
        return each if are_apart else np.full(len(each), each.sum())

    # Largest eigenvectors sit at low frequencies, or along the views at high ones: start with some of both.
    v = np.random.default_rng(0).standard_normal((mixing.shape[1], *data.grid.shape), np.float32)
    v *= np.sqrt(spectrum.data / spectrum.data.sum())
    v[:, 0, 0, 0] = 1
    previous, diagonal, beside = np.zeros_like(v), [], [np.zeros(len(v))]
    v /= per_frame(np.sqrt(dot(v, v)))
    for _ in range(_LANCZOS_STEPS):
        w = spectrum.inverse(v * inverse_root)
        w = spectrum.transform(data.sweep(WEIGH, w, mixing=mixing, subset=(0, n_parts)))
        w *= np.float32(weight) * inverse_root
        diagonal.append(dot(w, v))
        for t in range(len(w)):
            w[t] -= np.float32(diagonal[-1][t]) * v[t] + np.float32(beside[-1][t]) * previous[t]
        beside.append(np.sqrt(dot(w, w)))
        w /= per_frame(np.maximum(beside[-1], 1e-20))
        previous, v = v, w
    largest = [eigvalsh_tridiagonal(a, b[1:-1])[-1] for a, b in zip(np.transpose(diagonal), np.transpose(beside))]
    return _MARGIN * np.resize(np.maximum(largest, 1e-3), len(mixing))
