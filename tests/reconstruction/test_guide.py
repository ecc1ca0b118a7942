"""The learned guide: what it gains on a head, and that it is declared and can be overruled."""

from dataclasses import replace
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
from helpers import REFERENCE, needs_reference, small_model
from scipy import ndimage

import petrecon
from petrecon.reconstruction import Choices
from petrecon.reconstruction.guide.image import learned_guide
from petrecon.reconstruction.guide.network import _convolved
from petrecon.simulation.scores import frame_mse, summary_mse


@pytest.fixture(scope="module")
def late_brain():
    return petrecon.simulate("brain-fdg", small_model(), counts=1e6, frames="0x3000,1x600")


def test_the_convolution_is_scipys_and_the_weights_are_small():
    rng = np.random.default_rng(0)
    values, weights = rng.normal(size=(5, 7, 3)).astype("f4"), rng.normal(size=(3, 3, 3, 2)).astype("f4")
    expected = [
        sum(ndimage.correlate(values[..., i], weights[..., i, o], mode="constant") for i in range(3)) for o in (0, 1)
    ]
    np.testing.assert_allclose(_convolved(values, weights, np.float32(1)), np.dstack(expected) + 1, atol=1e-5)
    assert len((files("petrecon.reconstruction.guide") / "weights.npz").read_bytes()) < 2e6


@needs_reference
def test_it_lowers_the_error_on_a_head_that_it_was_not_trained_on():
    labels = REFERENCE / "public/heads/training_seg_12.nii.gz"
    scan = petrecon.simulate("head-fdg", labels=labels, frames="2x300,2x1500", counts=4e6, fov_mm=240)
    images = (petrecon.reconstruct(replace(scan, truth=None), anatomy=each) for each in (None, "learned"))
    plain, guided = (summary_mse(frame_mse(each, scan.truth), scan.truth) for each in images)
    assert guided < 0.99 * plain


def test_the_guide_does_not_depend_on_the_units(late_brain):
    other = replace(late_brain, factors=late_brain.factors * 50, calibration=3.0)
    guides = [learned_guide(each, each.grid, each.psf_fwhm_mm) for each in (late_brain, other)]
    np.testing.assert_allclose(*guides, atol=2e-3)


def test_a_guide_that_the_counts_reject_is_not_used(late_brain, monkeypatch):
    def folds(scan, grid, psf_fwhm_mm):
        return 5 * np.random.default_rng(0).random(grid.shape, np.float32)

    for module in ("priors.strength", "methods.ppxa"):
        monkeypatch.setattr(f"petrecon.reconstruction.{module}.learned_guide", folds)
    image = petrecon.reconstruct(late_brain, anatomy="learned")
    assert any(
        "guide was not used: held-out counts prefer the unguided" in note
        for note in image.metadata["petrecon"]["notes"]
    )
    assert np.array_equal(image.values, petrecon.reconstruct(late_brain).values) and not Choices.of(image).uses_guide


def test_the_sidecar_and_the_report_say_that_it_was_used(cli, late_brain):
    petrecon.save(late_brain, "scan.h5")
    assert "the learned guide was used" in cli("reconstruct", "scan.h5", "--anatomy", "learned", "-o", "a.nii").out
    image = petrecon.load("a.nii")
    assert (
        image.metadata["petrecon"]["settings"]["anatomy"] == "learned"
        and image.guide.values.shape == image.values.shape[1:]
    )
    cli("report", "a.nii", "-o", "a.html")
    assert all(
        each in Path("a.html").read_text(encoding="utf-8") for each in ("small neural network", "a: learned guide")
    )
    cli("reconstruct", "scan.h5", "--anatomy", "learned", "--method", "osem", "-o", "b.nii", fails="no meaning")
