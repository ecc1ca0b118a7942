"""The matrix Q of PPXA+, diagonal in the cosine transform: circulant on the mirrored image."""

import numpy as np
from scipy import fft

from petrecon.geometry import ImageGrid
from petrecon.kernels.compiling import kernel, on_threads, slices_for_threads, thread_count


def cosine_frequencies(grid: ImageGrid) -> tuple[np.ndarray, ...]:
    """In rad/mm, along z, y and x, shaped to broadcast."""
    return np.ix_(*(np.pi * np.arange(n) / (n * size) for n, size in zip(grid.shape, grid.voxel_size_mm)))


def to_cosines(images: np.ndarray) -> np.ndarray:
    """The orthonormal cosine transform of (image, z, y, x). It may overwrite them, and so may its inverse."""
    return fft.dctn(images, axes=_long_axes(images), norm="ortho", overwrite_x=True, workers=thread_count())


def from_cosines(coefficients: np.ndarray) -> np.ndarray:
    return fft.idctn(
        coefficients, axes=_long_axes(coefficients), norm="ortho", overwrite_x=True, workers=thread_count()
    )


def _long_axes(images: np.ndarray) -> list[int]:
    return [axis for axis in (1, 2, 3) if images.shape[axis] > 1]


class Spectrum:
    """The shapes, over cosine frequencies, of the whitened `data` term's curvature and of ℓ² ∇ᵀ∇."""

    def __init__(self, data: np.ndarray, grid: ImageGrid, length: float) -> None:
        self.data, frequencies = data.astype(np.float32), cosine_frequencies(grid)
        differences = (
            2 * length / size * np.sin(each * size / 2) for each, size in zip(frequencies, grid.voxel_size_mm)
        )
        self.laplacian = np.asarray(sum(each**2 for each in differences), np.float32)

    def solve(self, images: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Q⁻¹, where each row of `weights` gives one image's multiples of the data, the Laplacian and the identity."""
        coefficients = to_cosines(images)
        rows, data, laplacian = coefficients.reshape(len(images), -1), self.data.ravel(), self.laplacian.ravel()

        def divide(own: slice) -> None:
            for row, multiples in zip(rows, weights.astype(np.float32)):
                _divide(row[own], data[own], laplacian[own], *multiples)

        on_threads(divide, slices_for_threads(len(data)))
        return from_cosines(rows.reshape(images.shape))


@kernel()
def _divide(row: np.ndarray, data: np.ndarray, laplacian: np.ndarray, a: float, b: float, constant: float) -> None:
    for i in range(len(row)):
        row[i] /= a * data[i] + b * laplacian[i] + constant
