"""The network: a residual one, whose convolutions commute with mirroring. training/ makes its weights.

Each pixel has a channel per component, and one per fact about the scan (Zhang et al. 2018). A convolution takes each
block of 2 x 2 x 2 pixels to its corners. Each residual stage goes back to the blocks, rectifies, and returns to the
corners. A last convolution gives the pixels' corrections. A single plane has a network of its own, without z.

The weights are tied, so that it commutes with swapping two axes too (training/symmetry.py).
"""

from collections.abc import Callable
from functools import cache
from importlib.resources import as_file, files
from typing import Any, NamedTuple

import numpy as np

from petrecon.reconstruction.guide.convolution import CHANNELS, Neighbours, convolved, neighbours

WEIGHTS_VERSION = 4
USUAL_VALUE = 0.7  # of the first component in a head, which is taken off the input
PEAKS_ABOVE = (2.0, 0.0)  # for each component, the size beyond which its values are compressed


class Layers(NamedTuple):
    """As in `convolution`: `weights` is (layer, tap, parity, in, out), and `biases` (layer, out)."""

    weights: np.ndarray
    biases: np.ndarray


@cache
def shipped_layers(n_axes: int) -> Layers:
    path = files("petrecon.reconstruction.guide") / f"weights_{n_axes}d.npz"
    with as_file(path) as file, np.load(file) as stored:
        assert stored["format_version"] == WEIGHTS_VERSION
        return Layers(stored["weights"].astype(np.float32), stored["biases"].astype(np.float32))


def compressed(pair: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What the layers see of a `pair` of components, (..., 2), and the factors on their corrections.

    Lesions and vessels reach a hundred units. Of such a peak, the layers see and correct the inverse hyperbolic sine.
    """
    limits = np.array(PEAKS_ABOVE, np.float32)
    inputs = np.clip(pair, -limits, limits)
    peaks = pair - inputs
    inputs += np.arcsinh(peaks)
    inputs[..., 0] -= USUAL_VALUE
    return inputs, np.sqrt(1 + peaks * peaks)


def blocks(images: np.ndarray) -> np.ndarray:
    """A view of (image, z, y, x), as (z, y, x, dz, dy, dx, image)."""
    (n, nz, ny, nx), depth = images.shape, min(images.shape[1], 2)
    return images.reshape(n, nz // depth, depth, ny // 2, 2, nx // 2, 2).transpose(1, 3, 5, 2, 4, 6, 0)


def run_layers(layers: Layers, near: Neighbours, values: Any, convolve: Callable[..., Any] = convolved) -> Any:
    """From the blocks' `values`, (octant, row, channel), to their corrections. Training gives its own `convolve`."""
    (first, *hidden, last) = zip(*layers)
    at_corners = convolve(values, near.of_corners, *first)
    for to_blocks, to_corners in zip(hidden[::2], hidden[1::2]):
        at_blocks = convolve(at_corners, near.of_blocks, *to_blocks).clip(0)
        at_corners = at_corners + convolve(at_blocks, near.of_corners, *to_corners)
    return convolve(at_corners, near.of_blocks, *last)


def first_values(inputs: np.ndarray, facts: np.ndarray) -> np.ndarray:
    """(octant, row, channel), from the `inputs` and the `facts` of each block's pixels, (block, dz, dy, dx, -1)."""
    known = np.concatenate([inputs, np.broadcast_to(facts, (*inputs.shape[:-1], facts.shape[-1]))], axis=-1)
    known = known.reshape(len(known), -1, known.shape[-1]).swapaxes(0, 1)
    return np.pad(known, ((0, 0), (0, 1), (0, CHANNELS - known.shape[-1]))).astype(np.float32)


def correction(layers: Layers, pair: np.ndarray, facts: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """What to add to a `pair` of components, (2, z, y, x) with even sides or one plane. `facts` is (z, fact).

    Only the blocks that hold a `wanted` pixel, (z, y, x), are read and corrected.
    """
    depth, chosen = min(pair.shape[1], 2), np.asarray(blocks(wanted[None]).any(axis=(3, 4, 5, 6)))
    near, (inputs, factors) = neighbours(chosen, depth), compressed(blocks(pair)[chosen])
    values = first_values(inputs, facts.reshape(-1, depth, 1, 1, facts.shape[1])[np.nonzero(chosen)[0]])
    change = np.zeros(pair.shape, np.float32)
    blocks(change)[chosen] = factors * run_layers(layers, near, values)[:, :-1, :2].swapaxes(0, 1).reshape(inputs.shape)
    return change
