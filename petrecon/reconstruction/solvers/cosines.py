"""The orthonormal cosine transform of images, at any size."""

import math

import numpy as np
from scipy import fft

from petrecon._jit import on_threads, thread_count

_LONGEST_MATRIX = 512


class CosineTransform:
    """Over the last three axes of (image, z, y, x). Both directions may overwrite their argument.

    An FFT takes several times as long where a length has a large prime factor, as 127 planes and 172 pixels have.
    Those axes are multiplied by the transform's matrix.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        lengths = {axis: n for axis, n in enumerate(shape, 1) if n > 1}
        self._matrices = {
            axis: fft.dct(np.eye(n, dtype=np.float32), axis=0, norm="ortho")
            for axis, n in lengths.items()
            if fft.next_fast_len(n) != n and n <= _LONGEST_MATRIX
        }
        self._fast_axes = [axis for axis in lengths if axis not in self._matrices]

    def forward(self, images: np.ndarray) -> np.ndarray:
        for axis, matrix in self._matrices.items():
            images = _product(matrix, images, axis)
        return fft.dctn(images, axes=self._fast_axes, norm="ortho", overwrite_x=True, workers=thread_count())

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        for axis, matrix in self._matrices.items():
            coefficients = _product(matrix.T, coefficients, axis)
        return fft.idctn(coefficients, axes=self._fast_axes, norm="ortho", overwrite_x=True, workers=thread_count())


def _product(matrix: np.ndarray, images: np.ndarray, axis: int) -> np.ndarray:
    """The matrix times each image along one axis, in place. BLAS has one thread, so the images take turns on ours."""

    def multiply(image: np.ndarray) -> None:
        if axis == 3:
            rows = image.reshape(-1, len(matrix))
            rows[...] = rows @ matrix.T
        else:
            columns = image.reshape(math.prod(image.shape[: axis - 1]), len(matrix), -1)
            columns[...] = matrix @ columns

    images = np.ascontiguousarray(images)
    on_threads(multiply, images)
    return images
