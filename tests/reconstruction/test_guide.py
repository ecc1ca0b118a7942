"""The learned guide: its network, what it gains on a head, and that it is declared and can be overruled."""

from dataclasses import replace
from importlib.resources import files
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from helpers import REFERENCE, ROOT, needs_reference, small_model
from scipy import linalg, ndimage, signal

import petrecon
from petrecon.reconstruction import Choices
from petrecon.reconstruction.guide.convolution import convolved, neighbours
from petrecon.reconstruction.guide.network import correction, shipped_layers
from petrecon.reconstruction.guide.peaks import lost_peaks
from petrecon.reconstruction.parameters import DEFAULTS
from petrecon.simulation.scores import frame_mse, summary_mse

GUIDED = {"anatomy": "learned", "choices": Choices(strength_factor=0.7, uses_guide=True)}


@pytest.fixture(scope="module")
def late_brain():
    return petrecon.simulate("brain-fdg", small_model(), counts=1e6, frames="0x3000,1x600")


def verdict(image):
    return image.metadata["petrecon"]["weights"]["guide"]


@pytest.mark.parametrize(("n_planes", "depth"), [(1, 1), (4, 2)])
@pytest.mark.parametrize("share", [1, 0.3])
def test_the_convolutions_are_scipys(n_planes, depth, share):
    rng, n = np.random.default_rng(0), 4 * depth
    chosen, weights = rng.random((n_planes, 9, 11)) < share, rng.normal(size=(2, n, 16, 16)) / 6
    biases, by_octant = np.float32(rng.normal(size=16)), np.einsum("dk,tkio->tdio", linalg.hadamard(n), weights) / n
    dense = np.zeros((n, n, 16, n, 16))  # neighbour, octant and channel in, octant and channel out
    for h, g in product(range(n), repeat=2):
        dense[h, h, :, g], dense[n - 1 - h, h, :, g] = by_octant[:, g ^ h]

    def scipys(values, mode):
        flat, kernels = values.reshape(*values.shape[:3], -1), dense.reshape(depth, 2, 2, 16 * n, 16 * n).T
        flat = np.pad(flat, [(depth - 1,) * 2, (1, 1), (1, 1), (0, 0)]) if mode == "full" else flat
        channels = np.concatenate([signal.correlate(flat, each.T, "valid") for each in kernels], -1)
        return channels.reshape(*channels.shape[:3], n, 16) + biases

    values, near = rng.normal(size=(*chosen.shape, n, 16)) * chosen[..., None, None], neighbours(chosen, depth)
    at_blocks, weights = (
        np.pad(np.float32(values[chosen]).swapaxes(0, 1), ((0, 0), (0, 1), (0, 0))),
        np.float32(weights),
    )
    at_corners = convolved(at_blocks, near.of_corners, weights, biases).clip(0)
    found = convolved(at_corners, near.of_blocks, weights, biases).swapaxes(0, 1)
    np.testing.assert_allclose(found[:-1], scipys(np.maximum(scipys(values, "full"), 0), "valid")[chosen], atol=1e-4)
    assert not found[-1].any()


def test_the_weights_are_small():
    stored = [each for each in files("petrecon.reconstruction.guide").iterdir() if each.name.endswith(".npz")]
    assert len(stored) == 2 and sum(len(each.read_bytes()) for each in stored) < 2e6


@pytest.mark.parametrize("n_planes", [1, 6])
def test_the_network_prefers_no_side(n_planes):
    rng, layers = np.random.default_rng(0), shipped_layers(2 + (n_planes > 1))
    pair, facts = rng.random((2, n_planes, 8, 10), np.float32), np.zeros((n_planes, 6), np.float32)
    wanted = np.ones(pair.shape[1:], bool)
    change = correction(layers, pair, facts, wanted)
    assert np.abs(change).max() > 0.1
    moves = [lambda a: np.flip(a, -3), lambda a: np.flip(a, -1), lambda a: a.swapaxes(-2, -1)]
    for moved in moves + [lambda a: a.swapaxes(-3, -1)] * (n_planes > 1):
        found = correction(layers, moved(pair), facts[:1].repeat(len(moved(wanted)), 0), moved(wanted))
        np.testing.assert_allclose(found, moved(change), atol=1e-3)


@needs_reference
@pytest.mark.parametrize(
    ("scanner", "options", "most"),
    [
        ("hrplus-2d", {"counts": 1e7, "fov_mm": 240, "frames": "0x3000,1x600"}, 0.95),
        (ROOT / "benchmarks/head_scanner.toml", {"counts": 3e7, "tof": False, "frames": "0x3000,1x600"}, 0.86),
    ],
    ids=["2D", "3D"],
)
@pytest.mark.slow
def test_it_lowers_the_error_on_a_head_that_it_was_not_trained_on(scanner, options, most):
    scan = petrecon.simulate("head-fdg", scanner, labels=REFERENCE / "public/heads/training_seg_09.nii.gz", **options)
    images = (petrecon.reconstruct(replace(scan, truth=None), anatomy=each) for each in (None, "learned"))
    plain, guided = (summary_mse(frame_mse(each, scan.truth), scan.truth) for each in images)
    assert guided < most * plain


@needs_reference
@pytest.mark.slow
def test_a_receptor_ligands_third_component_is_corrected_too(monkeypatch):
    options = {"labels": REFERENCE / "public/heads/training_seg_12.nii.gz", "frames": "1x60,1x240,2x1500"}
    scan = petrecon.simulate("head-raclopride", "hrplus-2d", counts=2e6, fov_mm=240, voxel_size_mm=2, **options)
    three = frame_mse(petrecon.reconstruct(scan, **GUIDED), scan.truth)
    monkeypatch.setattr("petrecon.reconstruction.guide.image._LEAST_THIRD", np.inf)
    two = frame_mse(petrecon.reconstruct(scan, **GUIDED), scan.truth)
    assert summary_mse(three, scan.truth) < summary_mse(two, scan.truth)


@pytest.mark.parametrize("n_planes", [1, 21])
@pytest.mark.parametrize("height", [1, -0.5])
def test_a_flattened_spot_is_put_back_and_a_sharpened_one_left_alone(n_planes, height):
    z, y, x = 2.0 * np.indices((n_planes, 31, 61))
    spots = [height * 0.5 ** (((z - z.mean()) ** 2 + (y - 30) ** 2 + (x - at) ** 2) / 3**2) for at in (30, 90)]
    added = lost_peaks(1 + spots[0] + spots[1], 1 + 0.3 * spots[0] + 1.5 * spots[1], 10, (2, 2, 2))
    np.testing.assert_allclose(added, 0.7 * spots[0], atol=0.02)
    assert not lost_peaks(spots[0], spots[0], 10, (2, 2, 2)).any()


def test_restored_spots_lie_between_the_two_images():
    before, after = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(2, 12, 30, 30)), (0, 1.5, 1.5, 1.5))
    shares = lost_peaks(before, after, 10, (2, 2, 2)) / (before - after)
    assert shares.min() >= 0 and 0.9 < shares.max() <= 1


def test_the_guide_has_peaks_that_the_network_alone_would_lose(late_brain, monkeypatch):
    guide = petrecon.reconstruct(late_brain, **GUIDED).guide.values
    monkeypatch.setattr("petrecon.reconstruction.guide.image.lost_peaks", lambda before, *_: 0 * before)
    added = guide - petrecon.reconstruct(late_brain, **GUIDED).guide.values
    assert added.max() > 0.05 and np.abs(np.median(added[guide > 0.5])) < 0.01


def test_the_guide_does_not_depend_on_the_units(late_brain):
    other = replace(late_brain, factors=late_brain.factors * 50, calibration=3.0)
    guides = [petrecon.reconstruct(each, **GUIDED).guide.values for each in (late_brain, other)]
    assert guides[0].max() > 1
    np.testing.assert_allclose(*guides, atol=0.01)


@pytest.mark.slow
def test_held_out_counts_refuse_it_for_a_noisy_cylinder():
    scan = petrecon.simulate("cylinder", "hrplus-2d", counts=1e5, frames="1x600")
    found = verdict(petrecon.reconstruct(scan, anatomy="learned", iterations=45))
    assert not found["used"] and "held-out counts prefer" in found["reason"]


@pytest.mark.slow
def test_it_is_refused_at_a_plastic_phantoms_strength():
    scan = petrecon.simulate("cylinder", ROOT / "benchmarks/head_scanner.toml", counts=3e6, frames="1x600", tof=False)
    image = petrecon.reconstruct(scan, anatomy="learned", iterations=45)
    assert not verdict(image)["used"] and "smoother image" in verdict(image)["reason"] and image.guide is None


def test_a_lead_that_may_be_chance_is_not_enough(late_brain):
    found = verdict(petrecon.reconstruct(late_brain, anatomy="learned", parameters=replace(DEFAULTS, guide_lead=100)))
    assert found["lead"] > 0 and not found["used"] and "may be chance" in found["reason"]


@needs_reference
@pytest.mark.slow
def test_rebinning_does_not_turn_many_counts_against_a_good_guide():
    options = {"labels": REFERENCE / "public/heads/training_seg_08.nii.gz", "frames": "1x600", "tof": False}
    scan = petrecon.simulate("head-raclopride", ROOT / "benchmarks/head_scanner.toml", counts=2e8, **options)
    assert verdict(petrecon.reconstruct(scan, anatomy="learned", iterations=45))["used"]


def test_a_rejected_guide_leaves_the_defaults_image(late_brain, monkeypatch):
    def folds(data, whitening, components, strength):
        return components * 2 * np.random.default_rng(0).random(components.shape, np.float32)

    monkeypatch.setattr("petrecon.reconstruction.strength.guide_test.learned_guide", folds)
    image = petrecon.reconstruct(late_brain, anatomy="learned")
    notes = image.metadata["petrecon"]["notes"]
    assert any("guide was not used: held-out counts prefer the unguided" in note for note in notes)
    assert np.array_equal(image.values, petrecon.reconstruct(late_brain).values) and not Choices.of(image).uses_guide


def test_the_counts_overrule_a_guide_that_lacks_a_lesion_or_has_one_too_many(late_brain, monkeypatch):
    truth = late_brain.truth.labels
    lesion = truth.values == next(label for label, name in truth.names.items() if name == "lesion")
    elsewhere = lesion[..., ::-1]

    def mirrored(data, whitening, components, strength):
        return np.where(ndimage.binary_dilation(lesion | elsewhere, iterations=2), components[..., ::-1], components)

    monkeypatch.setattr("petrecon.reconstruction.methods.ppxa.learned_guide", mirrored)
    images = petrecon.reconstruct(late_brain, **GUIDED), petrecon.reconstruct(late_brain, choices=GUIDED["choices"])
    guided, plain = (each.values[0][lesion].mean() - each.values[0][elsewhere].mean() for each in images)
    assert images[0].guide.values[lesion].mean() < images[0].guide.values[elsewhere].mean()
    assert guided > 0.75 * plain > 0


def test_a_run_that_ends_before_the_guide_says_so(late_brain):
    image = petrecon.reconstruct(late_brain, iterations=30, **GUIDED)
    assert not verdict(image)["used"] and "--iterations" in verdict(image)["reason"] and image.guide is None


@pytest.mark.parametrize("stop", [30, 44, 45, 54])
@pytest.mark.slow
def test_a_guided_run_resumes(brain, tmp_path, stop):
    def fail(iteration, _):
        if iteration == stop:
            raise RuntimeError

    options = GUIDED | {"checkpoint": tmp_path / "run.checkpoint"}
    with pytest.raises(RuntimeError):
        petrecon.reconstruct(brain, callback=fail, checkpoint_every_s=0.0, **options)
    resumed, unbroken = petrecon.reconstruct(brain, resume=True, **options), petrecon.reconstruct(brain, **GUIDED)
    assert np.array_equal(resumed.values, unbroken.values)
    assert np.array_equal(resumed.guide.values, unbroken.guide.values)


def test_the_sidecar_and_the_report_say_that_it_was_used(cli, late_brain, monkeypatch):
    monkeypatch.setattr(
        "petrecon.reconstruction.strength.search.verdict_of", lambda *_: {"used": True, "reason": "it won"}
    )
    petrecon.save(late_brain, "scan.h5")
    assert "the learned guide was used" in cli("reconstruct", "scan.h5", "--anatomy", "learned", "-o", "a.nii").out
    image = petrecon.load("a.nii")
    assert (
        image.metadata["petrecon"]["settings"]["anatomy"] == "learned"
        and image.guide.values.shape == image.values.shape[1:]
    )
    cli("report", "a.nii", "-o", "a.html")
    assert all(
        each in Path("a.html").read_text(encoding="utf-8") for each in ("small neural network", "PPXA: learned guide")
    )
    cli("reconstruct", "scan.h5", "--anatomy", "learned", "--method", "osem", "-o", "b.nii", fails="no meaning")
