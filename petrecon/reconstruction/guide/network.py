"""The network, as it runs in the package. training/guide_network.py has the same one in PyTorch.

Each block of 2 x 2 x 2 pixels has eight channels per component, and one per fact about the scan (Zhang et al. 2018). A
convolution takes them to the blocks' corners. Each residual stage goes back to the blocks, rectifies, and returns to
the corners. A last convolution gives the blocks' corrections. A single plane has a network of its own, without z.

For the same time in training, many layers of 8 taps give a smaller error than fewer of 27, or than wider ones.
"""

from functools import cache
from importlib.resources import as_file, files

import numpy as np

from petrecon.reconstruction.guide.convolution import convolved, neighbours

WEIGHTS_VERSION = 3
USUAL_VALUE = 0.7  # of the first component in a head, which is taken off the input
PEAKS_ABOVE = (2.0, 0.0)  # for each component, the size beyond which its values are compressed
Layers = list[tuple[np.ndarray, np.ndarray]]


@cache
def shipped_layers(n_axes: int) -> Layers:
    """Each convolution's weights, (dz, dy, dx, in, out), and biases."""
    path = files("petrecon.reconstruction.guide") / f"weights_{n_axes}d.npz"
    with as_file(path) as file, np.load(file) as stored:
        assert stored["format_version"] == WEIGHTS_VERSION
        return [tuple(stored[f"{name}{i}"].astype(np.float32) for name in "wb") for i in range(len(stored) // 2)]


def compressed(pair: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What the layers see of a `pair` of components, (2, z, y, x), and the factors on their corrections.

    Lesions and vessels reach a hundred units. Of such a peak, the layers see and correct the inverse hyperbolic sine.
    """
    limits = np.array(PEAKS_ABOVE, np.float32)[:, None, None, None]
    inputs = np.clip(pair, -limits, limits)
    peaks = pair - inputs
    inputs += np.arcsinh(peaks)
    inputs[0] -= USUAL_VALUE
    return inputs, np.hypot(1, peaks)


def _blocks(images: np.ndarray) -> np.ndarray:
    """A view of (image, z, y, x), as (z, y, x, image, dz, dy, dx)."""
    (n, nz, ny, nx), depth = images.shape, min(images.shape[1], 2)
    return images.reshape(n, nz // depth, depth, ny // 2, 2, nx // 2, 2).transpose(1, 3, 5, 0, 2, 4, 6)


def correction(layers: Layers, pair: np.ndarray, facts: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """What to add to a `pair` of components, (2, z, y, x) with even sides or one plane. `facts` is (z, fact).

    Only the blocks that hold a `wanted` pixel, (z, y, x), are read and corrected.
    """
    (first, *middle, last), depth = layers, min(pair.shape[1], 2)
    inputs, factors = compressed(pair)
    chosen = np.asarray(_blocks(wanted[None]).any(axis=(3, 4, 5, 6)))
    near = neighbours(chosen, depth)
    block_facts = facts.reshape(-1, depth, facts.shape[1]).mean(axis=1)[np.nonzero(chosen)[0]]
    at_blocks = np.hstack([_blocks(inputs)[chosen].reshape(-1, 8 * depth), block_facts])
    at_corners = convolved(np.pad(at_blocks, [(0, 1), (0, 0)]), near.of_corners, *first)
    for to_blocks, to_corners in zip(middle[::2], middle[1::2]):
        at_blocks = convolved(at_corners, near.of_blocks, *to_blocks)
        convolved(np.maximum(at_blocks, 0, out=at_blocks), near.of_corners, *to_corners, onto=at_corners)
    change = np.zeros(pair.shape, np.float32)
    _blocks(change)[chosen] = convolved(at_corners, near.of_blocks, *last)[:-1].reshape(-1, 2, depth, 2, 2)
    return change * factors
