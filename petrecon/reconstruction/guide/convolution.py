"""Convolutions that commute with mirroring along each axis, at chosen blocks of an image and at their corners.

One goes from the blocks to their corners, and the next one back, so that neither shifts the image. Values are
(row, octant, channel). A row is a block or a corner, and a last row of zeros stands for every one left out. A mirror
swaps the octants, as it does a block's 2 x 2 x 2 pixels. A single plane has four quadrants in place of the octants.

Octants and a row's neighbours are both numbered 4 dz + 2 dy + dx. With ⊕ for the exclusive or,

    out[i, g] = biases + Σₕ values[rows[i, h], h] @ w₀[g ⊕ h] + values[rows[i, 7 - h], h] @ w₁[g ⊕ h].

So there are two taps: each octant is read from the neighbour that it points to, and from the opposite one.

This is a group convolution (Cohen and Welling 2016). The Walsh-Hadamard transform turns its sum over h into a product
for each parity k, which takes an eighth of the multiplications. The weights are held in that form, (tap, k, in, out).
"""

from typing import Any, NamedTuple

import numpy as np
from numba.core.codegen import get_host_cpu_features
from numpy.lib.stride_tricks import sliding_window_view

from petrecon.kernels.compiling import in_runs, kernel
from petrecon.kernels.simd import aligned_zeros, load, prefetch, splat, store, where_positive

CHANNELS = 16  # one vector. The kernels take as many rows at once, so that all their matrices are square.
TILE = CHANNELS**2
TAPS = 2
# Eight sums keep a core's multipliers busy. Without AVX-512 each row's sum takes two or more registers.
_ROWS_AT_ONCE = 8 if "+avx512f" in get_host_cpu_features() else 4


class Neighbours(NamedTuple):
    """Row numbers: of the blocks around each corner, (corner, octant), and of each block's corners."""

    of_corners: np.ndarray
    of_blocks: np.ndarray


def _row_numbers(chosen: np.ndarray) -> np.ndarray:
    return np.where(chosen, np.cumsum(chosen).reshape(chosen.shape) - 1, chosen.sum())


def neighbours(chosen: np.ndarray, depth: int) -> Neighbours:
    """Of the blocks that are `chosen`, (z, y, x), with `depth` pixels along z."""
    window = (depth, 2, 2)
    padded = np.pad(chosen, [(n - 1, n - 1) for n in window])
    corners = np.asarray(sliding_window_view(padded, window).any(axis=(3, 4, 5)))
    of_corners = sliding_window_view(_row_numbers(padded), window)[corners]
    of_blocks = sliding_window_view(_row_numbers(corners), window)[chosen]
    return Neighbours(of_corners.reshape(-1, 4 * depth), of_blocks.reshape(-1, 4 * depth))


def new_values(rows: np.ndarray) -> np.ndarray:
    """Zeros, for the results of a convolution over these `rows`."""
    return aligned_zeros((len(rows) + 1, rows.shape[1], CHANNELS))


def kernel_weights(weights: np.ndarray) -> np.ndarray:
    """With the factor that the kernels' two transforms leave out."""
    return np.divide(weights, weights.shape[1], out=aligned_zeros(weights.shape))


def convolve(
    values: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    biases: np.ndarray,
    out: np.ndarray,
    *,
    plus: np.ndarray | None = None,
    rectify: bool = False,
) -> None:
    """Write the convolution to `out`, after adding `plus` or taking max(·, 0). `plus` may be `out` itself."""
    assert values.shape[1:] == out.shape[1:] == (rows.shape[1], CHANNELS) and len(out) == len(rows) + 1
    assert weights.shape == (TAPS, rows.shape[1], CHANNELS, CHANNELS)
    arguments = values, rows, kernel_weights(weights), biases, out[:0] if plus is None else plus, rectify, out

    def work(first: int, end: int) -> None:
        _convolve(first, end, *arguments, aligned_zeros(weights.shape), aligned_zeros(weights.shape[1:]))

    in_runs(work, -(-len(rows) // CHANNELS), out.size)


@kernel(inline=True, allocates=False)
def _hadamard_of_four(a: Any, b: Any, c: Any, d: Any) -> tuple:
    return (a + b) + (c + d), (a - b) + (c - d), (a + b) - (c + d), (a - b) - (c - d)


@kernel(inline=True, allocates=False)
def hadamard(v: tuple, n: int) -> tuple:
    """Σₕ (-1)^(k·h) v[h], of the first `n` of eight vectors. `n` is 4 or 8."""
    a, b = _hadamard_of_four(v[0], v[1], v[2], v[3]), _hadamard_of_four(v[4], v[5], v[6], v[7])
    if n == 4:
        return a + a
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3], a[0] - b[0], a[1] - b[1], a[2] - b[2], a[3] - b[3]


@kernel(inline=True, allocates=False)
def load_spaced(array: np.ndarray, at: int, step: int, n: int) -> tuple:
    """Eight vectors, `step` apart. If `n` is 4, the last four repeat the first."""
    far = at + (n - 4) * step
    return (
        load(array, at, CHANNELS),
        load(array, at + step, CHANNELS),
        load(array, at + 2 * step, CHANNELS),
        load(array, at + 3 * step, CHANNELS),
        load(array, far, CHANNELS),
        load(array, far + step, CHANNELS),
        load(array, far + 2 * step, CHANNELS),
        load(array, far + 3 * step, CHANNELS),
    )


@kernel(inline=True, allocates=False)
def store_spaced(array: np.ndarray, at: int, step: int, v: tuple, n: int) -> None:
    """The first `n` of eight vectors, `step` apart. A loop of fixed length is unrolled, so `v` stays in registers."""
    for k in range(8):
        if k < 4 or n == 8:
            store(array, at + k * step, v[k])


@kernel(inline=True, allocates=False)
def _octant(values: np.ndarray, around: np.ndarray, flips: int, octant: int) -> Any:
    """Its channels in one of the rows `around`. In a plane, octants 4 to 7 repeat the quadrants."""
    octant &= len(around) - 1
    return load(values, (around[flips ^ octant] * len(around) + octant) * CHANNELS, CHANNELS)


@kernel(inline=True, allocates=False)
def gather_parities(values: np.ndarray, rows: np.ndarray, start: int, out: np.ndarray) -> None:
    """`out`, (tap, k, row, channel), gets the transformed inputs of 16 rows. Beyond the last row, it is taken again."""
    n = rows.shape[1]
    for i in range(CHANNELS):
        r = rows[min(start + i, len(rows) - 1)]
        for j in range(TAPS):
            s = j * (n - 1)
            low = _octant(values, r, s, 0), _octant(values, r, s, 1), _octant(values, r, s, 2), _octant(values, r, s, 3)
            top = _octant(values, r, s, 4), _octant(values, r, s, 5), _octant(values, r, s, 6), _octant(values, r, s, 7)
            store_spaced(out, j * n * TILE + i * CHANNELS, TILE, hadamard(low + top, n), n)


@kernel(inline=True, allocates=False)
def multiply(left: np.ndarray, down: int, across: int, right: np.ndarray, out: np.ndarray, adds: bool) -> None:
    """out = left @ right, or out += that, all 16 x 16. `left` is read in steps `down` its rows and `across` them.

    Several rows share each load from `right`, and their sums stay in registers.
    """
    zero, flat = splat(np.float32(0), CHANNELS), left.flat
    for i in range(0, CHANNELS, _ROWS_AT_ONCE):
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zero
        if adds:
            s0, s1, s2, s3, s4, s5, s6, s7 = load_spaced(out, i * CHANNELS, CHANNELS, _ROWS_AT_ONCE)
        for j in range(CHANNELS):
            w, at = load(right, j * CHANNELS, CHANNELS), i * down + j * across
            s0, s1 = s0 + splat(flat[at], CHANNELS) * w, s1 + splat(flat[at + down], CHANNELS) * w
            s2, s3 = s2 + splat(flat[at + 2 * down], CHANNELS) * w, s3 + splat(flat[at + 3 * down], CHANNELS) * w
            if _ROWS_AT_ONCE == 8:
                s4, s5 = s4 + splat(flat[at + 4 * down], CHANNELS) * w, s5 + splat(flat[at + 5 * down], CHANNELS) * w
                s6, s7 = s6 + splat(flat[at + 6 * down], CHANNELS) * w, s7 + splat(flat[at + 7 * down], CHANNELS) * w
        store_spaced(out, i * CHANNELS, CHANNELS, (s0, s1, s2, s3, s4, s5, s6, s7), _ROWS_AT_ONCE)


@kernel(inline=True, allocates=False)
def prefetch_part(values: np.ndarray, row: int, k: int, j: int) -> None:
    """Of the 16 rows from `row` on, a part for each parity k and tap j, so that memory is read during products."""
    for line in range(j, CHANNELS, TAPS):
        prefetch(values, (row * values.shape[1] + k * CHANNELS + line) * CHANNELS)


@kernel(allocates=False)
def _convolve(
    first: int,
    end: int,
    values: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    biases: np.ndarray,
    plus: np.ndarray,
    rectify: bool,
    out: np.ndarray,
    inputs: np.ndarray,
    sums: np.ndarray,
) -> None:
    """For some batches of 16 rows. `inputs` and `sums` are scratch space."""
    n, bias = rows.shape[1], load(biases, 0, CHANNELS)
    for start in range(first * CHANNELS, end * CHANNELS, CHANNELS):
        gather_parities(values, rows, start, inputs)
        ahead = rows[min(start + CHANNELS, len(rows) - 1), n - 1]
        for k in range(n):
            for j in range(TAPS):
                prefetch_part(values, ahead, k, j)
                prefetch_part(out, start, k, j)
                multiply(inputs[j, k], CHANNELS, 1, weights[j, k], sums[k], j > 0)
        for i in range(min(CHANNELS, len(rows) - start)):
            octants = hadamard(load_spaced(sums, i * CHANNELS, TILE, n), n)
            for g in range(8):
                if g < 4 or n == 8:
                    at, value = ((start + i) * n + g) * CHANNELS, octants[g] + bias
                    value = value + load(plus, at, CHANNELS) if len(plus) else value
                    store(out, at, where_positive(value, value) if rectify else value)
