"""Clocks, columns, masks and labels mean what a modeller expects, and impossible results are flagged."""

import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import KINETICS, needs_reference

import petrecon
from petrecon import Frames, InputError
from petrecon.data import Blood, DynamicImage, Tacs, Volume, nuclide
from petrecon.io import load_blood, load_tacs
from petrecon.kinetics import input_function

FRAMES = Frames.parse("6x20,6x60,8x150,12x300")
SECONDS = np.arange(0.0, FRAMES.end_s[-1] + 1)
PLASMA = 60 * SECONDS / 60 * np.exp(-SECONDS / 30) + 6 * (np.exp(-SECONDS / 2400) - np.exp(-SECONDS / 30))
BLOOD = Blood(unit="kBq/mL", plasma=(SECONDS, PLASMA))


def tissue(k1, k2):
    """The one-tissue model's frame means, by a sum over seconds."""
    curve = k1 / 60 * np.convolve(PLASMA, np.exp(-k2 * SECONDS / 60))[: len(SECONDS)]
    return np.array([curve[int(a) : int(b)].mean() for a, b in zip(FRAMES.start_s, FRAMES.end_s)])


def table(path, columns, sidecar=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, np.transpose(list(columns.values())), "%.9g", "\t", header="\t".join(columns), comments="")
    if sidecar:
        path.with_suffix(".json").write_text(json.dumps(sidecar))
    return path


def with_column(folder, title, values):
    return table(folder / "b.tsv", {"time [s]": [0, 60, 600], "plasma [kBq/mL]": [0, 30, 5], title: values})


@pytest.mark.parametrize(
    ("title", "scale"),
    [("parent", 1), ("PF", 1), ("Intact", 1), ("% parent", 100), ("parent (%)", 100), ("percent unchanged", 100)],
)
def test_the_names_of_a_parent_fraction(tmp_path, title, scale):
    blood = load_blood(with_column(tmp_path, title, scale * np.array([1, 0.8, 0.3])))
    assert blood.parent_fraction[1] == pytest.approx([1, 0.8, 0.3]) and blood.parent_plasma is None


@pytest.mark.parametrize("title", ["parent", "x2", "metabolite fraction", "plasma metabolites"])
def test_a_column_that_might_matter_is_asked_about(tmp_path, title):
    with pytest.raises(InputError, match=f"column '{title}'"):
        load_blood(with_column(tmp_path, title, [100, 80, 30]))


@pytest.mark.parametrize("title", ["hematocrit", "plasma glucose", "sample no", "plasma_sd", "#x2"])
def test_bookkeeping_is_left_out_with_a_note(tmp_path, title):
    blood = load_blood(with_column(tmp_path, title, [4, 5, 6]))
    assert list(blood.curves) == ["plasma"] and f"'{title}' is not used" in " ".join(blood.notes)


def test_a_late_time_zero_in_inherited_sidecars(cli, tmp_path):
    """Image, table and blood all count from, and are corrected to, half an hour after the injection."""
    late, folder = FRAMES.start_s >= 1800, tmp_path / "set/sub-a/pet"
    left, start_s = float(nuclide("F18").remaining(1800.0)), FRAMES.start_s[late] - 1800
    curve, duration_s = left * tissue(0.03, 0)[late], FRAMES.duration_s[late]
    columns = {"time": SECONDS - 1800, "plasma_radioactivity": left * PLASMA}
    blood = table(folder / "sub-a_recording-manual_blood.tsv", columns)
    curves = table(tmp_path / "t.tsv", {"frame_start": start_s, "frame_duration": duration_s, "a [kBq/mL]": curve})
    petrecon.save(DynamicImage(curve.reshape(-1, 1, 1, 1), np.eye(4), None, None, None), folder / "sub-a_pet.nii")
    sidecars = {
        "pet.json": {"Units": "kBq/mL", "TracerRadionuclide": "F18", "InjectionStart": 0, "ImageDecayCorrected": True},
        "sub-a/sub-a_pet.json": {"InjectionStart": -1800, "ImageDecayCorrectionTime": 0},
        "sub-a/pet/sub-a_pet.json": {"FrameTimesStart": start_s.tolist(), "FrameDuration": duration_s.tolist()},
        "trc-other_pet.json": {"Units": "Bq/mL"},
        "recording-manual_blood.json": {"plasma_radioactivity": {"Units": "kBq/mL"}},
    }
    for name, content in sidecars.items():
        (tmp_path / "set" / name).write_text(json.dumps(content))
    for data in (folder / "sub-a_pet.nii", curves):
        cli("fit", data, "--model", "patlak", "--input", blood, "--t-star", 30, "-o", data.stem)
        assert petrecon.load(data.stem)["Ki"].item() == pytest.approx(0.03, rel=0.005)


def test_an_autosampler_is_scaled_to_the_manual_samples(tmp_path):
    manual = np.array([120, 240, 400, 1200, 3000])
    files = [
        table(tmp_path / f"{i}.tsv", {"time [s]": SECONDS[at], "whole blood [kBq/mL]": scale * PLASMA[at]})
        for i, (at, scale) in enumerate([(slice(600), 0.7), (manual, 1.0)])
    ]
    assert load_blood(files).whole_blood[1].max() == pytest.approx(PLASMA.max(), rel=0.005)


def test_plasma_that_misses_its_peak_is_refused_and_an_anchor_is_stated():
    with pytest.raises(InputError, match="after the peak"):
        input_function(Blood(unit="kBq/mL", plasma=(SECONDS[1200:], PLASMA[1200:])))
    assert "from zero" in " ".join(input_function(Blood(unit="kBq/mL", plasma=(SECONDS[8:], PLASMA[8:]))).notes)


@pytest.fixture
def image():
    """Two voxels of reference tissue that average VT 1, and two with a BPND of 2."""
    curves = [1.3 * tissue(0.2, 0.2), 0.7 * tissue(0.2, 0.2), *[tissue(0.2, 0.2 / 3)] * 2]
    return DynamicImage(np.float32(curves).T[:, None, None], np.eye(4), FRAMES, "kBq/mL", True)


def volume(*values, **options):
    return Volume(np.array([[values]]), np.eye(4), **options)


def test_a_probability_map_is_a_region_and_a_label_image_is_not(image):
    result = petrecon.fit(image, "srtm", reference=volume(0.9, 0.9, 0.05, 0.1))
    assert result["BPND"][0, 0, 3] == pytest.approx(2, rel=0.02)
    with pytest.raises(InputError, match="no mask"):
        petrecon.fit(image, "srtm", reference=volume(8, 47, 12, 12))


def test_labels_of_one_name_are_one_region(image, cli):
    petrecon.save(image, "pet.nii")
    petrecon.save(volume(8, 47, 1, 2, names={8: "Ref", 47: "Ref", 1: "Putamen [L]", 2: "Putamen [R]"}), "dseg.nii")
    cli("fit", "pet.nii", "--model", "srtm", "--labels", "dseg.nii", "--reference", "ref", "-o", "maps")
    assert petrecon.load("maps")["BPND"][0, 0, 3] == pytest.approx(2, rel=0.02)
    cli("tacs", "pet.nii", "--labels", "dseg.nii", "-o", "tacs.tsv")
    curves = load_tacs("tacs.tsv")
    assert (curves.names, curves.unit) == (("Putamen [L]", "Putamen [R]", "Ref"), "kBq/mL")
    assert curves["Ref"] == pytest.approx(tissue(0.2, 0.2), rel=1e-4)


def test_an_image_without_attenuation_correction_is_warned_of(image):
    with pytest.warns(UserWarning, match="attenuation"):
        petrecon.tacs(replace(image, metadata={"AttenuationCorrection": "None"}), volume(1, 1, 2, 2))


@pytest.mark.parametrize("model", ["srtm2", "mrtm2"])
def test_a_region_that_keeps_filling_stays_out_of_k2prime(model):
    curves = [tissue(0.2, 0.2), tissue(0.2, 0.1), tissue(0.05, 0) + tissue(0.03, 0.03)]
    result = petrecon.fit(Tacs(FRAMES, ("ref", "high", "bone"), np.array(curves), "kBq/mL"), model, reference="ref")
    assert result["R1"][1] == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize("model", ["logan", "2tcm", "patlak"])
@pytest.mark.parametrize("unit", ["Bq/mL", "MBq/mL"])
@pytest.mark.slow
def test_a_mislabelled_unit_is_flagged(model, unit):
    curves = Tacs(FRAMES, ("a",), tissue(0.2, 0.1)[None], "kBq/mL")
    assert "units" not in petrecon.fit(curves, model, input=BLOOD).table()["flags"][0]
    with pytest.warns(UserWarning, match="check the units"):
        assert "units" in petrecon.fit(curves, model, input=replace(BLOOD, unit=unit)).table()["flags"][0]


def test_an_impossible_binding_is_flagged():
    curves = Tacs(FRAMES, ("ref", "a"), np.array([tissue(0.2, 0.2), tissue(0.2, -0.002)]), "kBq/mL")
    with pytest.warns(UserWarning, match="impossible"):
        result = petrecon.fit(curves, "mrtm2", reference="ref", fixed={"k2prime": 0.2})
    assert "BPND impossible" in result.table()["flags"][1]


@needs_reference
def test_only_the_mislabelled_scan_of_ds004869_is_flagged():
    flagged, root = [], KINETICS / "ds004869"
    for path in sorted(root.glob("derivatives/petprep/*/*/pet/*_tacs.tsv")):
        blood = load_blood(next((root / path.parent.relative_to(path.parents[3])).glob("*_blood.tsv")))
        result = petrecon.fit(load_tacs(path, unit="Bq/mL").select(["Left-Thalamus"]), "logan", input=blood)
        flagged += [path.name[:18]] * ("units" in result.table()["flags"][0])
    assert flagged == ["sub-01_ses-blocked"]


def test_a_hundred_regions_are_all_drawn(cli, tmp_path):
    names = tuple(f"region {i}" for i in range(100))
    petrecon.save(Tacs(FRAMES, names, np.outer(np.linspace(1, 2, 100), tissue(0.2, 0.1)), "kBq/mL"), "tacs.tsv")
    cli("fit", "tacs.tsv", "--model", "mrtm", "--reference", "region 0", "-o", "fit")
    assert sorted(each.name for each in (tmp_path / "fit").glob("*.png")) == ["fits-2.png", "fits.png"]
