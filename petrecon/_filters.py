"""Separable filters on float arrays, threaded and vectorised along the last axis."""

import math
from collections.abc import Sequence

import numpy as np
import scipy
from numba import prange

from petrecon._jit import kernel

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


def per_frame(values: np.ndarray) -> np.ndarray:
    """One number per frame, shaped to multiply (frame, z, y, x) images."""
    return np.asarray(values, np.float32).reshape(-1, 1, 1, 1)


@kernel(parallel=True)
def _mix_rows(matrix: np.ndarray, source: np.ndarray, out: np.ndarray, adds: bool) -> None:
    n_out, width = out.shape[1:]
    n_chunks = -(-width // 2048)
    for job in prange(len(source) * n_chunks):
        outer, start = job // n_chunks, job % n_chunks * 2048
        for i in range(n_out):
            target = out[outer, i, start : start + 2048]
            for x in range(0 if adds else len(target)):
                target[x] = 0
            for j in range(matrix.shape[1]):
                weight = matrix[i, j]
                if weight != 0:
                    line = source[outer, j, start : start + 2048]
                    for x in range(len(target)):
                        target[x] += weight * line[x]


@kernel(parallel=True)
def _mix_columns(columns: np.ndarray, weights: np.ndarray, source: np.ndarray, out: np.ndarray) -> None:
    for row in prange(len(source)):
        line, target = source[row], out[row]
        for i in range(len(target)):
            total = weights[i, 0] * line[columns[i, 0]]
            for k in range(1, columns.shape[1]):
                total += weights[i, k] * line[columns[i, k]]
            target[i] = total


def banded(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns and values of each row's nonzero entries, padded with zeros to one length."""
    width = max(int((matrix != 0).sum(axis=1).max()), 1)
    columns = np.argsort(matrix == 0, axis=1, kind="stable")[:, :width]
    return columns.astype(np.uint32), np.take_along_axis(matrix, columns, axis=1)


def mix_last_axis(band: tuple[np.ndarray, np.ndarray], values: np.ndarray) -> np.ndarray:
    """Multiply by a `banded` matrix along the last axis."""
    source = np.ascontiguousarray(values).reshape(-1, values.shape[-1])
    out = np.empty((len(source), len(band[0])), values.dtype)
    _mix_columns(band[0], band[1].astype(values.dtype), source, out)
    return out.reshape(*values.shape[:-1], -1)


def mix(
    matrix: np.ndarray, values: np.ndarray, axis: int = 0, out: np.ndarray | None = None, *, adds: bool = False
) -> np.ndarray:
    """Multiply by a small matrix along one axis; if it `adds`, onto `out`. Zeros in the matrix cost next to nothing."""
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    if out is None:
        out = np.empty((*before, len(matrix), *after), values.dtype)
    source = np.ascontiguousarray(values).reshape(math.prod(before), values.shape[axis], -1)
    _mix_rows(np.ascontiguousarray(matrix, values.dtype), source, out.reshape(len(source), len(matrix), -1), adds)
    return out


@kernel(inline=True)
def _reflected(i: int, n: int) -> int:
    i %= 2 * n
    return i if i < n else 2 * n - 1 - i


@kernel(parallel=True)
def _blur_planes(planes: np.ndarray, taps_y: np.ndarray, taps_x: np.ndarray, out: np.ndarray) -> None:
    n, ny, nx = planes.shape
    reach = len(taps_x) - 1
    for job in prange(2 * n):
        plane, padded = planes[job // 2], np.empty(nx + 2 * reach, planes.dtype)
        middle = padded[reach : reach + nx]
        for y in range(job % 2 * (ny // 2), ny if job % 2 else ny // 2):
            line, target = plane[y], out[job // 2, y]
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


def gaussian_matrix(sigma: float, n: int) -> np.ndarray:
    """The n x n matrix of a Gaussian with reflecting ends: symmetric, and it keeps a constant."""
    taps = gaussian_taps(sigma)
    return scipy.ndimage.correlate1d(np.eye(n), np.r_[taps[:0:-1], taps], axis=0, mode="reflect")


def gaussian_blur(values: np.ndarray, fwhm_mm: float, voxel_size_mm: Sequence[float]) -> np.ndarray:
    """A Gaussian over the last two or three axes, one per voxel size, with reflecting borders. Self-adjoint."""
    if fwhm_mm <= 0:
        return values
    *sigma_z, sigma_y, sigma_x = (fwhm_mm / FWHM_PER_SIGMA / size for size in voxel_size_mm)
    if sigma_z and values.shape[-3] > 1:
        values = mix(gaussian_matrix(sigma_z[0], values.shape[-3]), values, values.ndim - 3)
    # A read-only array would have the kernel compiled a second time.
    planes = np.require(values, requirements=("C", "W")).reshape(-1, *values.shape[-2:])
    out = np.empty_like(planes)
    _blur_planes(planes, gaussian_taps(sigma_y).astype(out.dtype), gaussian_taps(sigma_x).astype(out.dtype), out)
    return out.reshape(values.shape)
