"""The orthonormal cosine transform of images, at any size."""

import numpy as np
from scipy import fft

from petrecon._jit import on_threads, slices_for_threads, thread_count

_SHORT, _LONGEST_MATRIX = 128, 512
_VALUES_AT_ONCE = 2**16  # of a product, so that it stays in the cache


class CosineTransform:
    """Over the last three axes of (image, z, y, x). Both directions may overwrite their argument.

    An FFT takes several times as long where a length has a large prime factor, as 127 planes and 172 pixels have.
    Those axes, and short ones, are multiplied by the transform's matrix.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        lengths = {axis: n for axis, n in enumerate(shape, 1) if n > 1}
        self._matrices = {
            axis: fft.dct(np.eye(n, dtype=np.float32), axis=0, norm="ortho")
            for axis, n in lengths.items()
            if n <= _SHORT or (fft.next_fast_len(n) != n and n <= _LONGEST_MATRIX)
        }
        self._inverses = {axis: np.ascontiguousarray(matrix.T) for axis, matrix in self._matrices.items()}
        self._fast_axes = [axis for axis in lengths if axis not in self._matrices]

    def forward(self, images: np.ndarray) -> np.ndarray:
        images = _multiplied(images, self._matrices)
        return fft.dctn(images, axes=self._fast_axes, norm="ortho", overwrite_x=True, workers=thread_count())

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        coefficients = _multiplied(coefficients, self._inverses)
        return fft.idctn(coefficients, axes=self._fast_axes, norm="ortho", overwrite_x=True, workers=thread_count())


def _multiplied(images: np.ndarray, matrices: dict[int, np.ndarray]) -> np.ndarray:
    """Each matrix times the images along its axis, in place. BLAS has one thread, so the work is shared among ours."""
    images = np.ascontiguousarray(images)
    n, nz, ny, nx = images.shape
    planes, columns = images.reshape(n * nz, ny, nx), images.reshape(n, nz, ny * nx)

    def within_planes(own: slice) -> None:
        for part in np.array_split(planes[own], planes[own].size // _VALUES_AT_ONCE + 1):
            rows = part.reshape(-1, nx) @ matrices[3].T if 3 in matrices else part
            part[...] = matrices[2] @ rows.reshape(part.shape) if 2 in matrices else rows.reshape(part.shape)

    def across_planes(own: slice) -> None:
        for image in columns[..., own]:
            for part in np.array_split(image, image.size // _VALUES_AT_ONCE + 1, axis=1):
                part[...] = matrices[1] @ part

    if 2 in matrices or 3 in matrices:
        on_threads(within_planes, slices_for_threads(len(planes)))
    if 1 in matrices:
        on_threads(across_planes, slices_for_threads(ny * nx))
    return images
