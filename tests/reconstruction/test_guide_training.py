"""The training of the learned guide: it fits the network that the package runs, and a seed gives weights that work."""

import importlib
import subprocess
import sys

import numpy as np
import pytest
from helpers import REFERENCE, ROOT, needs_reference
from scipy import ndimage

from petrecon.reconstruction.guide.network import Layers, correction, shipped_layers


@pytest.fixture
def fitting(monkeypatch):
    pytest.importorskip("torch")
    monkeypatch.syspath_prepend(ROOT / "training")
    return importlib.import_module("fitting")


def blurred_example(fitting, shape, rng):
    truth = 0.7 + ndimage.gaussian_filter(rng.normal(size=(2, *shape)), (0, 1, 1, 1))
    iterate = ndimage.gaussian_filter(truth, (0, 1, 1, 1))
    return fitting.Example(np.float32(iterate), np.float32(truth), np.zeros((shape[0], 6), np.float32))


@pytest.mark.parametrize("shape", [(1, 10, 14), (6, 6, 10)])
@pytest.mark.slow
def test_the_error_is_that_of_the_packages_network(fitting, shape):
    rng = np.random.default_rng(0)
    crops, network = (
        [blurred_example(fitting, shape, rng) for _ in range(2)],
        fitting.Network(2, 2 + (shape[0] > 1), rng),
    )
    network.matrices[-1].data += 0.3
    layers, errors = Layers(*(each.detach().numpy() for each in network.layers())), []
    for crop in crops:
        crop.iterate[0] = np.minimum(crop.iterate[0], 1)  # so that the first component's pixels weigh the same
        change = correction(layers, crop.iterate, crop.facts, np.ones(shape, bool))
        errors.append(np.square(crop.iterate + change - crop.truth)[0].mean())
    near = fitting._side_by_side(fitting.Phase(1, 2, shape))
    after, before = fitting.squared_errors(network.layers(), near, crops, [np.float32([1, 0])] * 2).tolist()
    assert after == pytest.approx(np.mean(errors), rel=1e-4) != before


@pytest.mark.slow
def test_a_short_training_learns_to_sharpen_and_repeats_from_its_seed(fitting):
    rng = np.random.default_rng(0)
    new, *examples = (blurred_example(fitting, (1, 40, 40), rng) for _ in range(9))
    recipe = fitting.Recipe(8, 1, [fitting.Phase(200, 2, (1, 16, 16), turned=False)], rate=0.05)
    layers, again = (fitting.train(examples, recipe, np.random.default_rng(1)) for _ in range(2))
    assert np.allclose(layers.weights, again.weights, atol=0.02)
    estimate = new.iterate + correction(layers, new.iterate, new.facts, np.ones((1, 40, 40), bool))
    assert np.square(estimate - new.truth)[0].mean() < 0.7 * np.square(new.iterate - new.truth)[0].mean()


@needs_reference
@pytest.mark.slow
def test_the_script_makes_weights_like_the_shipped_ones(tmp_path, fitting):
    folders = REFERENCE / "public/heads", tmp_path
    subprocess.run([sys.executable, ROOT / "training/train_guide.py", *folders, "--effort", "0.002"], check=True)
    for n_axes in (2, 3):
        with np.load(tmp_path / f"weights_{n_axes}d.npz") as stored:
            assert stored["weights"].shape == shipped_layers(n_axes).weights.shape
            assert np.isfinite(stored["weights"]).all() and stored["weights"][-1].any()
