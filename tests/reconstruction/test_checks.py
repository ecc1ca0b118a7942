"""A model that does not fit its counts is warned of, and one that fits is not."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from helpers import relative_error, small_model
from scipy import ndimage

import petrecon
from petrecon.checks.before import check_scan
from petrecon.corrections import attenuation_factors
from petrecon.errors import collected_warnings
from petrecon.geometry import ImageGrid, crystals
from petrecon.geometry.models import load_scanner


@pytest.fixture(scope="module")
def cylinder():
    return petrecon.simulate("cylinder", "prt-1-2d", counts=2e6, randoms_fraction=0.2, voxel_size_mm=4)


@pytest.fixture(scope="module")
def torso():
    return petrecon.simulate("torso", "hrplus-2d", counts=2e7, frames="1x1800", voxel_size_mm=5)


def shifted(mu_map):
    """By nine voxels, 36 mm."""
    return replace(mu_map, values=ndimage.shift(mu_map.values, (0, 0, 9), order=0))


def said(scan, psf_mm=None):
    with collected_warnings() as messages, warnings.catch_warnings(action="ignore"):
        check_scan(scan, scan.grid, psf_mm or scan.psf_fwhm_mm)
    return " | ".join(messages)


@pytest.mark.parametrize("phantom", ["brain-fdg", "brain-raclopride", "cylinder", "nema-iq", "derenzo", "torso"])
@pytest.mark.parametrize("counts", [3e4, 3e7])
def test_a_sound_scan_raises_no_warning(phantom, counts):
    options = {"frames": "2x30,2x900", "voxel_size_mm": 5, "crystal_variation": 0.1}
    assert not said(petrecon.simulate(phantom, "hrplus-2d", counts=counts, **options))


@pytest.mark.parametrize("as_survival", [False, True])
def test_a_mu_map_beside_the_object(cylinder, as_survival):
    moved = shifted(cylinder.mu_map)
    survival = attenuation_factors(moved, cylinder.layout)
    stated = {"mu_map": None, "survival": survival} if as_survival else {"mu_map": moved}
    assert "only air" in said(replace(cylinder, factors=survival, **stated))


def test_a_mu_map_shorter_than_the_scanner():
    scan = petrecon.simulate("cylinder", small_model(8, 3), counts=1e6)
    assert not said(scan)
    short = scan.mu_map.values * (np.arange(15) >= 5)[:, None, None]
    assert "whole length" in said(replace(scan, mu_map=replace(scan.mu_map, values=short)))


@pytest.mark.parametrize(("factor", "words"), [(2.0, "too low"), (30.0, "too low"), (0.3, "too high")])
def test_a_background_of_the_wrong_size(cylinder, factor, words):
    assert words in said(replace(cylinder, background=np.asarray(cylinder.background) * factor))


def test_dead_blocks_are_named_unless_the_norm_has_them(cylinder):
    first, second = crystals.detector_pairs(cylinder.layout)
    alive = np.ones(cylinder.layout.scanner.n_detectors, bool)
    alive[40:56] = False
    lines = np.zeros(cylinder.layout.shape[-2:])
    np.add.at(lines, crystals.view_of_crystal_view(cylinder.layout), alive[first] & alive[second])
    lines /= lines.max()
    counts = np.random.default_rng(0).binomial(np.asarray(cylinder.counts).astype(int), lines)
    scan = replace(cylinder, counts=counts, background=np.asarray(cylinder.background) * lines)
    start, end = map(int, said(scan).partition("crystals ")[2].partition(" (")[0].split(" to "))
    assert abs(start - 40) <= 2 and abs(end - 55) <= 2
    assert not said(replace(scan, factors=cylinder.factors * lines))


def test_a_psf_that_is_too_wide(cylinder):
    assert "wider than the scanner's" in said(cylinder, 1.5 * load_scanner("prt-1-2d").scanner.blur_fwhm_mm)


def test_a_misfit_reaches_the_terminal_the_sidecar_and_the_report(cylinder, cli, tmp_path):
    by_view = 1 + 0.5 * np.sin(np.arange(cylinder.layout.n_views) * 0.4)[:, None]
    petrecon.save(replace(cylinder, factors=cylinder.factors * by_view), "scan.h5")
    assert "misplaces" in cli("reconstruct", "scan.h5", "--method", "osem", "-o", "image.nii").err
    cli("report", "image.nii", "-o", "page.html")
    for name in ("image.json", "page.html"):
        assert "misplaces" in (tmp_path / name).read_text(encoding="utf-8")


def test_info_checks_a_scan_with_its_options(cylinder, cli):
    petrecon.save(replace(cylinder, truth=None), "counts.hs")
    petrecon.save(shifted(cylinder.mu_map), "mu.nii")
    assert "only air" in cli("info", "counts.hs", "--mu-map", "mu.nii").err


@pytest.mark.parametrize(("pixels", "offset_mm"), [(40, (0, 0, 0)), (30, (0, -20, 60))])
def test_a_zoomed_image_is_right_inside(torso, pixels, offset_mm):
    whole = petrecon.reconstruct(torso, "osem", iterations=8)
    grid = ImageGrid((1, pixels, pixels), torso.grid.voxel_size_mm, offset_mm)
    with pytest.warns(UserWarning, match="outside the image"):
        part = petrecon.reconstruct(replace(torso, grid=grid, truth=None), "osem", iterations=8)
    expected = whole.volume(0).resampled(part.affine, grid.shape)
    inner = np.s_[:, pixels // 4 : -pixels // 4, pixels // 4 : -pixels // 4]
    assert part.values[0][inner].mean() == pytest.approx(expected[inner].mean(), rel=0.03)


@pytest.mark.parametrize("factor", [8, 0.05])
def test_scaled_counts_give_the_image_of_the_counts(brain, brain_image, factor):
    scaled = replace(brain, counts=np.asarray(brain.counts) * factor, background=np.asarray(brain.background) * factor)
    assert relative_error(petrecon.reconstruct(scaled).values / factor, brain_image.values) < 0.01


def test_mu_maps_add_up_and_no_other_option_may_repeat(cylinder, cli):
    petrecon.save(replace(cylinder, truth=None), "counts.hs")
    for name, share in (("head.nii", 0.75), ("couch.nii", 0.25)):
        petrecon.save(replace(cylinder.mu_map, values=cylinder.mu_map.values * share), name)
    cli("import", "counts.hs", "--mu-map", "head.nii", "--mu-map", "couch.nii", "-o", "scan.h5")
    assert (
        relative_error(petrecon.load("scan.h5").factors, attenuation_factors(cylinder.mu_map, cylinder.layout)) < 0.01
    )
    cli("import", "counts.hs", "--psf", 4, "--psf", 5, "-o", "other.h5", fails="--psf")


def test_a_calibration_needs_attenuation_correction(cylinder, cli):
    petrecon.save(replace(cylinder, truth=None), "counts.hs")
    cli("reconstruct", "counts.hs", "--method", "osem", "--voxel-size", 6, "-o", "image.nii")
    cli("calibrate", "image.nii", "--activity", 1000, fails="attenuation")
