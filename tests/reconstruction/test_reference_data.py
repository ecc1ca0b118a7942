"""Other people's sinograms, and STIR's images of them."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import PUBLIC, STIR, needs_reference, relative_error
from scipy import ndimage

import petrecon

pytestmark = needs_reference
MMR, UTAH = PUBLIC / "mmr_listmode", PUBLIC / "utah"


def correlation(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


@pytest.mark.parametrize("attenuation", [("--attenuation", "C_attn_factors.hs"), ("--mu-map", "C_mumap.hv")])
def test_osem_of_set_c_is_stirs(cli, attenuation):
    c = STIR / "C"
    corrections = ("--norm", c / "C_norm.hs", attenuation[0], c / attenuation[1], "--background", c / "C_background.hs")
    cli(
        "reconstruct",
        c / "C_prompts.hs",
        *corrections,
        "--method",
        "osem",
        "--iterations",
        4,
        "--subsets",
        6,
        "--like",
        c / "C_activity.hv",
        "-o",
        "ours.hv",
    )
    ours, theirs = petrecon.load("ours.hv").values[0] * 3.0, petrecon.load(c / "C_osem_6subsets_24.hv").values[0]
    inside = petrecon.load(c / "C_activity.hv").values[0] > 0
    assert relative_error(*(ndimage.gaussian_filter(each, 1.5)[inside] for each in (ours, theirs))) < 0.015
    assert ours[inside].sum() == pytest.approx(theirs[inside].sum(), rel=0.01)
    assert ours.sum() == pytest.approx(theirs.sum(), rel=0.01)


def test_set_e_by_ppxa_from_its_multi_header(cli):
    said = cli("reconstruct", STIR / "E/E_prompts.txt", "--like", STIR / "E/E_activity.hv", "-o", "e.nii.gz")
    image, true = petrecon.load("e.nii.gz"), petrecon.load(STIR / "E/E_activity.hv")
    assert "one line" in said.out and image.unit == "uncalibrated" and image.frames == true.frames
    assert np.allclose(image.affine, true.affine)
    assert image.metadata["petrecon"]["iterations"] < 120, "a scan without background converges like any other"
    osem = petrecon.reconstruct(petrecon.load(STIR / "E/E_prompts.txt"), "osem", like=true, filter_fwhm_mm=4.0)
    assert relative_error(image.values * 4.0 / 0.005, true.values) < relative_error(
        osem.values * 4.0 / 0.005, true.values
    )
    assert image.values[1:].sum(axis=(1, 2, 3)) * 4.0 / 0.005 == pytest.approx(
        true.values[1:].sum(axis=(1, 2, 3)), rel=0.08
    )


@pytest.mark.parametrize(
    ("file", "summed"),
    [
        ("B/B_proj_summed_span3_mash2.hs", True),
        ("C/C_prompts.hs", True),
        ("C/C_proj.hs", False),
        ("E/E_prompts_f8.hs", False),
    ],
)
def test_sums_over_ring_pairs_are_told_from_single_lines(file, summed):
    scan = petrecon.import_scan(STIR / file)
    assert ("sum over its ring pairs" in scan.notes[-1]) == summed == (scan.factors is not None)


@pytest.mark.slow
def test_the_measured_mmr_sinogram(cli):
    theirs = petrecon.load(MMR / "mMR_stir_recon.hv")
    compared = theirs.grid.disc(150) & (np.abs(theirs.grid.axis_mm(0)) < 110)[:, None, None]
    recipes = {
        ("--method", "mlem", "--iterations", 8, "--filter", 12): 0.995,
        ("--method", "osem", "--iterations", 1, "--filter", 12): 0.98,
        (): 0.95,
    }
    for recipe, least in recipes.items():
        said = cli(
            "reconstruct",
            MMR / "mMR_prompts.hs",
            "--like",
            MMR / "mMR_stir_recon.hv",
            *recipe,
            "--force",
            "-o",
            "mmr.nii",
        )
        ours = petrecon.load("mmr.nii").values[0]
        assert correlation(ours[compared], theirs.values[0][compared]) >= least
        assert "with gaps" in said.out


def test_the_utah_sinogram(cli):
    cli("reconstruct", UTAH / "Utahscat600k_ca_seg4.hs", "--like", UTAH / "test_image_PM_QP_6.hv", "-o", "utah.nii")
    ours, theirs = petrecon.load("utah.nii").values, petrecon.load(UTAH / "test_image_PM_QP_6.hv").values
    ours, theirs = (ndimage.gaussian_filter(each[0], 1.0) for each in (ours, theirs))
    assert correlation(ours, theirs) > max(
        0.95, correlation(ours[..., ::-1], theirs), correlation(ours[..., ::-1, :], theirs)
    )
    assert "held out" in json.loads(Path("utah.json").read_text())["petrecon"]["weights"]["by"]
