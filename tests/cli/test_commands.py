import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import read_rows

import petrecon
from petrecon.cli.app import _COMMANDS


@pytest.mark.parametrize("command", _COMMANDS)
def test_every_help_has_an_example(cli, command):
    assert f"Example: petrecon {command}" in " ".join(cli(command, "--help").out.split())


def test_help_and_import_load_nothing_heavy():
    code = (
        "import sys, petrecon; from petrecon.cli import main; main(['reconstruct', '--help']); "
        "sys.exit(len({'numba', 'numpy', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


@pytest.mark.slow
def test_the_demo(cli):
    cli("demo", "--scanner", "prt-1-2d", "-o", "demo")
    errors = {row["method"]: float(row["mse"]) for row in read_rows("demo/summary.tsv")}
    grey = next(row for row in read_rows("demo/parameters.tsv") if row["region"] == "grey")
    assert errors["ppxa"] < 0.55 * errors["osem"] and float(grey["Ki_ppxa"]) == pytest.approx(
        float(grey["Ki_true"]), rel=0.08
    )
    assert {"ppxa.nii.gz", "Ki.nii.gz", "CMRglu.nii.gz", "images.png", "report.html"} <= set(os.listdir("demo"))
    cli("demo", "-o", "demo", fails="--force")


def test_options_from_a_file_and_repeating_a_run(cli, brain):
    petrecon.save(brain, "scan.h5")
    Path("options.toml").write_text('method = "osem"\nfilter = 5.0\nvoxel-size = 6\niterations = 9\n')
    cli("reconstruct", "scan.h5", "--config", "options.toml", "--iterations", 2, "-o", "first.nii")
    settings = json.loads(Path("first.json").read_text())["petrecon"]["settings"]
    assert (settings["method"], settings["iterations"], settings["filter_fwhm_mm"]) == ("osem", 2, 5)
    cli("reconstruct", "--config", "first.json", "-o", "second.nii")
    assert np.array_equal(petrecon.load("first.nii").values, petrecon.load("second.nii").values)
    Path("options.toml").write_text("methd = 1")
    cli("reconstruct", "scan.h5", "--config", "options.toml", fails="did you mean method")


@pytest.mark.parametrize("force", [(), ("--force",)])
def test_a_table_never_takes_an_images_sidecar(cli, brain, brain_image, force):
    petrecon.save(brain, "scan.h5")
    petrecon.save(brain_image, "mine.nii.gz")
    before = Path("mine.json").read_text()
    cli("tacs", "mine.nii.gz", "--labels", "scan.h5", "-o", "mine.tsv", *force, fails="the sidecar of mine.nii.gz")
    with pytest.raises(petrecon.InputError, match="the sidecar of"):
        petrecon.save(petrecon.tacs(brain_image, brain.truth.labels), "mine.tsv", force=bool(force))
    assert Path("mine.json").read_text() == before and not Path("mine.tsv").exists()


def test_mistakes_get_one_line_and_lose_nothing(cli, brain, monkeypatch):
    petrecon.save(brain, "scan.h5")
    Path("kept.nii").write_text("mine")
    cli("reconstruct", "scan.h5", "-o", "kept.nii", fails="kept.nii: exists already")
    cli("reconstruct", "absent.h5", fails="absent.h5: No such file")
    cli("reconstruct", "scan.h5", "-o", "kept.nii/below.nii", fails="is a file where a folder is needed")
    cli("reconstruct", "scan.h5", "-o", "image.png", fails="end it with")
    cli("reconstruct", "scan.h5", "--iterations", "many", fails="--iterations")
    cli("reconstruct", "scan.h5", "--frames", "3x10", fails="3 frames but the data 16")
    cli("simulate", "brian-fdg", "-o", "x.h5", fails="did you mean brain-fdg")

    def fill_the_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(petrecon.io.sidecar, "write_json", fill_the_disk)
    cli("reconstruct", "scan.h5", "--method", "fbp", "--force", "-o", "kept.nii", fails="free some space")
    monkeypatch.setattr("shutil.disk_usage", lambda _: type("Usage", (), {"free": 1000}))
    assert "Reconstructing" not in cli("reconstruct", "scan.h5", "-o", "new.nii", fails="its disk has").err
    assert sorted(os.listdir()) == ["kept.nii", "scan.h5"] and Path("kept.nii").read_text() == "mine"


def test_from_an_image_to_curves_maps_and_a_direct_fit(cli, brain, brain_image):
    petrecon.save(brain, "scan.h5")
    petrecon.save(brain_image, "image.nii")
    petrecon.save(brain.truth.labels, "dseg.nii")
    cli("tacs", "image.nii", "--labels", "dseg.nii", "-o", "tacs.tsv")
    patlak = ("--input", "scan.h5", "--t-star", 9)
    cli("fit", "tacs.tsv", "--model", "patlak", *patlak, "-o", "regions")
    cli("fit", "image.nii", "--model", "patlak", *patlak, "-o", "maps")
    cli("reconstruct", "scan.h5", "--direct", "patlak", *patlak, "-o", "direct")
    grey = next(float(row["Ki"]) for row in read_rows("regions/parameters.tsv") if row["region"] == "grey")
    assert petrecon.load("maps")["Ki"][brain.truth.labels.values == 5].mean() == pytest.approx(grey, rel=0.03)
    assert petrecon.load("direct")["Ki"][brain.truth.labels.values == 5].mean() == pytest.approx(grey, rel=0.05)
    assert (
        "image-derived input" in cli("fit", "image.nii", "--model", "patlak", "--input", "image", "-o", "derived").out
    )
    cli(
        "fit",
        "image.nii",
        "--model",
        "suvr",
        "--window",
        "20,30",
        "--labels",
        "dseg.nii",
        "--reference",
        "white",
        "-o",
        "suvr",
    )
    assert petrecon.load("suvr")["SUVR"][brain.truth.labels.values == 4].mean() == pytest.approx(1, rel=0.03)
    cli("report", "image.nii", "scan.h5", "tacs.tsv", "regions", "maps", "direct", "dseg.nii", "-o", "all.html")
    assert Path("all.html").read_text(encoding="utf-8").count("<h2>") == 7


def test_an_interfile_image_keeps_its_place_in_the_patient(cli):
    cli("simulate", "cylinder", "--scanner", "prt-1-2d", "--voxel-size", 8, "-o", "a.h5")
    for name in ("one.nii", "two.hv"):
        cli("reconstruct", "a.h5", "--method", "fbp", "--centre", "10,-20,300", "-o", name)
    petrecon.save(petrecon.load("one.nii"), "three.hv")
    for name in ("two.hv", "three.hv"):
        assert np.allclose(petrecon.load(name).affine, petrecon.load("one.nii").affine, atol=1e-3)
