import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    STIR,
    centre_ras_mm,
    needs_reference,
    region,
    relative_error,
    small_layout,
    small_model,
    write_scanner,
)

import petrecon
from petrecon import InputError, corrections
from petrecon.corrections import compton
from petrecon.data import Volume
from petrecon.geometry import crystals
from petrecon.io import load_volume
from petrecon.io.formats.petsird.writer import write_petsird
from petrecon.simulation.draws import draw_delayeds


@needs_reference
def test_attenuation_factors_match_set_c():
    theirs = petrecon.import_scan(STIR / "C/C_attn_factors.hs")
    ours = corrections.attenuation_factors(replace(load_volume(STIR / "C/C_mumap.hv"), unit="1/cm"), theirs.layout)
    assert relative_error(ours, theirs.counts[0]) < 0.01


@needs_reference
@pytest.mark.slow
def test_scatter_matches_set_f(cli):
    f = STIR / "F"
    cli("scatter", f / "F_activity.hv", "--mu-map", f / "F_mumap.hv", "--like", f / "F_scatter.hs", "-o", "ours.hs")
    ours, theirs = np.fromfile("ours.s", "<f4") / 4.0, np.fromfile(f / "F_scatter.s", "<f4")
    scale = np.vdot(ours.astype(float), theirs) / np.vdot(ours.astype(float), ours)
    assert 1.17 <= round(scale, 2) <= 1.20 and relative_error(scale * ours, theirs) < 0.02


def test_cross_sections_agree_with_each_other_and_with_thomson():
    cos = np.linspace(-1, 1, 20001)
    assert 2 * np.pi * np.trapezoid(compton.klein_nishina(cos), cos) == pytest.approx(
        compton.total_cross_section(1.0), rel=1e-6
    )
    assert compton.total_cross_section(1e-3) == pytest.approx(8 * np.pi / 3, rel=3e-3)
    assert compton.total_cross_section(0.5) / compton.total_cross_section(1.0) == pytest.approx(1.307, abs=2e-3)


def test_ct_numbers_and_implausible_mu_maps():
    ct = Volume(np.array([[[-1024, -500, 0, 1000]]], float), np.eye(4))
    assert corrections.mu_map_from_ct(ct).values.ravel() == pytest.approx([0, 0.0048, 0.0096, 0.01491])
    with pytest.raises(InputError, match="--mu-unit"):
        corrections.attenuation_factors(Volume(np.full((3, 9, 9), 0.0096), np.eye(4), "1/cm"), small_layout())


def test_crystal_efficiencies_with_gaps():
    layout, rng = small_layout(4, 1, detectors=96, bins=49), np.random.default_rng(0)
    layout = replace(layout, scanner=replace(layout.scanner, gap_period=8))
    true = crystals.real_crystals(layout.scanner) * rng.uniform(0.7, 1.3, (4, 96))
    expected = corrections.cylinder_sinogram(layout, 90.0, (10.0, -5.0))
    found = corrections.crystal_efficiencies(
        rng.poisson(20 * expected * corrections.bin_efficiencies(true, layout)), expected, layout
    )
    assert relative_error(found, true / true[true > 0].mean()) < 0.008 and not found[:, ::8].any()


def test_fan_sums_give_far_less_noisy_randoms():
    scan = petrecon.simulate(
        "cylinder", small_model(4, 1), counts=3e6, frames="60,120", crystal_variation=0.3, randoms_fraction=0.3
    )
    delayeds = draw_delayeds(scan)
    smooth = corrections.randoms_from_delayeds(delayeds, scan.layout)
    assert relative_error(np.asarray(smooth), np.asarray(scan.background)) < 0.15 * relative_error(
        np.asarray(delayeds), np.asarray(scan.background)
    )


def test_dead_time_inverts_its_model():
    true = np.array([0, 1e4, 3e5])
    for measured, paralysable in ((true * np.exp(-true * 1e-6), True), (true / (1 + true * 1e-6), False)):
        assert measured * corrections.dead_time_factors(measured, 1e-6, paralysable=paralysable) == pytest.approx(true)


def test_subtracted_randoms_and_dead_time(cli, tmp_path):
    scanner = write_scanner(tmp_path / "small.toml")
    scan = petrecon.simulate("cylinder", scanner, counts=2e5, frames="60", randoms_fraction=0.5, attenuation=False)
    np.save("net.npy", np.asarray(scan.counts) - np.asarray(draw_delayeds(scan)))
    np.save("randoms.npy", np.asarray(scan.background))
    given = (
        "net.npy",
        "--scanner",
        scanner,
        "--frames",
        "60",
        "--nuclide",
        "F18",
        "--calibration",
        scan.calibration,
        "-o",
        "image.nii",
    )
    cli("reconstruct", *given, fails="--subtracted-randoms")
    cli("reconstruct", *given, "--subtracted-randoms", "randoms.npy", "--dead-time", 1.25)
    image = petrecon.load("image.nii")
    assert image.values[0, 0, scan.grid.disc(80)].mean() == pytest.approx(12500, rel=0.02)


@pytest.mark.slow
def test_a_list_mode_study_from_what_a_site_would_have(cli, tmp_path):
    """Events, a CT, a uniform scan for the norm and the calibration, and nothing of the simulator's own factors."""
    pytest.importorskip("petsird")
    scanner = write_scanner(tmp_path / "ring.toml", rings=8, spacing=12, detector="gap_period = 20")
    scans = {}
    for phantom, counts, frames in (("cylinder", 8e5, "300"), ("brain-fdg", 2.5e5, "60,240,2x300")):
        scans[phantom] = petrecon.simulate(
            phantom, scanner, counts=counts, frames=frames, scatter=True, crystal_variation=0.25, randoms_fraction=0.2
        )
        write_petsird(Path(f"{phantom}.petsird"), scans[phantom], draw_delayeds(scans[phantom]))
        mu = scans[phantom].mu_map
        petrecon.save(
            Volume(
                np.where(mu.values < 0.01005, mu.values / 0.0096, (mu.values * 10 - 0.0471) / 0.051) * 1000 - 1000,
                mu.affine,
            ),
            f"{phantom}-ct.nii",
        )
    # The simulator sets the counts through the scanner's sensitivity, so the cylinder stands for this much activity.
    activity = 10000 * scans["brain-fdg"].calibration / scans["cylinder"].calibration

    cli("normalise", "cylinder.petsird", "--radius", 100, "-o", "norm.hs")
    site = ("--norm", "norm.hs", "--voxel-size", 4, "--fov", 256, "--psf", 6)
    cli("reconstruct", "cylinder.petsird", "--ct", "cylinder-ct.nii", *site, "-o", "cylinder.nii")
    calibration = cli("calibrate", "cylinder.nii", "--activity", activity).out.strip()
    said = cli(
        "reconstruct",
        "brain-fdg.petsird",
        "--frames",
        "60,240,2x300",
        "--ct",
        "brain-fdg-ct.nii",
        *site,
        "--calibration",
        calibration,
        "-o",
        "brain.nii",
    )
    assert (
        "applied: normalisation, attenuation, randoms, scatter, decay, calibration; not applied: dead time" in said.out
    )

    image, truth = petrecon.load("brain.nii"), scans["brain-fdg"].truth
    values = np.stack([image.volume(t).resampled(truth.image.affine, truth.labels.values.shape) for t in range(4)])
    head = truth.labels.values > 0  # the brain alone would lose to the scalp by blur, whatever the corrections
    x, y = np.indices(head.shape)[2] < 32, np.indices(head.shape)[1] < 32
    for part in (head & x, head & ~x, head & y, head & ~y):
        assert values[1:, part].mean(axis=1) == pytest.approx(truth.image.values[1:, part].mean(axis=1), rel=0.03)
    lesion = region(truth, "lesion")
    assert centre_ras_mm(lesion, truth.image.affine)[0] < -20
    assert values[-1][lesion].mean() > 1.05 * values[-1][np.roll(lesion[..., ::-1], 1, axis=2)].mean()
    assert 5 < json.loads(Path("brain.json").read_text())["ScatterFraction"][-1] < 40
