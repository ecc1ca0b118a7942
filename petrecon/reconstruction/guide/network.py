"""The network, in NumPy. training/train_guide.py has the same one in PyTorch, and writes the weights.

Each 2 x 2 block of pixels becomes one, with four times the channels (Zhang et al. 2018). A 3 x 3 convolution, residual
blocks of two more, and a last one give a correction to the first input.
"""

from functools import cache
from importlib.resources import as_file, files

import numpy as np

WEIGHTS_VERSION = 1
Layers = list[tuple[np.ndarray, np.ndarray]]


@cache
def shipped_layers() -> Layers:
    """Each convolution's weights, (dy, dx, channel in, channel out), and its biases."""
    with as_file(files("petrecon.reconstruction.guide") / "weights.npz") as path, np.load(path) as stored:
        assert stored["format_version"] == WEIGHTS_VERSION
        return [tuple(stored[f"{name}{i}"].astype(np.float32) for name in "wb") for i in range(len(stored) // 2)]


def _convolved(values: np.ndarray, weights: np.ndarray, biases: np.ndarray) -> np.ndarray:
    """(y, x, channel), with zeros beyond the edges. In the flattened image, a shift is a contiguous view."""
    ny, nx, n = values.shape
    padded = np.zeros((ny + 3, nx + 2, n), np.float32)
    padded[1 : ny + 1, 1:-1] = values
    flat, size = padded.reshape(-1, n), ny * (nx + 2)
    out = sum(flat[dy * (nx + 2) + dx :][:size] @ weights[dy, dx] for dy, dx in np.ndindex(3, 3))
    return np.reshape(out, (ny, nx + 2, -1))[:, :nx] + biases


def run_network(layers: Layers, images: np.ndarray, facts: np.ndarray) -> np.ndarray:
    """(y, x) from `images`, (channel, y, x) with even sides, and a few numbers that hold for all pixels."""
    n, ny, nx = images.shape
    blocks = images.reshape(n, ny // 2, 2, nx // 2, 2).transpose(1, 3, 0, 2, 4).reshape(ny // 2, nx // 2, -1)
    state = _convolved(np.dstack([blocks, np.broadcast_to(facts, (*blocks.shape[:2], len(facts)))]), *layers[0])
    for first, second in zip(layers[1:-1:2], layers[2:-1:2]):
        state += _convolved(np.maximum(_convolved(state, *first), 0), *second)
    change = _convolved(state, *layers[-1]).reshape(ny // 2, nx // 2, 2, 2).transpose(0, 2, 1, 3)
    return images[0] + change.reshape(ny, nx)
