"""Least squares for the network's weights, on random crops of the examples."""

import time
from typing import NamedTuple

import numpy as np
import torch
from crops import random_crop
from guide_examples import Example
from scipy.linalg import hadamard
from symmetry import ties

from petrecon.reconstruction.guide.convolution import CHANNELS, TAPS, Neighbours, mixed, neighbours
from petrecon.reconstruction.guide.network import Layers, blocks, compressed, first_values, run_layers

FIRST_WEIGHT, SECOND_WEIGHT = 0.6, 0.25  # the second component decides about a fifth of the frames


class Phase(NamedTuple):
    """`crop` is (z, y, x), in pixels. `turned` crops lie at any angle about z."""

    n_steps: int
    batch: int
    crop: tuple[int, int, int]
    turned: bool = True


class Recipe(NamedTuple):
    n_scans: int
    n_stages: int
    phases: list[Phase]
    rate: float = 0.012
    decay: float = 0.05


def _pixel_weights(iterate: np.ndarray) -> np.ndarray:
    """(..., 2), like `iterate`. Errors in hot spots count for less, or they would decide alone.

    The weights depend on the input only, so the best estimate is still the mean of the truths that it allows.
    """
    return 1 / np.stack([np.square(np.maximum(iterate[..., 0], 1)), np.sqrt(1 + np.square(iterate[..., 1]))], -1)


def component_weights(whole: Example) -> np.ndarray:
    """(2,). Errors differ a hundredfold between scans, so they are taken relative to the iterate's."""
    iterate, truth = (each.reshape(2, -1).T.astype(np.float32) for each in whole[:2])
    first, second = (_pixel_weights(iterate) * np.square(iterate - truth)).mean(axis=0, dtype=float)
    return np.array([FIRST_WEIGHT / (first + 0.01), SECOND_WEIGHT / (second + 0.02) * (second > 0)], np.float32)


def _convolved(values: torch.Tensor, taps: np.ndarray, weights: torch.Tensor, biases: torch.Tensor) -> torch.Tensor:
    inputs = values.reshape(-1, CHANNELS).index_select(0, torch.from_numpy(taps.ravel())).reshape(*taps.shape, -1)
    out = mixed(inputs, weights, biases, torch.from_numpy(hadamard(len(taps), np.float32)))
    return torch.nn.functional.pad(out, (0, 0, 0, 1))


class Network(torch.nn.Module):
    """Each stage starts by adding little, and the last layer by correcting nothing.

    A layer has one matrix for each parity, (tap and in, out), since Muon steps each matrix as a whole.
    """

    def __init__(self, n_stages: int, n_axes: int, rng: np.random.Generator) -> None:
        super().__init__()
        self._ties = [torch.from_numpy(each) for each in ties(2 * n_stages + 2, n_axes)]
        gains = np.array([1, *[1, 0.2] * n_stages, 0])[:, None, None, None, None] / (TAPS * CHANNELS) ** 0.5
        weights = np.float32(gains * rng.uniform(-1, 1, self._ties[0].numel())[self._ties[0].numpy()])
        self.matrices = torch.nn.ParameterList(
            map(torch.tensor, weights.swapaxes(1, 2).reshape(-1, TAPS * CHANNELS, CHANNELS))
        )
        self.biases = torch.nn.Parameter(torch.zeros(len(gains), CHANNELS))

    def layers(self) -> Layers:
        """Each element is the mean of those that it is tied to."""
        weights = (
            torch.stack(list(self.matrices)).reshape(len(self.biases), -1, TAPS, CHANNELS, CHANNELS).swapaxes(1, 2)
        )
        means = []
        for values, groups in zip((weights, self.biases), self._ties):
            sums = torch.zeros(values.numel()).index_add(0, groups.ravel(), values.reshape(-1))
            means.append(sums[groups] / torch.bincount(groups.ravel())[groups])
        return Layers(*means)


def _side_by_side(phase: Phase) -> Neighbours:
    """Of a batch of crops that follow each other along z, with an empty layer of blocks between them."""
    depth = min(phase.crop[0], 2)
    one = np.ones(np.floor_divide(phase.crop, (depth, 2, 2)), bool)
    return neighbours(np.tile(np.pad(one, ((0, 1), (0, 0), (0, 0))), (phase.batch, 1, 1)), depth)


def squared_errors(layers: Layers, near: Neighbours, crops: list[Example], weights: list[np.ndarray]) -> torch.Tensor:
    """(2,): the weighted mean squared error of the crops after the network's correction, and before it."""

    def in_blocks(images: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([blocks(each).reshape(-1, *blocks(each).shape[3:]) for each in images])

    iterate, truth = in_blocks([each.iterate for each in crops]), in_blocks([each.truth for each in crops])
    shape = crops[0].truth.shape[1:]
    facts = in_blocks([np.broadcast_to(each.facts.T[..., None, None], (each.facts.shape[1], *shape)) for each in crops])
    shares = in_blocks([np.broadcast_to(each[:, None, None, None], (2, *shape)) for each in weights])
    inputs, factors = compressed(iterate)
    change = run_layers(layers, near, torch.from_numpy(first_values(inputs, facts)), _convolved)[:, :-1, :2]
    before, shares = torch.from_numpy(iterate - truth), torch.from_numpy(shares * _pixel_weights(iterate))
    after = before + torch.from_numpy(factors) * change.swapaxes(0, 1).reshape(before.shape)
    return torch.stack([2 * (shares * each**2).mean() for each in (after, before)])


def train(examples: list[Example], recipe: Recipe, rng: np.random.Generator) -> Layers:
    """By Muon (Jordan et al. 2024), and Adam for the biases. The last layer gets a twentieth of the rate.

    The rate rises for 50 steps, and falls to 0 over the last four fifths.
    """
    n_axes, n_steps = 2 + (recipe.phases[0].crop[0] > 1), sum(each.n_steps for each in recipe.phases)
    network, weights = Network(recipe.n_stages, n_axes, rng), [component_weights(each) for each in examples]
    matrices = list(network.matrices)
    groups = [{"params": matrices[: -(2**n_axes)]}, {"params": matrices[-(2**n_axes) :], "lr": recipe.rate / 20}]
    optimisers = [
        torch.optim.Muon(groups, recipe.rate, weight_decay=recipe.decay, momentum=0.9),
        torch.optim.Adam([network.biases], recipe.rate / 20),
    ]
    schedules = [
        torch.optim.lr_scheduler.LambdaLR(each, lambda step: min((step + 1) / 50, (1 - step / n_steps) / 0.8, 1))
        for each in optimisers
    ]
    step, sums, start = 0, np.zeros(2), time.monotonic()
    for phase in recipe.phases:
        near, deep_enough = _side_by_side(phase), [i for i, e in enumerate(examples) if len(e.facts) >= phase.crop[0]]
        for _ in range(phase.n_steps):
            chosen = rng.choice(deep_enough, phase.batch)
            crops = [random_crop(examples[i], phase.crop, rng, turned=phase.turned) for i in chosen]
            errors = squared_errors(network.layers(), near, crops, [weights[i] for i in chosen])
            network.zero_grad()
            errors[0].backward()
            for optimiser, schedule in zip(optimisers, schedules):
                optimiser.step()
                schedule.step()
            step, sums = step + 1, sums + errors.detach().numpy()
            if step % max(n_steps // 20, 1) == 0:
                print(
                    f"step {step}, {time.monotonic() - start:.0f} s: {sums[0] / sums[1]:.3f} of the error", flush=True
                )
                sums[:] = 0
    return Layers(*(each.detach().numpy() for each in network.layers()))
