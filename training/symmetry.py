"""Weights that are tied so that a mirrored or transposed image gives the mirrored or transposed result.

Each channel stands for a direction, and a symmetry of the grid permutes the channels as it does their directions (Cohen
and Welling 2016). A crop then teaches all its 16 mirror images at once, and training is about three times as fast.
"""

import itertools

import numpy as np
import torch
from torch import nn

Direction = tuple[int, ...]  # (z, y, x)
SCALAR = (0, 0, 0)  # which every symmetry leaves in place

_SYMMETRIES = [
    np.eye(3, dtype=int)[axes] * signs
    for axes in ([0, 1, 2], [0, 2, 1])
    for signs in itertools.product((1, -1), repeat=3)
]


def permutations(*seeds: Direction) -> np.ndarray:
    """(symmetry, channel): where each channel goes. A seed gives one for each of its images, in sorted order."""
    images = [sorted({tuple(each @ seed) for each in _SYMMETRIES}) for seed in seeds]
    channels = [(k, direction) for k, directions in enumerate(images) for direction in directions]
    index = {channel: i for i, channel in enumerate(channels)}
    return np.array([[index[k, tuple(each @ direction)] for k, direction in channels] for each in _SYMMETRIES])


class Tied(nn.Module):
    """An array with one axis for each of `permutations`, whose entries are equal where a symmetry exchanges them.

    `free` is its parameter: a matrix for Muon if there are several axes. It starts uniform within ±`bound`.
    """

    def __init__(self, bound: float, *permutations: np.ndarray) -> None:
        super().__init__()
        self.shape = [each.shape[1] for each in permutations]
        entries = np.arange(np.prod(self.shape)).reshape(self.shape)
        least = np.min([entries[np.ix_(*moved)] for moved in zip(*permutations)], axis=0)
        _, orbit, sizes = np.unique(least, return_inverse=True, return_counts=True)
        self.orbit, self.sizes = torch.from_numpy(orbit.ravel()), torch.from_numpy(sizes).float()
        start = torch.empty(len(sizes)).uniform_(-bound, bound)[self.orbit]
        self.free = nn.Parameter(start.view(self.shape[0], -1).squeeze(1))

    def forward(self) -> torch.Tensor:
        means = torch.zeros_like(self.sizes).index_add(0, self.orbit, self.free.flatten()) / self.sizes
        return means.index_select(0, self.orbit).view(self.shape)
