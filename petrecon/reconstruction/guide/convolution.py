"""Convolutions that commute with mirroring along each axis, at chosen blocks of an image and at their corners.

One goes from the blocks to their corners, and the next one back, so that neither shifts the image. Values are
(octant, row, channel). A row is a block or a corner, and a last row of zeros stands for every one left out. A mirror
swaps the octants, as it does a block's 2 x 2 x 2 pixels. A single plane has four quadrants in place of the octants.

Octants and a row's neighbours are both numbered 4 dz + 2 dy + dx. With ⊕ for the exclusive or,

    out[g, i] = biases + Σₕ values[h, rows[i, h]] @ w₀[g ⊕ h] + values[h, rows[i, 7 - h]] @ w₁[g ⊕ h].

So there are two taps: each octant is read from the neighbour that it points to, and from the opposite one.

This is a group convolution (Cohen and Welling 2016). The Walsh-Hadamard transform turns its sum over h into a product
for each parity k, which takes an eighth of the multiplications. The weights are held in that form, (tap, k, in, out).
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import hadamard

from petrecon.kernels.compiling import in_runs

CHANNELS, TAPS = 16, 2
_ROWS_AT_ONCE = 256  # whose inputs stay in the cache


class Neighbours(NamedTuple):
    """What each corner reads of the blocks, and each block of the corners: (octant, row, tap).

    They are indices into values whose octants and rows lie along one axis.
    """

    of_corners: np.ndarray
    of_blocks: np.ndarray


def _around(source: np.ndarray, target: np.ndarray, window: tuple[int, int, int]) -> np.ndarray:
    """For each `target` that is True, its neighbours among those of `source`."""
    n_rows, octants = int(source.sum()), np.arange(4 * window[0])[:, None]
    numbers = np.where(source, np.cumsum(source).reshape(source.shape) - 1, n_rows)
    rows = sliding_window_view(numbers, window)[target].reshape(-1, len(octants)).T
    return np.stack([rows, rows[::-1]], axis=-1) + (octants * (n_rows + 1))[..., None]


def neighbours(chosen: np.ndarray, depth: int) -> Neighbours:
    """Of the blocks that are `chosen`, (z, y, x), with `depth` pixels along z."""
    window = (depth, 2, 2)
    padded = np.pad(chosen, [(n - 1, n - 1) for n in window])
    corners = np.asarray(sliding_window_view(padded, window).any(axis=(3, 4, 5)))
    return Neighbours(_around(padded, corners, window), _around(corners, chosen, window))


def mixed(inputs: Any, weights: Any, biases: Any, transform: Any) -> Any:
    """From the taps, (octant, row, tap, channel), to (octant, row, channel). They are NumPy's arrays or PyTorch's.

    `transform` is Hadamard's matrix.
    """
    n = len(inputs)
    parities = (transform @ inputs.reshape(n, -1)).reshape(n, -1, TAPS * CHANNELS)
    products = parities @ weights.swapaxes(0, 1).reshape(n, -1, CHANNELS)
    products[0] += n * biases  # parity 0 goes to all octants alike
    return (transform / n @ products.reshape(n, -1)).reshape(n, -1, CHANNELS)


def convolved(values: np.ndarray, taps: np.ndarray, weights: np.ndarray, biases: np.ndarray) -> np.ndarray:
    """At the rows of `taps`, which is one of the `Neighbours`; with a last row of zeros."""
    (n, n_rows, _), flat = taps.shape, values.reshape(-1, CHANNELS)
    out, transform = np.empty((n, n_rows + 1, CHANNELS), np.float32), hadamard(n, np.float32)
    out[:, -1] = 0

    def work(first: int, end: int) -> None:
        for start in range(first, end, _ROWS_AT_ONCE):
            rows = slice(start, min(start + _ROWS_AT_ONCE, end))
            out[:, rows] = mixed(flat.take(taps[:, rows], axis=0), weights, biases, transform)

    in_runs(work, n_rows, out.size)
    return out
