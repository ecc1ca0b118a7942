"""Train the networks of `--anatomy learned`, for planes and for volumes, and write their weights.

python training/train_guide.py LABEL_FOLDER petrecon/reconstruction/guide

It needs PyTorch 2.9 or later, and under an hour on two cores that have bfloat16. The folder holds FreeSurfer label maps
of whole heads. The shipped weights come from the first 8 of SynthSeg's training maps (Billot et al., Medical Image
Analysis 2023; Apache-2.0).
"""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from operator import methodcaller
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from crops import Crop, interpolated, random_crop
from guide_examples import Example, example
from guide_network import Network
from symmetry import SCALAR, Direction
from threadpoolctl import threadpool_limits

from petrecon._jit import using_threads
from petrecon.io import load_labels
from petrecon.reconstruction.guide.network import WEIGHTS_VERSION, compressed, correction


class Recipe(NamedTuple):
    """`directions` are the seeds of the hidden channels, as in `symmetry`. `crop` is (z, y, x), in pixels."""

    n_scans: int
    directions: list[Direction]
    n_stages: int
    crop: tuple[int, int, int]
    batch: int
    n_steps: int
    rate: float = 0.005
    decay: float = 0.05


CORNERS, EDGES, SIDES, ENDS = (1, 1, 1), (0, 1, 1), (0, 0, 1), (1, 0, 0)
OBLIQUE, RIMS = (0, 1, 2), (1, 0, 1)
RECIPES = {
    2: Recipe(720, [OBLIQUE] * 3 + [EDGES, SIDES] * 2 + [SCALAR] * 8, 12, (1, 56, 56), 8, 4500),
    3: Recipe(352, [CORNERS, ENDS] * 2 + [OBLIQUE, RIMS, EDGES, SIDES] + [SCALAR] * 4, 12, (24, 32, 32), 4, 14000),
}
FIRST_WEIGHT, SECOND_WEIGHT = 0.6, 0.25  # the second component decides about a fifth of the frames
_head = cache(load_labels)


def numbered_example(paths: list[Path], seed: int, is_3d: bool, number: int) -> Example:
    """Each has its own random numbers, so that none depends on the number of processes."""
    with using_threads(1), threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        return example(_head(paths[number % len(paths)]), is_3d, np.random.default_rng([seed, is_3d, number]))


def _squared_errors(estimate: torch.Tensor, iterate: torch.Tensor, truth: torch.Tensor) -> torch.Tensor:
    """(crop, 2). Errors in hot spots count for less, or they would decide alone.

    The weights depend on the input only, so the best estimate is still the mean of the truths that it allows.
    """
    weights = torch.stack([iterate[:, 0].clamp(min=1) ** -2, (1 + iterate[:, 1].square()).rsqrt()], 1)
    return (weights * (estimate - truth).square()).mean((2, 3, 4))


def _component_weights(whole: Example) -> np.ndarray:
    """(2,). Errors differ a hundredfold between scans, so they are taken relative to the iterate's."""
    iterate, truth = (torch.from_numpy(each[None]).float() for each in whole[:2])
    first, second = _squared_errors(iterate, iterate, truth)[0].tolist()
    return np.array([FIRST_WEIGHT / (first + 0.01), SECOND_WEIGHT / (second + 0.02) * (second > 0)], np.float32)


def _gradients(network: Network, crops: list[Crop], weights: torch.Tensor) -> tuple[tuple, list]:
    """Of the weighted squared error. With them, each component's error after the correction and before it."""
    arrays = [(*each, *compressed(each.iterate)) for each in map(interpolated, crops)]
    iterate, truth, facts, inputs, factors = (torch.from_numpy(np.array(each)).float() for each in zip(*arrays))
    with torch.autocast("cpu", enabled=torch.cpu.get_capabilities().get("avx512_bf16", False)):
        estimate = iterate + factors * network(inputs, facts)
    after, before = ((weights * _squared_errors(each, iterate, truth)).mean(0) for each in (estimate, iterate))
    return torch.autograd.grad(after.sum(), list(network.parameters())), [after.tolist(), before.tolist()]


def train(examples: list[Example], recipe: Recipe, rng: np.random.Generator) -> Network:
    """Least squares, by Muon (Jordan et al. 2024)."""
    torch.set_num_threads(1)
    examples = [each for each in examples if len(each.facts) >= recipe.crop[0]]
    weights = torch.from_numpy(np.array([_component_weights(each) for each in examples]))
    network = Network(recipe.crop[0] > 1, recipe.directions, recipe.n_stages)
    kernels = [each.weights.free for each in (network.first, *network.middle)]
    others = [each for each in network.parameters() if not any(each is kernel for kernel in kernels)]
    optimisers = [
        *(torch.optim.Muon(half, lr=recipe.rate, weight_decay=recipe.decay) for half in (kernels[::2], kernels[1::2])),
        torch.optim.Adam(others, lr=0.2 * recipe.rate, betas=(0.9, 0.99), fused=True),
    ]

    def share_of_rate(step: int) -> float:
        return min((step + 1) / 50, (1 - step / recipe.n_steps) / 0.8, 1)

    schedules = [torch.optim.lr_scheduler.LambdaLR(each, share_of_rate) for each in optimisers]
    parameters, sums, start = list(network.parameters()), np.zeros((2, 2)), time.monotonic()
    pool = ThreadPoolExecutor(2, initializer=torch.set_num_threads, initargs=(1,))
    for step in range(1, recipe.n_steps + 1):
        # Half a batch on each core is a little faster than PyTorch's own threads.
        halves = rng.integers(len(examples), size=(2, recipe.batch // 2))
        crops = [[random_crop(examples[i], recipe.crop, rng) for i in half] for half in halves]
        gradients, errors = zip(*pool.map(partial(_gradients, network), crops, weights[halves]))
        for parameter, first, second in zip(parameters, *gradients):
            parameter.grad = (first + second) / 2
        torch.nn.utils.clip_grad_norm_(parameters, 1.0)
        list(pool.map(methodcaller("step"), optimisers))
        for each in schedules:
            each.step()
        sums += np.sum(errors, axis=0)
        if step % max(recipe.n_steps // 10, 1) == 0:
            seconds, ratios = time.monotonic() - start, (sums[0] / (sums[1] + 1e-30)).round(3)
            print(f"step {step}, {seconds:.0f} s: {ratios} of the components' squared errors", flush=True)
            sums[:] = 0
    pool.shutdown()
    return network


def write(network: Network, path: Path, check: Example) -> None:
    """After a check that the package's network gives what PyTorch does."""
    layers, pair = network.layers(), check.iterate.astype(np.float32)
    inputs, factors = compressed(pair)
    theirs = factors * network(torch.from_numpy(inputs[None]), torch.from_numpy(check.facts[None]))[0].detach().numpy()
    np.testing.assert_allclose(correction(layers, pair, check.facts, np.ones(pair.shape[1:], bool)), theirs, atol=1e-3)
    named = {f"{name}{i}": each.astype(np.float16) for i, layer in enumerate(layers) for name, each in zip("wb", layer)}
    np.savez_compressed(path, format_version=WEIGHTS_VERSION, **named)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("labels", type=Path)
    parser.add_argument("output", type=Path, help="a folder")
    parser.add_argument("--heads", type=int, default=8, help="use only the first so many")
    parser.add_argument("--axes", type=int, nargs="+", choices=RECIPES, default=list(RECIPES))
    parser.add_argument("--effort", type=float, default=1.0, help="a factor on the numbers of scans and steps")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if not (paths := sorted(options.labels.glob("*.nii*"))[: options.heads]) or not options.output.is_dir():
        parser.error("give a folder with NIfTI label maps, and an existing one for the weights")
    for n_axes in options.axes:
        recipe, start = RECIPES[n_axes], time.monotonic()
        with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
            make = partial(numbered_example, paths, options.seed, n_axes == 3)
            examples = list(pool.map(make, range(round(options.effort * recipe.n_scans))))
        print(f"{len(examples)} scans in {n_axes}D, {time.monotonic() - start:.0f} s", flush=True)
        torch.manual_seed(options.seed)
        recipe = recipe._replace(n_steps=round(options.effort * recipe.n_steps))
        network = train(examples, recipe, np.random.default_rng(options.seed))
        write(network, options.output / f"weights_{n_axes}d.npz", examples[0])


if __name__ == "__main__":
    main()
