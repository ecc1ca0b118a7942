"""What was released keeps working. Earlier releases wrote the files in tests/stored; they are never remade."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, read_rows, relative_error
from public_surface import flags, names

import petrecon
from petrecon import load
from petrecon.corrections import load_motion
from petrecon.geometry import load_scanner
from petrecon.io import load_blood
from petrecon.reconstruction import Choices

STORED = ROOT / "tests/stored"
SURFACES = sorted(STORED.glob("surface-*.json"))
# Each is in CHANGELOG.md, with its upgrade step.
CORRECTED_DEFAULTS = {("petrecon.kinetics.input_function", "tail='hold'"): "tail='auto'"}


def still_accepted(old, new):
    """Whether every call that the parameters `old` allowed means the same with `new`."""
    by_position = old[: old.index("*")] if "*" in old else [each for each in old if not each.startswith("**")]
    added = [each for each in new if each not in old]
    return (
        new[: len(by_position)] == by_position
        and all(each in new for each in old if each != "*")
        and all("=" in each or each.startswith("*") for each in added)
    )


def test_a_break_is_told_from_an_addition():
    old = ["scan", "method='ppxa'", "*", "seed=0"]
    assert still_accepted(old, ["scan", "method='ppxa'", "*", "motion='auto'", "seed=0"])
    assert not still_accepted(old, ["scan", "*", "method='ppxa'", "seed=0"])
    assert not still_accepted(old, ["scan", "method='ppxa'", "*", "seed=1"])
    assert not still_accepted(old, [*old, "motion"])


@pytest.mark.parametrize("path", SURFACES, ids=lambda path: path.stem)
def test_released_names_parameters_and_flags_still_work(path):
    released, now = json.loads(path.read_text(encoding="utf-8")), names() | flags()
    assert len(released) > 500 and [name for name in released if name not in now] == []
    for name, old in released.items():
        if " " in name:
            assert now[name][0] in (old[0], "values") and now[name][1] in (old[1], "optional"), name
        elif old is not None:
            old = [CORRECTED_DEFAULTS.get((name, each), each) for each in old]
            assert still_accepted(old, now[name]), name
    commands = {name.split()[0] for name in released if " " in name}
    new_flags = {name: value for name, value in flags().items() if name not in released}
    assert [name for name, value in new_flags.items() if name.split()[0] in commands and "required" in value] == []


def test_a_2d_scan_its_image_curves_and_fit_open():
    scan, image, result = (load(STORED / name) for name in ("scan-v1.h5", "image-v1.nii.gz", "fit-v1"))
    assert scan.counts.totals.tolist() == image.metadata["petrecon"]["counts"] and scan.truth.labels.names[5] == "grey"
    assert (image.unit, image.frames) == ("Bq/mL", scan.frames)
    assert all(scan.applied_corrections[name] for name in ("attenuation", "randoms"))
    assert np.allclose(load(STORED / "tacs-v1.tsv").values, petrecon.tacs(image, scan.truth.labels).values)
    assert result["Ki"][0] == 0.012922555456322286 and result.settings["t_star_min"] == 5


def test_a_3d_tof_scan_opens_whole_and_gives_the_image_that_it_gave(cli):
    cli("reconstruct", STORED / "tof-scan-v1.h5", "--config", STORED / "options-v1.toml", "-o", "image.nii")
    scan, then = load(STORED / "tof-scan-v1.h5"), load(STORED / "tof-image-v1.nii.gz")
    assert scan.layout == load_scanner(STORED / "scanner-v1.toml").layout and scan.layout.n_tof_bins == 5
    assert (scan.patient_position, scan.nuclide.name, scan.mu_map.unit) == ("FFP", "C11", "1/mm")
    assert scan.truth.anatomy is not None and scan.background.shape == (5, *scan.layout.shape[1:])
    assert relative_error(load("image.nii").values, then.values) < 1e-4


def test_a_phantom_and_scanner_give_the_truth_that_they_gave():
    scan = petrecon.simulate(STORED / "phantom-v1.toml", STORED / "scanner-v1.toml", patient_position="FFP")
    assert relative_error(scan.truth.image.values, load(STORED / "tof-scan-v1.h5").truth.image.values) < 1e-5


def test_a_sidecar_repeats_its_run(cli):
    shutil.copy(STORED / "tof-scan-v1.h5", ".")
    cli("reconstruct", "--config", STORED / "tof-image-v1.json", "-o", "again.nii")
    assert relative_error(load("again.nii").values, load(STORED / "tof-image-v1.nii.gz").values) < 1e-4


def test_maps_and_blood_open(cli):
    maps, blood = load(STORED / "maps-v1"), load_blood(STORED / "blood-v1.tsv")
    again = petrecon.fit(load(STORED / "tof-image-v1.nii.gz"), "patlak", input=blood, t_star_min=1)
    assert np.nanmax(maps["Ki"]) > 0 and np.allclose(maps["Ki"], again["Ki"], rtol=1e-3, atol=1e-6, equal_nan=True)
    cli("report", STORED / "tof-image-v1.nii.gz", STORED / "image-v1.nii.gz", STORED / "maps-v1", "-o", "report.html")


@pytest.mark.parametrize("name", ["tof-scan-v1", "moving-scan-v2"])
def test_a_checkpoint_of_an_earlier_solver_is_left_intact(cli, tmp_path, name):
    shutil.copy(STORED / f"{name}.checkpoint", "image.nii.checkpoint")
    done = cli("reconstruct", STORED / f"{name}.h5", "--resume", "-o", "image.nii")
    assert "starts afresh" in done.err
    assert np.array_equal(load("image.nii").values, petrecon.reconstruct(load(STORED / f"{name}.h5")).values)
    assert (tmp_path / "image.nii.checkpoint").read_bytes() == (STORED / f"{name}.checkpoint").read_bytes()


@pytest.mark.parametrize("name", ["moving", "beds"])
@pytest.mark.slow
def test_scans_with_poses_and_with_beds_give_the_images_that_they_gave(name):
    scan, then = load(STORED / f"{name}-scan-v2.h5"), load(STORED / f"{name}-image-v1.nii.gz")
    assert scan.acquisitions.poses[-1, 0, 3] or scan.acquisitions.bed_mm[-1]
    assert relative_error(petrecon.reconstruct(scan, "osem").values, then.values) < 1e-4


def test_a_table_of_poses_and_curves_with_their_covariance_open():
    assert np.abs(load_motion(STORED / "moving-image-v1_motion.tsv").parameters[-1, 5]) == pytest.approx(0.05)
    curves = load(STORED / "scan-tacs-v1.tsv")
    assert curves.covariance.shape == (5, 2, 2) and np.all(np.linalg.eigvalsh(curves.covariance) > 0)


def test_the_choices_of_an_earlier_image_are_taken():
    choices = Choices.of(load(STORED / "default-image-v1.nii.gz"))
    image = petrecon.reconstruct(load(STORED / "moving-scan-v2.h5"), choices=choices)
    assert Choices.of(image).strength_factor == choices.strength_factor


def test_a_study_goes_on_in_its_folder(cli):
    shutil.copytree(STORED / "dataset", "data")
    shutil.copytree(STORED / "study-v1", "out")
    cli("study", "data", "--model", "patlak", "--t-star", "1", "-o", "out")
    now, then = (read_rows(folder / "parameters.tsv") for folder in (Path("out"), STORED / "study-v1"))
    assert [float(row["Ki"]) for row in now] == pytest.approx([float(row["Ki"]) for row in then], rel=1e-3)
