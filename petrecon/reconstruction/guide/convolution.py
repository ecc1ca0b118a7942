"""Convolutions with 2 x 2 x 2 taps, or 2 x 2 in a single plane, at chosen blocks of an image and at their corners.

One goes from the blocks to their corners, and the next one back, so that neither shifts the image. Values are
(block, channel) or (corner, channel), in C order, with a last row of zeros that stands for every block left out.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from petrecon._jit import in_runs, kernel
from petrecon._simd import load, splat, store

_LANES = 16
_ROWS_AT_ONCE = 6 * 64  # so that their neighbours' values stay in the cache


class Neighbours(NamedTuple):
    """Row numbers: of the blocks around each corner, (corner, tap), and of each block's corners, (block, tap)."""

    of_corners: np.ndarray
    of_blocks: np.ndarray


def _row_numbers(chosen: np.ndarray) -> np.ndarray:
    return np.where(chosen, np.cumsum(chosen).reshape(chosen.shape) - 1, chosen.sum())


def neighbours(chosen: np.ndarray, depth: int) -> Neighbours:
    """Of the blocks that are `chosen`, (z, y, x), for kernels with `depth` taps along z."""
    taps = (depth, 2, 2)
    padded = np.pad(chosen, [(n - 1, n - 1) for n in taps])
    corners = np.asarray(sliding_window_view(padded, taps).any(axis=(3, 4, 5)))
    of_corners = sliding_window_view(_row_numbers(padded), taps)[corners]
    of_blocks = sliding_window_view(_row_numbers(corners), taps)[chosen]
    return Neighbours(of_corners.reshape(-1, 4 * depth), of_blocks.reshape(-1, 4 * depth))


def convolved(
    values: np.ndarray, rows: np.ndarray, weights: np.ndarray, biases: np.ndarray, onto: np.ndarray | None = None
) -> np.ndarray:
    """out[i] = biases + Σₜ values[rows[i, t]] @ weights[t], for `weights` (dz, dy, dx, in, out).

    With `onto`, whose channels are a multiple of 16, the result is added to that, in place.
    """
    n_out = len(biases)
    matrix = np.pad(np.vstack([biases, weights.reshape(-1, n_out)]), [(0, 0), (0, -n_out % _LANES)])
    panels = np.ascontiguousarray(matrix.reshape(len(matrix), -1, _LANES).swapaxes(0, 1), np.float32)
    out = np.zeros((len(rows) + 1, matrix.shape[1]), np.float32) if onto is None else onto
    assert out.shape == (len(rows) + 1, matrix.shape[1]) and matrix.shape[0] == 1 + rows.shape[1] * values.shape[1]
    values = np.ascontiguousarray(values, np.float32)
    in_runs(_add_products, -(-len(rows) // _ROWS_AT_ONCE), len(rows) * len(matrix), values, rows, panels, out)
    return out[:, :n_out]


@kernel(allocates=False)
def _add_products(
    first: int, end: int, values: np.ndarray, rows: np.ndarray, panels: np.ndarray, out: np.ndarray
) -> None:
    """For some batches of rows. A panel has the biases and then the weights of 16 output channels.

    Six rows share each load of weights, and their sums stay in registers. Beyond the last row, it is taken again.
    """
    last, n_in, n_out = len(rows) - 1, values.shape[1], out.shape[1]
    for batch in range(first, end):
        for p in range(len(panels)):
            panel = panels[p]
            for i in range(batch * _ROWS_AT_ONCE, min((batch + 1) * _ROWS_AT_ONCE, last + 1), 6):
                s0 = s1 = s2 = s3 = s4 = s5 = load(panel, 0, _LANES)
                for t in range(rows.shape[1]):
                    v0, v1 = values[rows[i, t]], values[rows[min(i + 1, last), t]]
                    v2, v3 = values[rows[min(i + 2, last), t]], values[rows[min(i + 3, last), t]]
                    v4, v5 = values[rows[min(i + 4, last), t]], values[rows[min(i + 5, last), t]]
                    for c in range(n_in):
                        w = load(panel, (1 + t * n_in + c) * _LANES, _LANES)
                        s0, s1 = s0 + splat(v0[c], _LANES) * w, s1 + splat(v1[c], _LANES) * w
                        s2, s3 = s2 + splat(v2[c], _LANES) * w, s3 + splat(v3[c], _LANES) * w
                        s4, s5 = s4 + splat(v4[c], _LANES) * w, s5 + splat(v5[c], _LANES) * w
                for row, sums in enumerate((s0, s1, s2, s3, s4, s5), i):
                    if row <= last:
                        at = row * n_out + p * _LANES
                        store(out, at, load(out, at, _LANES) + sums)
