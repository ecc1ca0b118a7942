"""The default on what a template brain lacks: a hot organ, data that are not counts, and small hot spots."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import region, small_model
from scipy import ndimage

import petrecon
from petrecon import reconstruct, simulate
from petrecon.data.dispersion import dispersion
from petrecon.reconstruction.pilot.whitening import typical_value
from petrecon.simulation import load_phantom
from petrecon.simulation.scores import frame_mse, region_curves, summary_mse


def error(image, truth):
    return summary_mse(frame_mse(image, truth), truth)


@pytest.mark.parametrize("seed", range(3))
def test_the_typical_value_ignores_air_and_a_hot_organ(seed):
    rng = np.random.default_rng(seed)
    body = rng.normal(100, 10, 5000)
    values = np.r_[body, rng.uniform(0, 1, 20000), np.full(200, 10 ** rng.uniform(3, 6))]
    assert typical_value(values, 0.5) == pytest.approx(100, rel=0.03)


@pytest.mark.slow
def test_a_full_bladder_does_not_spoil_the_rest():
    model, phantom = small_model(radius_mm=330.0, detectors=320, bins=121, pixels=96), load_phantom("pelvis")
    scan = simulate(phantom, model, counts=3e6, voxel_size_mm=5, seed=5)
    truth, last = scan.truth, scan.truth.image.values[-1]
    assert last.max() > 30 * np.median(last[region(truth, "muscle")])
    is_far = ndimage.distance_transform_edt(~region(truth, "bladder"), truth.labels.voxel_size_mm) > 20
    far = replace(truth, labels=replace(truth.labels, values=truth.labels.values * is_far))
    image, sieves = reconstruct(replace(scan, truth=None)), reconstruct(scan, "sieves")
    assert error(image, far) < 0.4 * error(sieves, far)
    # The whole bolus: its peak frame alone varies by 4 % between draws.
    found, true = (petrecon.tacs(each, far.labels)["artery"][:6].sum() for each in (image, truth.image))
    assert found == pytest.approx(true, rel=0.1)


@pytest.fixture(scope="module")
def static():
    scan = simulate("brain-fdg", small_model(), frames="0x1800,1x60", counts=5e4)
    return scan, error(reconstruct(scan), scan.truth)


@pytest.mark.parametrize("gain", [8, 7.3, 0.05])
def test_scaled_counts_give_the_image_of_the_counts(static, gain):
    scan, own = static
    scaled = replace(scan, counts=gain * np.asarray(scan.counts), background=gain * np.asarray(scan.background))
    assert dispersion(scan.counts, scan.factors) == 1
    assert dispersion(scaled.counts, scaled.factors) == pytest.approx(gain, rel=0.15)
    image = reconstruct(scaled)
    assert error(replace(image, values=image.values / gain), scan.truth) == pytest.approx(own, rel=0.02)


def test_precorrected_data_give_the_image_of_the_counts(static):
    scan, own = static
    counts, background = (np.asarray(each) / scan.factors for each in (scan.counts, scan.background))
    image = reconstruct(replace(scan, counts=counts, background=background, factors=None, mu_map=None))
    assert error(image, scan.truth) < 1.25 * own
    assert any("not counts" in note for note in image.metadata["petrecon"]["notes"])


def test_well_counted_spheres_neither_fade_nor_overshoot():
    scan = simulate("nema-iq", "hrplus-2d", counts=1e7, voxel_size_mm=3, seed=2)
    image, truth = reconstruct(scan), scan.truth
    found, true = region_curves(image, truth), region_curves(truth.image, truth)
    spheres = [name for name in true if name.startswith("sphere") and "10" not in name]
    assert len(spheres) == 5 and [found[name][0] / true[name][0] for name in spheres] == pytest.approx(
        [1] * 5, abs=0.12
    )


def test_a_known_scanner_brings_its_resolution(tmp_path):
    scan = simulate("cylinder", "hrplus-2d", counts=1e4, voxel_size_mm=8)
    petrecon.save(scan, tmp_path / "prompts.hs")
    assert petrecon.import_scan(tmp_path / "prompts.hs").psf_fwhm_mm == pytest.approx(scan.psf_fwhm_mm, abs=0.01)
    assert scan.psf_fwhm_mm > 3 and petrecon.import_scan(tmp_path / "prompts.hs", psf_fwhm_mm=0).psf_fwhm_mm == 0


def test_a_region_can_get_its_blood_later():
    phantom, peaks_s = load_phantom("torso"), []
    for delay_s in (0, 20):
        regions = tuple(replace(each, delay_s=delay_s) for each in phantom.regions)
        truth = simulate(
            replace(phantom, regions=regions),
            small_model(radius_mm=330.0, bins=91),
            frames="40x2",
            noise=False,
            voxel_size_mm=10,
        ).truth
        peaks_s.append(truth.image.frames.mid_s[truth.image.values.max(axis=(1, 2, 3)).argmax()])
    assert peaks_s[1] - peaks_s[0] == pytest.approx(20, abs=2)
