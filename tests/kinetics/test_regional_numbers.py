"""Curves from the counts, partial-volume correction, merged regions, and errors that hold."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import region, small_model
from scipy import ndimage
from scipy.spatial.transform import Rotation

import petrecon
from petrecon import DynamicImage, Frames, InputError
from petrecon.data import Motion, Tacs, Volume, nuclide
from petrecon.geometry import ImageGrid
from petrecon.kinetics import feng_blood, input_function, merged_curves, partial_volume_corrected
from petrecon.kinetics.models.prediction import tissue_curves
from petrecon.reconstruction import scan_tacs
from petrecon.simulation import load_phantom
from petrecon.simulation.painting import Painting

FRAMES = Frames.parse("6x10,4x30,4x60,4x180,14x300")
SHAPES = """format_version = 1
nuclide = "F18"
frames = "60,300"
[[region]]
name = "body"
shapes = [{ kind = "cylinder", centre_mm = [0, 0, 0], half_sizes_mm = [90, 70, 60] }]
activity_bq_per_ml = 1000
[[region]]
name = "hot"
shapes = [{ kind = "cylinder", centre_mm = [30, 10, 0], half_sizes_mm = [6, 6, 60] }]
activity_bq_per_ml = 8000
[[region]]
name = "cool"
shapes = [{ kind = "box", centre_mm = [-30, -10, 0], half_sizes_mm = [5, 25, 60] }]
activity_bq_per_ml = 300
"""


def fine_labels(phantom, scan):
    grid = scan.grid.refined((1, 4, 4))
    names = {i: each.name for i, each in enumerate(phantom.regions, 1)}
    return Volume(Painting(phantom, grid, scan.to_ras, scan.frames).labels(), grid.affine(scan.to_ras), names=names)


@pytest.fixture(scope="module")
def shapes(tmp_path_factory):
    (path := tmp_path_factory.mktemp("shapes") / "a.toml").write_text(SHAPES)
    return load_phantom(path)


@pytest.mark.parametrize("kind", ["plain", "tof", "moved"])
@pytest.mark.slow
def test_curves_from_the_counts_have_no_partial_volume(shapes, kind):
    motion = Motion(np.array([[0.0] * 6, [7, -4, 0, 0, 0, 0.1]]), np.array([0.0, 60])) if kind == "moved" else None
    scan = petrecon.simulate(shapes, small_model(tof=kind == "tof"), noise=False, motion=motion)
    labels = fine_labels(shapes, scan)
    unlabelled_body = replace(labels, values=labels.values * (labels.values > 1))
    # Without a label, the body is only nearly a sum of uniform shells.
    for each, expected, share in ((labels, [1000, 8000, 300], 0.025), (unlabelled_body, [8000, 300], 0.08)):
        curves = scan_tacs(scan, each, motion=scan.truth.motion or "none")
        # In another pose the regions are interpolated between voxels, which a Gaussian blur only nearly stands for.
        assert curves.values.T.tolist() == [pytest.approx(expected, rel=share, abs=50)] * 2


@pytest.mark.slow
def test_their_covariance_is_that_of_noise_draws(shapes):
    mean = petrecon.simulate(shapes, small_model(detectors=96, bins=49), noise=False, counts=2e5)
    labels, rng = fine_labels(shapes, mean), np.random.default_rng(0)
    draws = [
        scan_tacs(replace(mean, counts=rng.poisson(np.asarray(mean.counts))), labels, motion="none") for _ in range(60)
    ]
    stated = np.sqrt(np.mean([np.einsum("trr->rt", each.covariance) for each in draws], axis=0))
    assert np.mean(stated / np.std([each.values for each in draws], axis=0, ddof=1)) == pytest.approx(1, abs=0.12)


def test_the_covariance_travels_with_the_table_until_that_changes(cli, brain):
    petrecon.save(brain, "scan.h5")
    cli("tacs", "scan.h5", "--labels", "scan.h5", "--merge", "deep=thalamus,striatum", "-o", "tacs.tsv")
    cli("fit", "tacs.tsv", "--model", "2tcm-irreversible", "--input", "artery", "--regions", "deep,white", "-o", "fit")
    assert petrecon.load("fit").settings["weight_scheme"] == "the curves' covariance"
    curves = petrecon.load("tacs.tsv")
    assert curves.covariance.shape == (16, *[len(curves.names)] * 2) and "thalamus" not in curves.names
    Path("tacs.tsv").write_text(Path("tacs.tsv").read_text().rstrip().rpartition("\t")[0] + "\t1\n")
    with pytest.warns(UserWarning, match="has changed"):
        assert petrecon.load("tacs.tsv").covariance is None
    Path("tacs_covariance.npz").write_bytes(b"PK")
    cli("info", "tacs.tsv", fails="tacs_covariance.npz: is damaged")


def test_gtm_and_rbv_undo_a_gaussian_blur():
    z, y, x = np.mgrid[-30:30, -40:40, -40:40]
    labels = np.select([np.hypot(np.hypot(x - 9, y), z) < 5, np.abs(np.hypot(np.hypot(x, y), z) - 22) < 2], [1, 2], 0)
    fine = np.array([2.0, 9, 6])[labels] * (np.hypot(np.hypot(x, y), z) < 28)
    values = ndimage.gaussian_filter(fine, 6 / 2.3548).reshape(30, 2, 40, 2, 40, 2).mean(axis=(1, 3, 5))
    affine = np.diag([2.0, 2, 2, 1]) + np.outer([0.5, 0.5, 0.5, 0], [0, 0, 0, 1])
    image = DynamicImage(values[None].astype(np.float32), affine, Frames.parse("60"), "Bq/mL", True)
    labels = Volume(labels, np.eye(4))
    assert petrecon.tacs(image, labels).values.max() < 6
    assert petrecon.tacs(image, labels, pvc="gtm", psf_fwhm_mm=6).values[:, 0] == pytest.approx([9, 6], rel=0.04)
    assert partial_volume_corrected(image, labels, 6).values[0, 15, 20, 24] == pytest.approx(9, rel=0.05)
    with pytest.raises(InputError, match="--psf"):
        petrecon.tacs(image, labels, pvc="gtm")


def test_curves_merge_by_volume_with_their_covariance():
    covariance = np.array([[[4.0, -1, 0], [-1, 1, 0], [0, 0, 9]]])
    known = {"volumes_ml": {"a": 1.0, "b": 3.0}, "labels": {"a": (8,), "b": (47, 48)}, "covariance": covariance}
    curves = Tacs(Frames.parse("60"), tuple("abc"), np.array([[10.0], [2], [7]]), "Bq/mL", **known)
    merged = merged_curves(curves, {"ab": ["8", "B"]})
    assert (merged.names, merged["ab"], merged.covariance[0, 1, 1]) == (("c", "ab"), 4, (4 - 6 + 9) / 16)
    with pytest.raises(InputError, match="a@1,c@1"):
        merged_curves(curves, {"ac": "ac"})
    assert merged_curves(curves, {"ac": ["a@1", "c@1"]})["ac"] == 8.5
    with pytest.raises(InputError, match="only a part"):
        merged_curves(curves, {"x": [8, 47]})


def test_labels_follow_their_mr_onto_the_pet(cli):
    pytest.importorskip("SimpleITK")
    grid, phantom = ImageGrid((48, 64, 56), (3.5, 3.5, 3.5)), load_phantom("brain-fdg")
    painting, affine = Painting(phantom, grid, np.eye(4), phantom.frames), grid.affine(np.eye(4))
    pet = DynamicImage(
        ndimage.gaussian_filter(painting.activity(15), 0.8)[None], affine, Frames.parse("60"), "Bq/mL", True
    )
    move = np.eye(4)
    move[:3, :3], move[:3, 3] = Rotation.from_euler("xyz", [9, -4, 6], degrees=True).as_matrix(), (40, -70, 25)
    petrecon.save(pet, "pet.nii")
    petrecon.save(Volume(painting.anatomy(), move @ affine), "mr.nii")
    petrecon.save(Volume(painting.labels(), move @ affine), "labels.nii")
    cli("tacs", "pet.nii", "--labels", "labels.nii", "--align", "mr.nii", "-o", "tacs.tsv")
    expected = petrecon.tacs(pet, Volume(painting.labels(), affine))
    assert petrecon.load("tacs.tsv").values == pytest.approx(expected.values, rel=0.03)


def noisy(rates, n, rng):
    source = input_function(blood := feng_blood(5400.0))
    curves = tissue_curves(np.array(rates), source.plasma, source.whole_blood.on_frames(FRAMES), FRAMES)
    sigma = 0.15 * np.sqrt(curves.clip(0) * curves.max() / (FRAMES.duration_s * nuclide("C11").mean_decay(FRAMES)))
    return blood, curves + sigma * rng.standard_normal((n, *curves.shape))


@pytest.mark.parametrize(
    ("model", "name"),
    [("logan", "VT"), ("ma1", "VT"), ("patlak", "Ki"), ("mrtm", "BPND"), ("reference-logan", "DVR"), ("suvr", "SUVR")],
)
@pytest.mark.slow
def test_errors_follow_the_noise_through_integrals_and_the_reference(model, name):
    blood, draws = noisy([[0.2, 0.15, 0, 0, 0], [0.22, 0.06, 0, 0, 0]], 80, np.random.default_rng(0))
    options = {"input": blood} if model in ("logan", "ma1", "patlak") else {"reference": "a"}
    options |= {} if model == "mrtm" else {"t_star_min": 30}
    tables = [petrecon.fit(Tacs(FRAMES, ("a", "b"), each, "Bq/mL"), model, **options).table() for each in draws]
    values, errors = np.array([[each[name][1], each[f"{name}_se"][1]] for each in tables]).T
    assert errors.mean() / values.std() == pytest.approx(1, abs=0.25)


@pytest.mark.slow
def test_spectral_errors_allow_for_amplitudes_that_cannot_be_negative():
    blood, draws = noisy([[0.15, 0.15, 0.08, 0.06, 0.05]] * 40, 4, np.random.default_rng(0))
    names = tuple(f"region{i}" for i in range(40))
    fits = (petrecon.fit(Tacs(FRAMES, names, each, "Bq/mL"), "spectral", input=blood, delay_s=0) for each in draws)
    values, errors = np.hstack([[each["VT"], each.table()["VT_se"]] for each in fits])
    assert errors.mean() / values.std() == pytest.approx(1, abs=0.15)


def test_maps_of_independent_frames_get_error_maps(tmp_path):
    blood, draws = noisy([[0.1, 0.13, 0.06, 0, 0.05]], 1000, np.random.default_rng(1))
    image = DynamicImage(draws.T.reshape(-1, 10, 10, 10).astype(np.float32), np.eye(4), FRAMES, "Bq/mL", True)
    petrecon.save(petrecon.fit(image, "patlak", input=blood, t_star_min=20), tmp_path / "fit")
    result = petrecon.load(tmp_path / "fit")
    assert result.map("Ki_se").values.mean() == pytest.approx(result["Ki"].std(), rel=0.15)
    assert result.map("Ki_se").unit == "mL/cm3/min"


@pytest.mark.slow
def test_a_joint_reconstruction_gets_its_error_maps_from_the_bootstrap(cli):
    scan = petrecon.simulate("brain-fdg", "prt-1-2d", voxel_size_mm=8, frames="120,4x600")
    petrecon.save(scan, "scan.h5")
    petrecon.save(scan.truth.blood, "blood.tsv")
    cli("reconstruct", "scan.h5", "--bootstrap", 4, "-o", "a.nii")
    assert (
        "not the prior's bias"
        in cli("fit", "a.nii", "--model", "patlak", "--input", "blood.tsv", "--t-star", 10, "-o", "fit").out
    )
    result, grey = petrecon.load("fit"), region(scan.truth, "grey")
    assert (
        np.all(result["Ki_low"][grey] < result["Ki"][grey])
        and 0.01 < result["Ki_se"][grey].mean() / result["Ki"][grey].mean() < 0.3
    )
    sidecar = json.loads(Path("a.json").read_text())
    del sidecar["petrecon"]["bootstrap"]
    Path("a.json").write_text(json.dumps(sidecar))
    assert "--bootstrap" in cli("fit", "a.nii", "--model", "patlak", "--input", "blood.tsv", "-o", "plain").out
    assert not petrecon.load("plain").errors
