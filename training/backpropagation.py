"""The gradients of a loss in the network's weights, by the chain rule through the package's own convolutions."""

import numpy as np

from petrecon.kernels.compiling import kernel
from petrecon.kernels.simd import aligned_zeros, load, splat, store, where_positive
from petrecon.reconstruction.guide.convolution import (
    CHANNELS,
    TAPS,
    TILE,
    Neighbours,
    gather_parities,
    hadamard,
    kernel_weights,
    load_spaced,
    multiply,
    new_values,
    prefetch_part,
    store_spaced,
)
from petrecon.reconstruction.guide.network import Layers, run_layers


class Tape:
    """Every layer's values for one crop, which the backward pass needs. Each thread has its own."""

    def __init__(self, near: Neighbours, n_layers: int) -> None:
        self._near = near
        room = aligned_zeros((n_layers + 1, *new_values(near.of_corners).shape))  # one array gets large pages
        self._values = [each if i % 2 else each[: len(near.of_blocks) + 1] for i, each in enumerate(room)]
        self._at_blocks, self._at_corners = new_values(near.of_blocks), new_values(near.of_corners)

    def forward(self, layers: Layers, inputs: np.ndarray) -> np.ndarray:
        """The last layer's values. They and `inputs`, which may have fewer channels, are (block, octant, channel)."""
        self._values[0][:-1, :, : inputs.shape[2]] = inputs
        run_layers(layers, self._near, self._values)
        return self._values[-1][:-1]

    def backward(self, layers: Layers, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradients in the weights and the biases, from `slopes`: those in the first channels of the last values.

        A stage adds to the corners' values, so their gradient is a running sum as well.
        """
        of_weights, of_biases = aligned_zeros(layers.weights.shape), aligned_zeros(layers.biases.shape)
        at_blocks, at_corners, last = self._at_blocks, self._at_corners, len(layers.biases) - 1
        at_blocks[:], at_corners[:] = 0, 0
        at_blocks[:-1, :, : slopes.shape[2]] = slopes
        scratch = aligned_zeros(of_weights.shape[1:]), aligned_zeros(of_weights.shape[2:])
        for i in range(last, -1, -1):
            rectified = self._values[i + 1] if i % 2 and i < last else at_blocks[:0]
            if i % 2:
                rows, of_outputs, of_inputs = self._near.of_blocks, at_blocks, at_corners
            else:
                rows, of_outputs, of_inputs = self._near.of_corners, at_corners, at_blocks
                of_inputs[:] = 0
            transposed = kernel_weights(layers.weights[i].swapaxes(2, 3))
            given = self._values[i], rows, transposed, rectified, of_outputs
            _add_gradients(*given, of_inputs, of_weights[i], of_biases[i], *scratch)
        return of_weights / np.float32(of_weights.shape[2]), of_biases


@kernel(inline=True, allocates=False, cache=False)
def _through_rectifier(slopes: tuple, values: tuple) -> tuple:
    return (
        where_positive(values[0], slopes[0]),
        where_positive(values[1], slopes[1]),
        where_positive(values[2], slopes[2]),
        where_positive(values[3], slopes[3]),
        where_positive(values[4], slopes[4]),
        where_positive(values[5], slopes[5]),
        where_positive(values[6], slopes[6]),
        where_positive(values[7], slopes[7]),
    )


@kernel(allocates=False, cache=False)
def _add_gradients(
    values: np.ndarray,
    rows: np.ndarray,
    transposed: np.ndarray,
    rectified: np.ndarray,
    of_outputs: np.ndarray,
    of_inputs: np.ndarray,
    of_weights: np.ndarray,
    of_biases: np.ndarray,
    inputs: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Of one convolution of `values`, 16 rows at a time. `rectified` is its result if it rectifies, and else empty.

    For each tap and parity the convolution is Y = X W, so ∂W = Xᵀ ∂Y and ∂X = ∂Y Wᵀ. The transform is its own
    transpose. `inputs` and `slopes` are scratch space for X, which ∂X replaces, and for ∂Y.
    """
    n, zero = rows.shape[1], splat(np.float32(0), CHANNELS)
    for start in range(0, len(rows), CHANNELS):
        gather_parities(values, rows, start, inputs)
        for i in range(CHANNELS):
            at, parities = (start + i) * n * CHANNELS, (zero, zero, zero, zero, zero, zero, zero, zero)
            if start + i < len(rows):
                octants = load_spaced(of_outputs, at, CHANNELS, n)
                if len(rectified):
                    octants = _through_rectifier(octants, load_spaced(rectified, at, CHANNELS, n))
                parities = hadamard(octants, n)
            store_spaced(slopes, i * CHANNELS, TILE, parities, n)
            store(of_biases, 0, load(of_biases, 0, CHANNELS) + parities[0])
        ahead = rows[min(start + CHANNELS, len(rows) - 1), n - 1]
        for k in range(n):
            for j in range(TAPS):
                prefetch_part(values, ahead, k, j)
                if len(rectified):
                    prefetch_part(rectified, start + CHANNELS, k, j)
                multiply(inputs[j, k], 1, CHANNELS, slopes[k], of_weights[j, k], True)
                multiply(slopes[k], CHANNELS, 1, transposed[j, k], inputs[j, k], False)
        for i in range(min(CHANNELS, len(rows) - start)):
            for j in range(TAPS):
                octants = hadamard(load_spaced(inputs, j * n * TILE + i * CHANNELS, TILE, n), n)
                for h in range(8):
                    if h < 4 or n == 8:
                        at = (rows[start + i, j * (n - 1) ^ h] * n + h) * CHANNELS
                        store(of_inputs, at, load(of_inputs, at, CHANNELS) + octants[h])
