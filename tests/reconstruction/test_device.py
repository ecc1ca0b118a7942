"""The PyTorch path, on the CPU, against the compiled kernels."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import relative_error, small_layout, small_model

import petrecon
from petrecon.geometry import ImageGrid
from petrecon.geometry.poses import pose_matrices
from petrecon.projection import Projector
from petrecon.projection.warp import FieldWarp, Warp

pytestmark = pytest.mark.slow
torch = pytest.importorskip("torch", reason="the torch extra is not installed")


@pytest.mark.parametrize(("rings", "span", "tof"), [(1, 1, False), (1, 1, True), (4, 1, False), (6, 3, True)])
def test_tensors_project_as_arrays_do_with_gradients(rings, span, tof):
    layout, rng = small_layout(rings, span, 48, 21, tof=tof), np.random.default_rng(0)
    projector = Projector(layout, ImageGrid((2 * rings - 1, 20, 23), (4, 11, 10)), psf_fwhm_mm=12)
    x, y = (rng.random((6, *shape), np.float32) for shape in (projector.input_shape, projector.output_shape))
    images = torch.tensor(x).unflatten(0, (2, 3)).requires_grad_()
    lines = projector.forward(images)
    (lines.flatten(0, 1) * torch.tensor(y)).sum().backward()
    assert relative_error(lines.detach().flatten(0, 1).numpy(), projector.forward(x)) < 1e-4
    assert relative_error(images.grad.flatten(0, 1).numpy(), projector.adjoint(y)) < 1e-4
    assert (
        relative_error(
            projector.adjoint(torch.tensor(y[0, ..., :3, :]), np.arange(3)).numpy(),
            projector.adjoint(y[0, ..., :3, :], np.arange(3)),
        )
        < 1e-4
    )


def test_warps_agree_and_have_exact_transposes():
    from petrecon.projection.tensors import TensorWarp

    grid, rng = ImageGrid((6, 15, 16), (3, 4, 4)), np.random.default_rng(0)
    x, y = rng.random((2, *grid.shape), np.float32)
    field = FieldWarp(grid, grid, rng.normal(0, 4, (3, 2, 3, 3)), ImageGrid((2, 3, 3), (15, 30, 30)))
    for warp in (field, Warp(grid, grid, pose_matrices(np.array([3, -2, 4, 0.1, 0, 0.2])))):
        own = TensorWarp(warp.places, grid.shape, grid.shape, torch.device("cpu"))
        assert np.vdot(warp.forward(x), y) == pytest.approx(np.vdot(x, warp.adjoint(y)), rel=1e-5)
        assert relative_error(own.forward(torch.tensor(x[None]))[0].numpy(), warp.forward(x)) < 1e-4
        assert relative_error(own.adjoint(torch.tensor(y[None]))[0].numpy(), warp.adjoint(y)) < 1e-4


@pytest.fixture(scope="module")
def moving():
    model = small_model(3, 3, pixels=28, tof=True, detectors=48, bins=21)
    motion = petrecon.data.Motion(np.outer([0, 0, 0, 1, 1, 1], [5, 3, 2, 0, 0, 0.05]))
    return petrecon.simulate("brain-fdg", model, frames="3x60,3x600", counts=1e5, motion=motion), motion


@pytest.mark.parametrize("method", ["ppxa", "osem"])
def test_the_image_is_the_kernels_with_tof_and_motion(moving, method):
    scan, motion = moving
    options = {"motion": motion} | ({"iterations": 45, "anatomy": scan.truth.anatomy} if method == "ppxa" else {})
    found, expected = (petrecon.reconstruct(scan, method, device=each, **options) for each in ("torch-cpu", "cpu"))
    assert 0 < relative_error(found.values, expected.values) < 0.01


def test_a_run_goes_on_from_its_checkpoint(moving, tmp_path):
    scan, options = (
        moving[0],
        {"motion": "none", "iterations": 8, "checkpoint": tmp_path / "a", "checkpoint_every_s": 1e-9},
    )

    def stop(iteration, images):
        if iteration == 5:
            raise KeyError

    with pytest.raises(KeyError):
        petrecon.reconstruct(scan, device="torch-cpu", callback=stop, **options)
    seen = []
    found = petrecon.reconstruct(scan, device="torch-cpu", resume=True, callback=lambda i, _: seen.append(i), **options)
    assert seen[0] == 5 and relative_error(found.values, petrecon.reconstruct(scan, **options).values) < 0.01


def test_denoising_agrees(brain):
    image = replace(petrecon.reconstruct(brain, "osem"), metadata={})
    found, expected = (petrecon.denoise(image, device=each, motion="none").values for each in ("torch-cpu", "cpu"))
    assert 0 < relative_error(found, expected) < 0.01


def test_a_device_that_is_not_there_is_refused(brain):
    with pytest.raises(petrecon.InputError, match="finds no device"):
        petrecon.reconstruct(brain, device="cuda:99")
