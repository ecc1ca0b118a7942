"""The orthonormal cosine transform of images, at any size."""

import numpy as np
from scipy import fft

from petrecon.kernels.compiling import in_runs, thread_count

_SHORT, _LONGEST_MATRIX = 128, 512
_WORTH_TURNING = 100  # pixels in a row, above which halving its multiplications pays for two transposes
_VALUES_AT_ONCE = 2**16  # of a product, so that it stays in the cache


class _Cosines:
    """The transform's matrix C for one length.

    Its even rows are symmetric and its odd rows antisymmetric. So they act on the sums and on the differences of
    mirrored samples, which halves the multiplications.
    """

    def __init__(self, n: int) -> None:
        self.matrix, self._n_pairs = fft.dct(np.eye(n, dtype=np.float32), axis=0, norm="ortho"), n // 2
        self._even, self._odd = self.matrix[::2, : n - n // 2].copy(), self.matrix[1::2, : n // 2].copy()
        self._even_once = self._even.copy()
        self._even_once[:, n // 2 :] /= 2  # a middle sample is its own mirror image

    def forward(self, values: np.ndarray) -> None:
        """C times (..., n, m), in place."""
        mirrored, n_sums = values[..., ::-1, :], len(self._even)
        sums = values[..., :n_sums, :] + mirrored[..., :n_sums, :]
        differences = values[..., : self._n_pairs, :] - mirrored[..., : self._n_pairs, :]
        np.matmul(self._even_once, sums, out=values[..., ::2, :])
        np.matmul(self._odd, differences, out=values[..., 1::2, :])

    def inverse(self, values: np.ndarray) -> None:
        """Cᵀ times (..., n, m), in place."""
        even, odd, n = self._even.T @ values[..., ::2, :], self._odd.T @ values[..., 1::2, :], self._n_pairs
        np.add(even[..., :n, :], odd, out=values[..., :n, :])
        np.subtract(even[..., :n, :], odd, out=values[..., ::-1, :][..., :n, :])
        values[..., n : len(self._even), :] = even[..., n:, :]


class CosineTransform:
    """Over the last three axes of (image, z, y, x). Both directions may overwrite their argument.

    An FFT takes several times as long where a length has a large prime factor, as 127 planes and 172 pixels have.
    Those axes, and short ones, are multiplied by the transform's matrix.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        lengths = {axis: n for axis, n in enumerate(shape, 1) if n > 1}
        self._cosines = {
            axis: _Cosines(n)
            for axis, n in lengths.items()
            if n <= _SHORT or (fft.next_fast_len(n) != n and n <= _LONGEST_MATRIX)
        }
        self._fast_axes = [axis for axis in lengths if axis not in self._cosines]

    def forward(self, images: np.ndarray) -> np.ndarray:
        images = self._multiplied(images, is_inverse=False)
        return fft.dctn(images, axes=self._fast_axes, norm="ortho", overwrite_x=True, workers=thread_count())

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        coefficients = self._multiplied(coefficients, is_inverse=True)
        return fft.idctn(coefficients, axes=self._fast_axes, norm="ortho", overwrite_x=True, workers=thread_count())

    def _multiplied(self, images: np.ndarray, *, is_inverse: bool) -> np.ndarray:
        """By each matrix along its axis, in place. BLAS has one thread, so the work is shared among ours."""
        images, cosines = np.ascontiguousarray(images), self._cosines
        n, nz, ny, nx = images.shape
        planes, columns = images.reshape(n * nz, ny, nx), images.reshape(n, nz, ny * nx)
        along = {axis: each.inverse if is_inverse else each.forward for axis, each in cosines.items()}
        along_rows = np.empty(0) if 3 not in cosines else cosines[3].matrix if is_inverse else cosines[3].matrix.T

        def within_planes(first: int, end: int) -> None:
            step = _VALUES_AT_ONCE // (ny * nx) + 1
            for start in range(first, end, step):
                part = planes[start : min(start + step, end)]
                if 3 in along and nx < _WORTH_TURNING:
                    part[...] = (part.reshape(-1, nx) @ along_rows).reshape(part.shape)
                elif 3 in along:
                    turned = np.ascontiguousarray(part.swapaxes(1, 2))
                    along[3](turned)
                    part[...] = turned.swapaxes(1, 2)
                if 2 in along:
                    along[2](part)

        def across_planes(first: int, end: int) -> None:
            step = _VALUES_AT_ONCE // nz + 1
            for image in columns:
                for start in range(first, end, step):
                    along[1](image[:, start : min(start + step, end)])

        in_runs(within_planes, len(planes), 4 * images.size)
        if 1 in along:
            in_runs(across_planes, ny * nx, 4 * images.size)
        return images
