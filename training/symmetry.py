"""Weights that are tied, so that the network also commutes with every swap of two axes.

With the mirrors that the convolutions have built in, that makes all 48 symmetries of a cube, or the 8 of a square. Each
crop then teaches what its 48 images would. A swap permutes the parities, and the hidden channels that belong to an
axis. The first layer's inputs and the last one's outputs belong to none.
"""

import itertools

import numpy as np

from petrecon.reconstruction.guide.convolution import CHANNELS, TAPS

_AXIAL_SETS = {2: 5, 3: 3}  # sets of one channel per axis; the other channels are scalars


class Ties:
    """`groups` has, for each element of an array, the flat index of the first element that it is tied to."""

    def __init__(self, groups: np.ndarray) -> None:
        self.groups, self._sizes = groups, np.bincount(groups.ravel())[groups]

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Each element becomes the mean of its group."""
        return (np.bincount(self.groups.ravel(), values.ravel())[self.groups] / self._sizes).astype(np.float32)


def ties(n_layers: int, n_axes: int) -> tuple[Ties, Ties]:
    """Of the weights, (layer, tap, parity, in, out), and of the biases, (layer, out)."""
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
    return Ties(np.min(of_weights, axis=0)), Ties(np.min(of_biases, axis=0))
