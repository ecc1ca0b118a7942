"""What this machine can do at best."""

import numba
import numpy as np
from measuring import fastest
from threadpoolctl import threadpool_limits


def peak_multiply_adds_per_s():
    """By a large float32 matrix product, on all threads."""
    matrix = np.ones((2048, 2048), np.float32)
    with threadpool_limits(numba.get_num_threads()):
        return len(matrix) ** 3 / fastest(lambda: matrix @ matrix, 5)


@numba.njit(parallel=True, fastmath=True)
def _total(values):
    return values.sum()


def stream_bytes_per_s():
    """By summing an array far larger than the caches, on all threads."""
    values = np.ones(2**28, np.float32)
    return values.nbytes / fastest(lambda: _total(values), 5)
