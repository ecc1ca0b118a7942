"""Separable filters on float arrays, threaded and vectorised along the last axis."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import scipy

from petrecon.kernels.compiling import in_runs, kernel

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_CHUNK = 2048  # values of a row that are mixed at once


def per_frame(values: np.ndarray) -> np.ndarray:
    """One number per frame, shaped to multiply (frame, z, y, x) images."""
    return np.asarray(values, np.float32).reshape(-1, 1, 1, 1)


@kernel(allocates=False)
def _mix_rows(first: int, end: int, matrix: np.ndarray, source: np.ndarray, out: np.ndarray, adds: bool) -> None:
    n_out, width = out.shape[1:]
    n_chunks = -(-width // _CHUNK)
    for job in range(first, end):
        outer, start = job // n_chunks, job % n_chunks * _CHUNK
        for i in range(n_out):
            target = out[outer, i, start : start + _CHUNK]
            for x in range(0 if adds else len(target)):
                target[x] = 0
            for j in range(matrix.shape[1]):
                weight = matrix[i, j]
                if weight != 0:
                    line = source[outer, j, start : start + _CHUNK]
                    for x in range(len(target)):
                        target[x] += weight * line[x]


def mix_last_axis(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Multiply by a matrix along the last axis. Even for a narrow band, a dense product is quicker than a loop."""
    source, transposed = values.reshape(-1, values.shape[-1]), matrix.T.astype(values.dtype)
    out = np.empty((len(source), len(matrix)), values.dtype)
    in_runs(lambda first, end: np.matmul(source[first:end], transposed, out=out[first:end]), len(out), 2 * out.size)
    return out.reshape(*values.shape[:-1], -1)


def mix(
    matrix: np.ndarray, values: np.ndarray, axis: int = 0, out: np.ndarray | None = None, *, adds: bool = False
) -> np.ndarray:
    """Multiply by a small matrix along one axis; if it `adds`, onto `out`. Zeros in the matrix cost next to nothing."""
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    if out is None:
        out = np.empty((*before, len(matrix), *after), values.dtype)
    source = np.ascontiguousarray(values).reshape(math.prod(before), values.shape[axis], -1)
    arguments = np.ascontiguousarray(matrix, values.dtype), source, out.reshape(len(source), len(matrix), -1), adds
    in_runs(_mix_rows, len(source) * -(-source.shape[2] // _CHUNK), source.size + out.size, *arguments)
    return out


@kernel(inline=True)
def _reflected(i: int, n: int) -> int:
    i %= 2 * n
    return i if i < n else 2 * n - 1 - i


@kernel(allocates=False)
def _blur_planes(
    planes: np.ndarray, taps_y: np.ndarray, taps_x: np.ndarray, padded: np.ndarray, out: np.ndarray
) -> None:
    """`padded` is room for one line with its borders."""
    n, ny, nx = planes.shape
    reach = len(taps_x) - 1
    middle = padded[reach : reach + nx]
    for z in range(n):
        plane = planes[z]
        for y in range(ny):
            line, target = plane[y], out[z, y]
            for x in range(nx):
                middle[x] = taps_y[0] * line[x]
            for k in range(1, len(taps_y)):
                above, below, tap = plane[_reflected(y - k, ny)], plane[_reflected(y + k, ny)], taps_y[k]
                for x in range(nx):
                    middle[x] += tap * (above[x] + below[x])
            for k in range(1, reach + 1):
                padded[reach - k] = middle[_reflected(-k, nx)]
                padded[reach + nx - 1 + k] = middle[_reflected(nx - 1 + k, nx)]
            for x in range(nx):
                target[x] = taps_x[0] * middle[x]
            for k in range(1, reach + 1):
                left, right, tap = padded[reach - k :], padded[reach + k :], taps_x[k]
                for x in range(nx):
                    target[x] += tap * (left[x] + right[x])


def gaussian_taps(sigma: float) -> np.ndarray:
    """One side of a Gaussian of `sigma` samples, from its centre out to 3.5 sigma; the whole sums to 1."""
    reach = int(3.5 * sigma + 0.5)
    taps = np.exp(-0.5 * (np.arange(reach + 1) / max(sigma, 1e-6)) ** 2)
    return taps / (2 * taps.sum() - 1)


def nominal_fwhm_mm(fwhm_mm: float, voxel_mm: float) -> float:
    """The width to ask `gaussian_blur` for, to get the variance of this one. Sampled, a narrow Gaussian has less."""
    sigmas = np.linspace(0.2, 1, 41)
    variances = [2 * gaussian_taps(each) @ np.arange(len(gaussian_taps(each))) ** 2 for each in sigmas]
    wanted = fwhm_mm / FWHM_PER_SIGMA / voxel_mm
    return FWHM_PER_SIGMA * voxel_mm * float(np.interp(wanted**2, variances, sigmas)) if 0 < wanted < 0.7 else fwhm_mm


def gaussian_matrix(sigma: float, n: int) -> np.ndarray:
    """The n x n matrix of a Gaussian with reflecting ends: symmetric, and it keeps a constant."""
    taps = gaussian_taps(sigma)
    return scipy.ndimage.correlate1d(np.eye(n), np.r_[taps[:0:-1], taps], axis=0, mode="reflect")


_kept_taps, _kept_matrix = lru_cache(32)(gaussian_taps), lru_cache(8)(gaussian_matrix)


def gaussian_blur(values: np.ndarray, fwhm_mm: float | np.ndarray, voxel_size_mm: Sequence[float]) -> np.ndarray:
    """A Gaussian over the last two or three axes, one per voxel size, with reflecting borders. Self-adjoint.

    An array gives a width for each of those axes.
    """
    if np.all(np.less_equal(fwhm_mm, 0)):
        return values
    *sigma_z, sigma_y, sigma_x = (fwhm_mm / FWHM_PER_SIGMA / np.array(voxel_size_mm, float)).tolist()
    if sigma_z and values.shape[-3] > 1:
        values = mix(_kept_matrix(sigma_z[0], values.shape[-3]), values, values.ndim - 3)
    # A read-only array would have the kernel compiled a second time.
    planes = np.require(values, requirements=("C", "W")).reshape(-1, *values.shape[-2:])
    blurred = np.empty_like(planes)
    taps_y, taps_x = (_kept_taps(sigma).astype(planes.dtype) for sigma in (sigma_y, sigma_x))

    def work(first: int, end: int) -> None:
        padded = np.empty(planes.shape[2] + 2 * len(taps_x), planes.dtype)
        _blur_planes(planes[first:end], taps_y, taps_x, padded, blurred[first:end])

    in_runs(work, len(planes), 2 * planes.size)
    return blurred.reshape(values.shape)
