"""The network of `petrecon.reconstruction.guide.network`, in PyTorch and with tied weights."""

import torch
from numpy import ndarray
from symmetry import SCALAR, Direction, Tied, permutations
from torch import nn

from petrecon.reconstruction.guide.network import Layers

N_FACTS = 6


class Convolution(nn.Module):
    """From channels to channels, with some taps, each given by their permutations. `gain` scales the first weights."""

    def __init__(self, source: ndarray, taps: ndarray, target: ndarray, gain: float, *, to_corners: bool) -> None:
        super().__init__()
        bound, self.padding = gain / (taps.shape[1] * source.shape[1]) ** 0.5, int(to_corners)
        self.weights, self.biases = Tied(bound, target, taps, source), Tied(bound, target)

    def kernel(self) -> torch.Tensor:
        """(out, dz, dy, dx, in)."""
        return self.weights().unflatten(1, (-1, 2, 2))

    def forward(self, values: torch.Tensor) -> torch.Tensor:
        """`values` is (crop, channel, z, y, x), or without z for single planes."""
        kernel = self.kernel().movedim(-1, 1)
        if values.ndim == 4:
            return nn.functional.conv2d(values, kernel[:, :, 0], self.biases(), padding=self.padding)
        return nn.functional.conv3d(values, kernel, self.biases(), padding=self.padding)


class Network(nn.Module):
    def __init__(self, is_3d: bool, directions: list[Direction], n_stages: int) -> None:
        super().__init__()
        corner = (int(is_3d), 1, 1)  # a block's pixels and a kernel's taps both lie in such directions
        taps, hidden = permutations(corner), permutations(*directions)
        self.first = Convolution(permutations(corner, corner, *[SCALAR] * N_FACTS), taps, hidden, 1, to_corners=True)
        self.middle = nn.ModuleList(
            Convolution(hidden, taps, hidden, gain, to_corners=to_corners)
            for gain, to_corners in [(1, False), (0.2, True)] * n_stages
        )
        self.last = Convolution(hidden, taps, permutations(corner, corner), 0, to_corners=False)

    def forward(self, inputs: torch.Tensor, facts: torch.Tensor) -> torch.Tensor:
        """The corrections of compressed `inputs`, (crop, 2, z, y, x), given `facts`, (crop, z, fact)."""
        (n, _, nz, ny, nx), depth = inputs.shape, min(inputs.shape[2], 2)
        blocks = inputs.reshape(n, 2, -1, depth, ny // 2, 2, nx // 2, 2).permute(0, 2, 4, 6, 1, 3, 5, 7)
        block_facts = facts.unflatten(1, (-1, depth)).mean(2)[:, :, None, None].expand(*blocks.shape[:4], -1)
        at_corners = self.first(torch.cat([blocks.flatten(4), block_facts], -1).squeeze(1).movedim(-1, 1))
        for to_blocks, to_corners in zip(self.middle[::2], self.middle[1::2]):
            at_corners = to_corners(to_blocks(at_corners).relu_()).add_(at_corners)
        out = self.last(at_corners).movedim(1, -1).reshape(blocks.shape)
        return out.permute(0, 4, 1, 5, 2, 6, 3, 7).reshape(n, 2, nz, ny, nx).float()

    @torch.no_grad()
    def layers(self) -> Layers:
        """As the package holds them."""
        convolutions = (self.first, *self.middle, self.last)
        return [(each.kernel().movedim(0, -1).numpy(), each.biases().numpy()) for each in convolutions]
