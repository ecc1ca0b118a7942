"""Train the network of `--anatomy learned`, and write its weights. It needs PyTorch, and about 30 minutes on two cores.

python training/train_guide.py LABEL_FOLDER petrecon/reconstruction/guide/weights.npz

The folder holds FreeSurfer label maps of whole heads. The shipped weights come from the first 8 of SynthSeg's training
maps (Billot et al., Medical Image Analysis 2023; Apache-2.0).
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
from guide_examples import example
from torch import nn

from petrecon.io import load_labels
from petrecon.reconstruction.guide.network import WEIGHTS_VERSION, run_network

CHANNELS, BLOCKS, BATCH, CROP = 48, 4, 12, 56


class Network(nn.Module):
    """As `petrecon.reconstruction.guide.network`."""

    def __init__(self, n_images, n_facts):
        super().__init__()
        widths = [4 * n_images + n_facts, *[CHANNELS] * (2 * BLOCKS + 1), 4]
        self.layers = nn.ModuleList(nn.Conv2d(a, b, 3, padding=1) for a, b in zip(widths, widths[1:]))
        nn.init.zeros_(self.layers[-1].weight)

    def forward(self, images, facts):
        blocks = nn.functional.pixel_unshuffle(images, 2)
        state = torch.cat([blocks, facts[:, :, None, None].expand(-1, -1, *blocks.shape[2:])], 1)
        state = self.layers[0](state.contiguous(memory_format=torch.channels_last))
        for first, second in zip(self.layers[1:-1:2], self.layers[2:-1:2]):
            state = state + second(torch.relu(first(state)))
        return images[:, 0] + nn.functional.pixel_shuffle(self.layers[-1](state), 2)[:, 0]


def examples(paths, n, rng):
    """Planes with their facts. A fifth of the scans are slabs in 3D."""
    heads, found = [load_labels(path) for path in paths], []
    for k in range(n):
        if (made := example(heads[k % len(heads)], rng, k % 5 == 0)) and min(made[0].shape[2:]) >= CROP:
            found += [(plane, made[1]) for plane in made[0]]
    return found


def batch(planes, rng):
    """Random crops, flipped and transposed at random."""
    crops, facts = [], []
    for i in rng.integers(len(planes), size=BATCH):
        plane, own = planes[i]
        y, x = (rng.integers(n - CROP + 1) for n in plane.shape[1:])
        crop = plane[:, y : y + CROP, x : x + CROP][:, :: rng.choice([-1, 1]), :: rng.choice([-1, 1])]
        crops.append(crop.swapaxes(1, 2) if rng.integers(2) else crop)
        facts.append(own)
    return torch.from_numpy(np.array(crops, np.float32)), torch.from_numpy(np.array(facts))


def train(planes, steps, rng):
    """Each crop's squared error counts relative to its first input's, so that faint scans do not decide alone."""
    network = Network(len(planes[0][0]) - 1, len(planes[0][1])).to(memory_format=torch.channels_last)
    optimiser, losses = torch.optim.Adam(network.parameters()), []
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1.5e-3, total_steps=steps, pct_start=0.08)
    for step in range(1, steps + 1):
        crops, facts = batch(planes, rng)
        before = (crops[:, 0] - crops[:, -1]).square().mean((1, 2)) + 2e-3
        with torch.autocast("cpu", enabled=torch.cpu.get_capabilities().get("avx512_bf16", False)):
            estimate = network(crops[:, :-1], facts)  # in bfloat16, twice as fast, where the processor has it
        loss = ((estimate - crops[:, -1]).square().mean((1, 2)) / before).mean()
        optimiser.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        schedule.step()
        losses.append(loss.item())
        if step % 250 == 0:
            print(f"step {step}: {np.mean(losses[-250:]):.3f} of the input's squared error", flush=True)
    return network


def write(network, path, plane, facts):
    """After a check that NumPy gives what PyTorch does."""
    layers = [
        (each.weight.detach().numpy().transpose(2, 3, 1, 0), each.bias.detach().numpy()) for each in network.layers
    ]
    images = plane[:-1].astype(np.float32)
    theirs = network(torch.from_numpy(images[None]), torch.from_numpy(facts[None]))[0].detach().numpy()
    np.testing.assert_allclose(run_network(layers, images, facts), theirs, atol=1e-3)
    named = {
        f"{name}{i}": values.astype(np.float16) for i, layer in enumerate(layers) for name, values in zip("wb", layer)
    }
    np.savez_compressed(path, format_version=WEIGHTS_VERSION, **named)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("labels", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--heads", type=int, default=8, help="use only the first so many")
    parser.add_argument("--scans", type=int, default=1500)
    parser.add_argument("--steps", type=int, default=14000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.manual_seed(options.seed)
    generator = np.random.default_rng(options.seed)
    made = examples(sorted(options.labels.glob("*.nii*"))[: options.heads], options.scans, generator)
    print(f"{len(made)} planes", flush=True)
    write(train(made, options.steps, generator), options.output, *made[0])
