"""Scatter, prompt gammas and positron range, with no option but the μ-map."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import small_model

import petrecon
from petrecon.corrections.attenuation import efficiency_of
from petrecon.data import nuclide
from petrecon.geometry import ImageGrid

MODEL = replace(small_model(4, 3, detectors=96, bins=49), grid=ImageGrid((7, 36, 36), (4.0, 8.0, 8.0)))


def without_background(scan):
    return replace(scan, background=None, corrections=("normalisation", "attenuation"), truth=None)


def level(scan, **options):
    return petrecon.reconstruct(scan, "osem", **options).values[0][1:-1, scan.grid.disc(70)].mean() / 10000


@pytest.fixture(scope="module")
def scattered():
    return petrecon.simulate("cylinder", MODEL, frames="300", counts=2e6, scatter=True, randoms_fraction=0)


@pytest.mark.slow
def test_scatter_is_estimated_unless_it_is_turned_off(scattered):
    scan, right = without_background(scattered), level(scattered)
    assert level(scan) == pytest.approx(right, rel=0.03) and level(scan, scatter=False) > 1.1 * right


def test_data_without_scatter_are_left_exactly_alone():
    scan = petrecon.simulate("cylinder", MODEL, frames="300", counts=2e5)
    assert level(scan) == level(scan, scatter=False)


@pytest.mark.slow
def test_prompt_gammas_are_fitted_with_the_scatter(scattered):
    efficiency = efficiency_of(scattered)
    gammas = np.random.default_rng(0).poisson(efficiency / efficiency.sum() * 2e5)
    # The randoms are given, and are none, so only the nuclide can ask for a flat background.
    scan = replace(
        without_background(scattered), counts=np.asarray(scattered.counts) + gammas, background=0 * gammas[None]
    )
    iodine = replace(scan, nuclide=replace(scattered.nuclide, name="I124"))
    assert level(iodine) == pytest.approx(level(scattered), rel=0.04) and level(scan) < 0.9 * level(scattered)


@pytest.mark.slow
def test_a_sidecar_of_the_last_release_repeats_its_run_without_scatter(scattered, cli):
    petrecon.save(without_background(scattered), "scan.h5")
    cli("reconstruct", "scan.h5", "--method", "fbp", "-o", "now.nii")
    content = json.loads(Path("now.json").read_text())
    assert content["petrecon"]["corrections"]["scatter"]
    Path("then.json").write_text(
        json.dumps({"petrecon": {"version": "0.1.0", "command": content["petrecon"]["command"]}})
    )
    cli("reconstruct", "--config", "then.json", "-o", "again.nii")
    assert not petrecon.load("again.nii").metadata["petrecon"]["corrections"]["scatter"]


def test_positron_range_joins_a_scanners_resolution(tmp_path):
    petrecon.save(petrecon.simulate("cylinder", "hrplus-2d", counts=1e3, voxel_size_mm=10), tmp_path / "counts.hs")
    widths = [
        petrecon.import_scan(tmp_path / "counts.hs", nuclide=each).psf_fwhm_mm for each in ("F18", "Ga68", "Rb82")
    ]
    assert np.sqrt(np.square(widths[1:]) - widths[0] ** 2) == pytest.approx([2.4, 5.0], abs=0.1)
    assert [nuclide(each).has_prompt_gammas for each in ("F18", "O15", "Zr89", "Rb82", "I124")] == [0, 0, 0, 1, 1]
