"""Least squares for the network's weights, on random crops of the examples."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numba
import numpy as np
from backpropagation import Tape
from crops import random_crop
from guide_examples import Example
from muon import Muon
from symmetry import Ties, ties

from petrecon.reconstruction.guide.convolution import CHANNELS, TAPS, neighbours
from petrecon.reconstruction.guide.network import Layers, blocks, compressed

FIRST_WEIGHT, SECOND_WEIGHT = 0.6, 0.25  # the second component decides about a fifth of the frames
THREADS = 2  # each draws its own crops, so the result depends on this number, and not on the machine's cores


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


def gradients(layers: Layers, tape: Tape, crop: Example, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Of the weighted squared error, in the weights and biases. Then each component's error after and before."""
    facts = np.broadcast_to(crop.facts.T[..., None, None], (crop.facts.shape[1], *crop.truth.shape[1:]))
    shape = (crop.truth[0].size // layers.weights.shape[2], layers.weights.shape[2], -1)
    iterate, truth, facts = (blocks(each).reshape(shape) for each in (crop.iterate, crop.truth, facts))
    (inputs, factors), before = compressed(iterate), iterate - truth
    after = before + factors * tape.forward(layers, np.dstack([inputs, facts]))[..., :2]
    weights = weights * _pixel_weights(iterate) / np.float32(crop.truth[0].size)
    errors = np.array([np.einsum("ijc,ijc->c", weights * each, each) for each in (after, before)])
    return *tape.backward(layers, 2 * weights * factors * after), errors


def first_layers(n_stages: int, of_weights: Ties, rng: np.random.Generator) -> Layers:
    """Each stage starts by adding little, and the last layer by correcting nothing."""
    gains = np.array([1, *[1, 0.2] * n_stages, 0])[:, None, None, None, None] / (TAPS * CHANNELS) ** 0.5
    weights = gains * rng.uniform(-1, 1, of_weights.groups.size)[of_weights.groups]
    return Layers(np.float32(weights), np.zeros((len(gains), CHANNELS), np.float32))


def _by_parity(weights: np.ndarray) -> np.ndarray:
    """(layer, parity, tap and in, out): the blocks on the diagonal of each layer's matrix."""
    return weights.swapaxes(1, 2).reshape(len(weights), weights.shape[2], -1, CHANNELS)


def _batches(
    layers: Layers, examples: list[Example], phases: list[Phase], rng: np.random.Generator
) -> Iterator[list[np.ndarray]]:
    """For each step, the means of `gradients` over a batch, at what `layers` then holds."""
    weights, streams = [component_weights(each) for each in examples], rng.spawn(THREADS)

    def share(phase: Phase, tape: Tape, stream: np.random.Generator) -> list[tuple[np.ndarray, ...]]:
        deep_enough = [i for i, each in enumerate(examples) if len(each.facts) >= phase.crop[0]]
        return [
            gradients(layers, tape, random_crop(examples[i], phase.crop, stream, turned=phase.turned), weights[i])
            for i in stream.choice(deep_enough, phase.batch // THREADS)
        ]

    with ThreadPoolExecutor(THREADS, initializer=numba.set_num_threads, initargs=(1,)) as pool:
        for phase in phases:
            depth = min(phase.crop[0], 2)
            near = neighbours(np.ones(np.floor_divide(phase.crop, (depth, 2, 2)), bool), depth)
            tapes = [Tape(near, len(layers.biases)) for _ in streams]
            for _ in range(phase.n_steps):
                found = [each for part in pool.map(partial(share, phase), tapes, streams) for each in part]
                yield [sum(each) / np.float32(len(found)) for each in zip(*found)]


def train(examples: list[Example], recipe: Recipe, rng: np.random.Generator) -> Layers:
    """The rate rises for 50 steps, and falls to 0 over the last four fifths. The last layer gets a twentieth of it.

    A gradient over twice the usual length is shortened to that.
    """
    of_weights, of_biases = ties(2 * recipe.n_stages + 2, 2 + (recipe.phases[0].crop[0] > 1))
    layers, n_steps = first_layers(recipe.n_stages, of_weights, rng), sum(each.n_steps for each in recipe.phases)
    matrices = _by_parity(layers.weights).copy()
    for_matrices, for_biases = Muon(matrices, recipe.decay), Muon(layers.biases[..., None], 0)
    shares = np.array([1] * (len(matrices) - 1) + [0.05], np.float32)[:, None, None]
    sums, start, usual = np.zeros((2, 2)), time.monotonic(), 0.0
    for step, (in_weights, in_biases, errors) in enumerate(_batches(layers, examples, recipe.phases, rng), 1):
        in_weights, in_biases = of_weights.mean(in_weights), of_biases.mean(in_biases)
        length = float(np.linalg.norm(in_weights))
        factor = min(2 * usual / length, 1) if step > 20 else 1
        usual += (factor * length - usual) / min(step, 50)
        rates = shares * np.float32(recipe.rate * min(step / 50, (1 - (step - 1) / n_steps) / 0.8, 1))
        for_matrices.step(_by_parity(factor * in_weights), rates[..., None])
        for_biases.step(factor * in_biases[..., None], rates)
        layers.weights[:] = matrices.reshape(*matrices.shape[:2], -1, CHANNELS, CHANNELS).swapaxes(1, 2)
        sums += errors
        if step % max(n_steps // 20, 1) == 0:
            seconds, ratios = time.monotonic() - start, (sums[0] / (sums[1] + 1e-30)).round(3)
            print(f"step {step}, {seconds:.0f} s: {ratios} of the components' squared errors", flush=True)
            sums[:] = 0
    return layers._replace(weights=of_weights.mean(layers.weights), biases=of_biases.mean(layers.biases))
