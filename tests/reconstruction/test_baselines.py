"""The relative difference prior against STIR and a generic solver, and ML-EM with principal components."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import relative_error
from scipy.optimize import minimize
from tiny_problems import data_term, system_matrix, tiny_scan

from petrecon import reconstruct
from petrecon.geometry import ImageGrid
from petrecon.reconstruction.methods.rdp import neighbour_weights, rdp_derivatives
from petrecon.simulation.scores import frame_mse, summary_mse

# What STIR 6.3.1's RelativeDifferencePrior gives on `IMAGE`, with gamma 2 and epsilon 0.1. Two planes of the gradient.
GRID, IMAGE = ImageGrid((3, 3, 4), (3.0, 2.0, 2.0)), 1.0 + np.arange(36).reshape(3, 3, 4) ** 2 % 7
STIR_VALUE = 60.36445
STIR_GRADIENT = [
    [-2.13171, -1.2599, 1.88983, 0.31715],
    [0.18396, 2.56991, -1.90697, -3.07236],
    [-1.15264, 1.74709, -0.07038, 0.22088],
    [1.62877, -1.8932, -4.39647, -1.12685],
    [2.43206, 0.48189, 0.48189, 2.43206],
    [-1.12685, -4.39647, -1.8932, 1.62877],
]


def rdp_value(image, grid, epsilon):
    """By its definition, over all pairs of neighbours."""
    index, x = np.indices(grid.shape).reshape(3, -1).T, image.ravel()
    steps = index[:, None] - index
    distances = np.linalg.norm(steps * grid.voxel_size_mm, axis=2)
    j, k = np.nonzero(np.abs(steps).max(axis=2) == 1)
    terms = (x[j] - x[k]) ** 2 / (x[j] + x[k] + 2 * np.abs(x[j] - x[k]) + epsilon)
    return 0.5 * np.sum(grid.voxel_size_mm[2] / distances[j, k] * terms)


def test_the_prior_is_stirs():
    found = np.empty((2, 1, *GRID.shape), np.float32)
    rdp_derivatives(IMAGE[None].astype(np.float32), neighbour_weights(GRID), np.float32([0.1]), found)
    assert rdp_value(IMAGE, GRID, 0.1) == pytest.approx(STIR_VALUE, rel=1e-5)
    assert found[0, 0, :2] == pytest.approx(np.reshape(STIR_GRADIENT, (2, 3, 4)), abs=1e-4)


@pytest.mark.parametrize("rings", [1, 2])
def test_rdp_reaches_the_minimum(rings):
    scan = tiny_scan(rings)
    image, data = reconstruct(scan, "rdp", tolerance=1e-6, iterations=3000), data_term(scan, scan.grid, 0.0)
    beta, epsilon = (image.metadata["petrecon"]["weights"][name][-1] for name in ("beta", "epsilon"))
    seen = data.model.seen.ravel()
    rows, counts = (system_matrix(data) * scan.factors.reshape(-1, 1))[seen], scan.counts[-1].ravel()[seen]

    def criterion(x):
        mean = scan.frame_scales[-1] * rows @ x + 0.3
        return np.sum(mean - counts * np.log(mean)) + beta * rdp_value(x, scan.grid, epsilon)

    bounds = [(0, None if inside else 0) for inside in data.support.ravel()]
    best = minimize(criterion, data.support.ravel() * 1.0, bounds=bounds, options={"ftol": 1e-13, "maxfun": 10**5})
    assert relative_error(image.values[-1].ravel(), best.x) < 0.01


def test_rdp_goes_on_from_a_checkpoint(brain, tmp_path):
    def stop(iteration, _):
        if iteration == 8:
            raise KeyboardInterrupt

    scan, saving = brain.select_frames([8, 15]), {"checkpoint": tmp_path / "run", "checkpoint_every_s": 0}
    with pytest.raises(KeyboardInterrupt):
        reconstruct(scan, "rdp", callback=stop, **saving)
    seen = []
    resumed = reconstruct(scan, "rdp", resume=True, callback=lambda iteration, _: seen.append(iteration), **saving)
    assert seen[0] == 8 and np.array_equal(resumed.values, reconstruct(scan, "rdp").values)


def test_unfiltered_components_add_up_to_mlem(brain):
    image = reconstruct(brain, "pca-em", iterations=10, component_filters_mm=[0] * brain.n_frames)
    assert relative_error(image.values, reconstruct(brain, "mlem", iterations=10).values) < 1e-4


def test_principal_components_beat_one_filter_without_seeing_the_truth(brain):
    images = [reconstruct(replace(brain, truth=None), method) for method in ("pca-em", "sieves")]
    with_components, sieves = (summary_mse(frame_mse(each, brain.truth), brain.truth) for each in images)
    assert with_components < 0.85 * sieves
