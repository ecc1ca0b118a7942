"""The default's prior on a finished image."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import relative_error
from scipy import ndimage

import petrecon
from petrecon.geometry import ImageGrid
from petrecon.kernels.filters import gaussian_blur, per_frame
from petrecon.reconstruction.denoising.noise import measured_noise
from petrecon.simulation.scores import frame_mse, summary_mse


@pytest.fixture(scope="module")
def osem(brain):
    return petrecon.reconstruct(brain, "osem", iterations=4, subsets=12, psf_fwhm_mm=0.0, motion="none")


def error(image, brain):
    return summary_mse(frame_mse(image, brain.truth), brain.truth)


def best_gaussian(image, brain):
    return min(
        error(replace(image, values=gaussian_blur(image.values, mm, image.voxel_size_mm)), brain)
        for mm in range(0, 12, 2)
    )


@pytest.mark.parametrize(("knows_scanner", "most"), [(True, 0.6), (False, 0.85)])
def test_it_beats_the_best_gaussian(brain, osem, knows_scanner, most):
    image = osem if knows_scanner else replace(osem, metadata={})
    assert error(petrecon.denoise(image), brain) < most * best_gaussian(osem, brain)


@pytest.mark.parametrize("frames", [[-1], [5, 10, -1]], ids=["one frame", "three"])
def test_few_frames_are_no_worse_than_the_best_gaussian(brain, osem, frames):
    scan, image = brain.select_frames(frames), replace(osem, values=osem.values[frames], frames=osem.frames[frames])
    assert error(petrecon.denoise(image), scan) < best_gaussian(image, scan)


def test_an_mr_image_lowers_the_error(brain, osem):
    assert error(petrecon.denoise(osem, anatomy=brain.truth.anatomy), brain) < 0.9 * error(
        petrecon.denoise(osem), brain
    )


def test_the_noise_of_each_frame_and_its_spectrum_are_measured():
    rng, grid, levels = np.random.default_rng(0), ImageGrid((1, 96, 96), (2.0, 2.0, 2.0)), np.geomspace(3, 1, 12)
    shapes = gaussian_blur(rng.standard_normal((2, *grid.shape), np.float32), 10.0, grid.voxel_size_mm)
    noise = gaussian_blur(rng.standard_normal((12, *grid.shape), np.float32), 5.0, grid.voxel_size_mm)
    frames = np.tensordot(100 * rng.random((12, 2), np.float32), shapes, 1) + per_frame(levels) * noise
    found = measured_noise(frames, np.ones(grid.shape, np.float32), grid, 10.0)
    assert found.levels * np.sqrt(found.spectrum.mean()) == pytest.approx(levels * noise.std(), rel=0.2)
    assert found.correlation_fwhm_mm(grid) == pytest.approx(4, abs=1.2)


def test_the_command_keeps_unbiased_curves_and_repeats_itself(brain, osem, cli):
    petrecon.save(osem, "osem.nii")
    cli("denoise", "osem.nii", "-o", "clean.nii")
    cli("denoise", "--config", "clean.json", "-o", "again.nii")
    clean = petrecon.load("clean.nii")
    assert (
        np.array_equal(clean.values, petrecon.load("again.nii").values)
        and relative_error(clean.values, osem.values) > 0.05
    )
    assert np.array_equal(*(petrecon.tacs(each, brain.truth.labels).values for each in (clean, osem)))
    cli("denoise", "clean.nii", "-o", "twice.nii", fails="prior already")


def test_a_nearly_empty_frame_leaves_no_specks_in_the_others():
    scan = petrecon.simulate("brain-fdg", "prt-1-2d", counts=5e5, voxel_size_mm=3)
    last = petrecon.denoise(petrecon.reconstruct(scan, "osem", motion="none"), motion="none").values[-1, 0]
    assert scan.counts.totals[0] < 500 and np.abs(last - ndimage.median_filter(last, 3)).max() < 0.15 * last.max()


@pytest.mark.parametrize("times", [30, 500])
def test_a_very_hot_organ_leaves_the_tissue_around_it_right(times):
    rng, size = np.random.default_rng(0), (3.0, 3.0, 3.0)
    y, x = 3.0 * (np.indices((96, 96)) - 47.5)
    body, from_organ = np.hypot(x / 130, y / 90) < 1, np.hypot(x, y + 20)
    filling = per_frame(times * np.linspace(0.1, 1, 12))
    truth = np.float32(1000 * np.where(from_organ < 30, filling, body))
    blurred = gaussian_blur(truth, 6.0, size)
    noise = gaussian_blur(rng.standard_normal(truth.shape, np.float32), 5.0, size)
    values = blurred + noise / noise.std() * np.sqrt(200 * blurred)
    image = petrecon.DynamicImage(values, np.diag([*size, 1]), petrecon.Frames.parse("12x300"), "Bq/mL", True)
    found = petrecon.denoise(image, psf_fwhm_mm=6.0, motion="none").values[:, 0]
    for inner_mm, outer_mm, within in ((42, 50, 0.12), (50, 66, 0.05)):
        curve = found[:, (from_organ > inner_mm) & (from_organ < outer_mm)].mean(axis=1)
        assert curve[[0, -1]] == pytest.approx(1000, rel=within)
    assert found[-1, from_organ < 22].mean() == pytest.approx(1000 * times, rel=0.02)


def test_no_frame_of_a_bright_scan_is_taken_for_free_of_noise():
    rng, grid = np.random.default_rng(0), ImageGrid((1, 96, 96), (3.0, 3.0, 3.0))
    curves = np.exp(-np.outer(np.arange(16), [2.0, 0.3, 0.0]))
    signal = np.tensordot(curves, 8 * rng.standard_normal((3, *grid.shape)), 1)
    frames = np.float32(signal + rng.standard_normal(signal.shape))
    levels = measured_noise(frames, np.ones(grid.shape, np.float32), grid, 10.0).levels
    assert levels.min() > 0.8 * np.median(levels)


@pytest.mark.parametrize("n_frames", [1, 2, 8])
def test_an_image_without_noise_is_not_denoised(n_frames):
    disc = np.hypot(*(np.indices((48, 48)) - 24)) < 16
    values = np.arange(n_frames, 0, -1, np.float32)[:, None, None, None] * (disc | (n_frames == 1))
    frames = petrecon.Frames.parse(f"{n_frames}x60")
    image = petrecon.DynamicImage(values, np.diag([4.0, 4, 4, 1]), frames, "Bq/mL", True)
    with pytest.raises(petrecon.InputError, match="shows no noise"):
        petrecon.denoise(image)
