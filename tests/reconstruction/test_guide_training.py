"""The training of the learned guide: its gradients, its optimiser, and that a seed gives weights that work."""

import importlib
import subprocess
import sys

import numpy as np
import pytest
from helpers import REFERENCE, ROOT, needs_reference
from scipy import ndimage

from petrecon.reconstruction.guide.convolution import neighbours
from petrecon.reconstruction.guide.network import Layers, correction, shipped_layers


@pytest.fixture
def fitting(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "training")
    return importlib.import_module("fitting")


def blurred_example(fitting, shape, rng):
    truth = 0.7 + ndimage.gaussian_filter(rng.normal(size=(2, *shape)), (0, 1, 1, 1))
    iterate = ndimage.gaussian_filter(truth, (0, 1, 1, 1))
    return fitting.Example(np.float32(iterate), np.float32(truth), np.zeros((shape[0], 6), np.float32))


@pytest.mark.parametrize("shape", [(1, 10, 14), (6, 6, 10)])
def test_the_gradients_are_the_finite_differences_of_the_packages_network(fitting, shape):
    rng, depth = np.random.default_rng(0), min(shape[0], 2)
    crop, sizes = blurred_example(fitting, shape, rng), [(6, 2, 4 * depth, 16, 16), (6, 16)]
    crop.iterate[0] = np.minimum(crop.iterate[0], 1)  # so that the first component's pixels weigh the same
    layers = Layers(*(np.float32(rng.normal(0, 0.1, size)) for size in sizes))
    tape = fitting.Tape(neighbours(np.ones(np.floor_divide(shape, (depth, 2, 2)), bool), depth), 6)
    *gradients, _ = fitting.gradients(layers, tape, crop, np.float32([1, 0]))

    def loss(part, layer, change):
        moved = Layers(*(each.copy() for each in layers))
        moved[part][layer] += change
        estimate = crop.iterate + correction(moved, crop.iterate, crop.facts, np.ones(shape, bool))
        return np.square(estimate - crop.truth)[0].mean(dtype=float)

    for part, gradient in enumerate(gradients):
        for layer, own in enumerate(gradient):
            step = 3e-3 * own / np.linalg.norm(own)
            slope = (loss(part, layer, step) - loss(part, layer, -step)) / 6e-3
            assert slope == pytest.approx(np.linalg.norm(own), rel=0.02)


def test_muons_steps_have_singular_values_near_one(fitting):
    matrix = np.random.default_rng(0).normal(size=(32, 16)) * np.geomspace(1, 30, 16)
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    found = left.T @ importlib.import_module("muon").orthogonalised(matrix) @ right.T
    np.testing.assert_allclose(found, np.diag(np.diag(found)), atol=1e-9)
    np.testing.assert_allclose(np.diag(found), 1, atol=0.33)


def test_a_short_training_learns_to_sharpen_and_repeats_from_its_seed(fitting):
    rng = np.random.default_rng(0)
    new, *examples = (blurred_example(fitting, (1, 40, 40), rng) for _ in range(9))
    recipe = fitting.Recipe(8, 1, [fitting.Phase(200, 2, (1, 16, 16), turned=False)], rate=0.05)
    layers, again = (fitting.train(examples, recipe, np.random.default_rng(1)) for _ in range(2))
    assert np.array_equal(layers.weights, again.weights)
    estimate = new.iterate + correction(layers, new.iterate, new.facts, np.ones((1, 40, 40), bool))
    assert np.square(estimate - new.truth)[0].mean() < 0.7 * np.square(new.iterate - new.truth)[0].mean()


@needs_reference
def test_the_script_makes_weights_like_the_shipped_ones(tmp_path):
    folders = REFERENCE / "public/heads", tmp_path
    subprocess.run([sys.executable, ROOT / "training/train_guide.py", *folders, "--effort", "0.002"], check=True)
    for n_axes in (2, 3):
        with np.load(tmp_path / f"weights_{n_axes}d.npz") as stored:
            assert stored["weights"].shape == shipped_layers(n_axes).weights.shape
            assert np.isfinite(stored["weights"]).all() and stored["weights"][-1].any()
