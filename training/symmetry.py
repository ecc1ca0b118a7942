"""Weights that are tied, so that the network also commutes with every swap of two axes.

With the mirrors that the convolutions have built in, that makes all 48 symmetries of a cube, or the 8 of a square. Each
crop then teaches what its 48 images would. A swap permutes the parities, and the hidden channels that belong to an
axis. The first layer's inputs and the last one's outputs belong to none.
"""

import itertools

import numpy as np

from petrecon.reconstruction.guide.convolution import CHANNELS, TAPS

_AXIAL_SETS = {2: 5, 3: 3}  # sets of one channel per axis; the other channels are scalars


def ties(n_layers: int, n_axes: int) -> tuple[np.ndarray, np.ndarray]:
    """For each element, the flat index of the first that it is tied to.

    The weights are (layer, tap, parity, in, out), and the biases (layer, out).
    """
    shape = (n_layers, TAPS, 2**n_axes, CHANNELS, CHANNELS)
    weights, biases = np.arange(np.prod(shape)).reshape(shape), np.arange(n_layers * CHANNELS).reshape(n_layers, -1)
    n_axial, of_weights, of_biases = _AXIAL_SETS[n_axes] * n_axes, [], []
    for order in itertools.permutations(range(n_axes)):
        parities = np.arange(2**n_axes).reshape((2,) * n_axes).transpose(order).ravel()
        channels = np.r_[np.arange(n_axial).reshape(-1, n_axes)[:, order].ravel(), n_axial:CHANNELS]
        swapped = weights[:, :, parities]
        swapped[1:] = swapped[1:].take(channels, axis=3)
        swapped[:-1] = swapped[:-1].take(channels, axis=4)
        of_weights.append(swapped)
        of_biases.append(np.vstack([biases[:-1, channels], biases[-1]]))
    return np.min(of_weights, axis=0), np.min(of_biases, axis=0)
