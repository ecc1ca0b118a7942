"""Delays per region, the heart, lp-ntPET, and modellers' files, against known answers."""

from pathlib import Path

import numpy as np
import openpyxl
import pytest
from helpers import REFERENCE, needs_reference

import petrecon
from petrecon import Frames
from petrecon.data import Tacs
from petrecon.io import load_blood
from petrecon.kinetics import feng_blood, input_function
from petrecon.kinetics.models.prediction import tissue_curves

KNOWN = REFERENCE.parent / "faults/kinetics"


def fitted(cli, data, *options):
    cli("fit", KNOWN / data, *options, "-o", "fit", "--force")
    return petrecon.load("fit")


@needs_reference
def test_a_delay_for_each_region(cli):
    result = fitted(
        cli, "delay/tacs.tsv", "--model", "2tcm-irreversible", "--delay", "each", "--input", KNOWN / "base/blood.tsv"
    )
    assert result["delay"] == pytest.approx([-8, 0, 5, 20], abs=0.3) and result["K1"] == pytest.approx(
        [0.3] * 4, rel=0.01
    )


@needs_reference
def test_water_with_both_ventricles(cli):
    result = fitted(cli, "water/tacs.tsv", "--model", "cardiac-water", "--input", "LV", "--right-ventricle", "RV")
    assert [result[name][0] for name in ("MBF", "PTF", "vLV", "vRV")] == pytest.approx([1, 0.6, 0.3, 0.15], rel=0.005)


def test_rubidium_undoes_its_extraction():
    frames, blood, flows = Frames.parse("12x10,2x30,1x60,2x120"), feng_blood(600.0), np.array([0.6, 1.0, 3.5])
    source, K1 = input_function(blood), flows * (1 - 0.77 * np.exp(-0.63 / flows))
    curves = tissue_curves(
        [[each, 0.2, 0, 0, 0.35] for each in K1], source.plasma, source.whole_blood.on_frames(frames), frames
    )
    result = petrecon.fit(Tacs(frames, tuple("abc"), curves, "Bq/mL"), "cardiac-rubidium", input=blood)
    assert result["MBF"] == pytest.approx(flows, rel=0.003) and result["vLV"] == pytest.approx([0.35] * 3, rel=0.003)


@needs_reference
def test_a_displacement_at_40_minutes(cli):
    result = fitted(cli, "displace/tacs.tsv", "--model", "lp-ntpet", "--reference", "ref")
    assert result["tD"][1] == pytest.approx(40, abs=2.5) and result["BPND"][1] == pytest.approx(2, rel=0.02)
    assert 0.7 < result["response"][1] < 1.2  # its peak is shorter than a frame


@needs_reference
def test_freesurfer_labels_and_a_reference_by_numbers(cli):
    labels = "--labels", KNOWN / "fs/aseg.mgz", "--names", KNOWN / "fs/LUT.txt"
    cli("tacs", KNOWN / "fs/pet.nii.gz", *labels, "--merge", "Putamen=12,Right-Putamen", "-o", "tacs.tsv")
    table = fitted(cli, Path("tacs.tsv").absolute(), "--model", "srtm", "--reference", "8,47").table()
    assert table["BPND"][table["region"].index("Putamen")] == pytest.approx(2, rel=0.01)
    maps = fitted(cli, "fs/pet.nii.gz", "--model", "srtm", *labels, "--reference", "8,47")
    assert np.nanmax(maps["BPND"]) == pytest.approx(2, rel=0.01)
    cli("tacs", KNOWN / "fs/pet.nii.gz", *labels, "--merge", "A=8,48", "-o", "other.tsv", fails="no 48")


@needs_reference
def test_pmods_voi_statistics():
    with pytest.warns(UserWarning, match="middles"):
        curves = petrecon.load(KNOWN / "voistat/long.voistat")
    plain = petrecon.load(KNOWN / "base/tacs.tsv")
    assert np.array_equal(curves.frames.end_s, plain.frames.end_s) and (curves.names, curves.unit) == (
        ("A", "B"),
        "kBq/cc",
    )
    assert curves["A"][2] == 1.5684 and curves.volumes_ml["A"] == 10


def test_a_workbook_under_a_text_files_name(tmp_path):
    book = openpyxl.Workbook()
    for row in (["sample-time[minutes]", "plasma[kBq/cc]"], [0, 0], [], [0.5, 30.25], [10, 4]):
        book.active.append(row)
    book.save(tmp_path / "plasma.bld")
    blood = load_blood(tmp_path / "plasma.bld")
    assert [each.tolist() for each in blood.plasma] == [[0, 30, 600], [0, 30.25, 4]] and blood.unit == "kBq/cc"
