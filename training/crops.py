"""Random parts of the examples, changed so that the network cannot learn a few hundred scans by heart."""

from typing import NamedTuple

import numpy as np
import torch
from guide_examples import Example

# Exact facts would tell the scans apart, and with them their tissues' contrasts.
FACT_NOISE = np.array([0.2, 0.1, 0.3, 0.4, 0.2, 0.3])


class Crop(NamedTuple):
    """Some planes of an example, with noisy facts; and the pixels to take from each plane, (y, x, axis)."""

    planes: Example
    pixels: np.ndarray


def random_crop(whole: Example, shape: tuple[int, int, int], rng: np.random.Generator) -> Crop:
    """It is turned about z by any angle. Its centre is in the head, if ten tries find such a place."""
    depth, (nz, ny, nx) = shape[0], whole.truth.shape[1:]
    for _ in range(10):
        z, y, x = rng.integers([nz - depth + 1, ny, nx])
        if whole.iterate[0, z + depth // 2, y, x] > 0.3:
            break
    angle, offsets = rng.uniform(0, np.pi / 2), np.stack(np.indices(shape[1:]), -1) - np.divide(shape[1:], 2)
    pixels = [y, x] + offsets @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    low, high = np.maximum(pixels.min(axis=(0, 1)).astype(int) - 1, 0), pixels.max(axis=(0, 1)).astype(int) + 3
    box = np.s_[:, z : z + depth, low[0] : high[0], low[1] : high[1]]
    facts = whole.facts[box[1]] + rng.normal(0, FACT_NOISE)
    return Crop(Example(whole.iterate[box], whole.truth[box], facts.astype(np.float32)), pixels - low)


def interpolated(crop: Crop) -> Example:
    """By cubic convolution, with zeros beyond the planes' edges."""
    images = torch.from_numpy(np.concatenate(crop.planes[:2])).float()
    grid = torch.from_numpy((2 * crop.pixels + 1) / images.shape[2:] - 1).float().flip(-1)
    values = torch.nn.functional.grid_sample(images.flatten(0, 1)[None], grid[None], "bicubic", align_corners=False)
    iterate, truth = values.reshape(2, 2, -1, *grid.shape[:2]).numpy()
    return Example(iterate, truth, crop.planes.facts)
