"""A model that does not fit its counts is mended or refused, and one that fits is left alone."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
from helpers import relative_error, small_model
from scipy import ndimage

import petrecon
from petrecon.checks.model import checked
from petrecon.corrections import attenuation_factors
from petrecon.corrections.attenuation import efficiency_of
from petrecon.errors import collected_warnings
from petrecon.geometry import ImageGrid, crystals
from petrecon.geometry.models import load_scanner
from petrecon.simulation import load_phantom
from petrecon.simulation.phantom import Region
from petrecon.simulation.shapes import Shape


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
        checked(scan, scan.grid, psf_mm or scan.psf_fwhm_mm, insist=True, gets_scatter=False)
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
    scan = replace(cylinder, factors=survival, **stated)
    assert 18 < int(re.search(r"only air: it lies about (\d+) mm", said(scan))[1]) < 72
    with pytest.raises(petrecon.InputError, match="--insist"):
        petrecon.reconstruct(scan, "osem", motion="none")
    assert petrecon.reconstruct(scan, "osem", motion="none", insist=True, scatter=False).metadata["petrecon"][
        "warnings"
    ]


def level(scan, **options):
    """In the cylinder, over the truth."""
    return petrecon.reconstruct(scan, "osem", **options).values[:, 0, scan.grid.disc(70)].mean() / 10000


def test_a_mu_map_whose_outline_settles_its_place_is_moved(cylinder):
    moved = replace(cylinder.mu_map, values=np.roll(cylinder.mu_map.values, 4, axis=2))
    scan = replace(
        cylinder, mu_map=moved, factors=efficiency_of(cylinder) * attenuation_factors(moved, cylinder.layout)
    )
    assert level(scan) == pytest.approx(1, abs=0.02)


def test_a_mu_map_shorter_than_the_scanner():
    scan = petrecon.simulate("cylinder", small_model(8, 3), counts=1e6)
    assert not said(scan)
    short = scan.mu_map.values * (np.arange(15) >= 5)[:, None, None]
    assert "whole length" in said(replace(scan, mu_map=replace(scan.mu_map, values=short)))


@pytest.mark.parametrize(("factor", "words"), [(2.0, "too low"), (30.0, "too low"), (0.3, "too high")])
def test_a_background_of_the_wrong_size(cylinder, factor, words):
    scan = replace(cylinder, background=np.asarray(cylinder.background) * factor)
    stated = int(re.search(rf"about (\d+)% {words}", said(scan))[1]) / 100
    assert 0.5 < stated / abs(level(scan, insist=True, scatter=False) - 1) < 2
    if factor > 1:
        with pytest.raises(petrecon.InputError, match="--insist"):
            level(scan)


def test_a_background_of_another_duration_is_rescaled(cylinder, tmp_path):
    one = cylinder.select_frames([0])
    longer = replace(
        one, counts=10 * np.asarray(one.background), frames=petrecon.Frames([0], 10 * one.frames.duration_s)
    )
    for scan, name in ((one, "counts.hs"), (longer, "randoms.hs")):
        petrecon.save(scan, tmp_path / name)
    with pytest.warns(UserWarning, match="rescaled"):
        read = petrecon.import_scan(tmp_path / "counts.hs", background=tmp_path / "randoms.hs")
    assert relative_error(read.background, np.asarray(one.background)) < 1e-5


def ball(name, centre_mm, radius_mm, activity, mu_per_cm=0.096):
    shape = Shape("cylinder", (*centre_mm, 0), (radius_mm, radius_mm, 100))
    return Region(name=name, shapes=(shape,), activity_bq_per_ml=activity, mu_per_cm=mu_per_cm)


UNUSUAL = {
    "two legs": [ball(name, (x, 0), 55, 2e3) for name, x in (("left", -85), ("right", 85))],
    "an extravasation": [
        ball("body", (0, 0), 90, 2e3),
        ball("arm", (-130, 0), 30, 2e3),
        ball("spot", (-135, 0), 6, 1e6),
    ],
    "an injection line": [ball("body", (0, 0), 80, 2e3), ball("line", (120, 10), 5, 2e5, 0.0)],
    "a marker": [ball("body", (0, 0), 80, 2e3), ball("marker", (0, 110), 3, 3e4, 0.0)],
    "a point source": [ball("point", (40, 0), 3, 1e6)],
}


@pytest.mark.parametrize("name", UNUSUAL)
@pytest.mark.parametrize("counts", [2e4, 3e6])
def test_unusual_anatomy_is_no_fault(name, counts):
    phantom = replace(load_phantom("cylinder"), regions=tuple(UNUSUAL[name]), fov_mm=340)
    scan = petrecon.simulate(phantom, "prt-1-2d", frames="300", counts=counts, voxel_size_mm=4, randoms_fraction=0.2)
    record = petrecon.reconstruct(scan, "osem").metadata["petrecon"]
    # So few counts cannot show that there is no scatter, and its estimate warns of this scanner's unknown window.
    assert not [each for each in record["warnings"] if "energy window" not in each]
    assert counts < 1e5 or not record["corrections"]["scatter"]


def test_three_dead_blocks_of_24_leave_the_image(cylinder):
    n = cylinder.layout.scanner.n_detectors
    alive = ~np.isin(np.arange(n) * 24 // n, (2, 3, 15))[None]
    lines = crystals.pair_sums(cylinder.layout, alive) / crystals.pair_counts(cylinder.layout)
    scan = replace(cylinder, counts=np.random.default_rng(0).binomial(np.asarray(cylinder.counts).astype(int), lines))
    assert level(scan) == pytest.approx(level(cylinder), rel=0.01) and level(scan, insist=True, scatter=False) < 0.9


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
