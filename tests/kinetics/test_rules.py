"""Sixteen rules, drawn from faults that users of other tools have reported."""

import json
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pytest
from helpers import small_model

import petrecon
from petrecon import DynamicImage, Frames, InputError, fit, load, save, tacs
from petrecon.data import Tacs, Volume, nuclide
from petrecon.data.instants import Instant
from petrecon.errors import PetreconWarning
from petrecon.io import load_blood, load_tacs
from petrecon.kinetics import feng_blood, input_function
from petrecon.kinetics.models.prediction import tissue_curves

FRAMES, BLOOD = Frames.parse("6x20,4x60,8x300"), feng_blood(3600.0)
_source = input_function(BLOOD)
VALUES = tissue_curves(np.array([[0.1, 0.15, 0.05, 0, 0], [0.1, 0.15, 0, 0, 0]]), _source.plasma, np.zeros(18), FRAMES)
CURVES = Tacs(FRAMES, ("target", "reference"), VALUES, "Bq/mL", nuclide=nuclide("C11"))
IMAGE = DynamicImage(VALUES.T.reshape(18, 1, 1, 2).astype(np.float32), np.eye(4), FRAMES, "Bq/mL", True, nuclide("C11"))


def saved_with(tmp_path, **changes):
    save(IMAGE, tmp_path / "pet.nii", force=True)
    content = json.loads((tmp_path / "pet.json").read_text()) | changes
    (tmp_path / "pet.json").write_text(json.dumps({key: value for key, value in content.items() if value is not None}))
    return tmp_path / "pet.nii"


def test_1_unit_clock_and_decay_state_are_never_guessed(tmp_path, brain):
    for missing in ("Units", "ImageDecayCorrected"):
        with pytest.raises(InputError, match=missing):
            fit(load(saved_with(tmp_path, **{missing: None})), "patlak", input=BLOOD)
    with pytest.raises(InputError, match="--units"):
        fit(replace(CURVES, unit=None), "patlak", input=BLOOD)
    with pytest.raises(InputError, match="unknown nuclide"):
        nuclide("F19")
    raw = replace(CURVES, values=VALUES * CURVES.nuclide.mean_decay(FRAMES), decay_corrected=False)
    assert fit(raw, "patlak", input=BLOOD)["Ki"] == pytest.approx(fit(CURVES, "patlak", input=BLOOD)["Ki"])
    with pytest.raises(InputError, match="--nuclide"):
        fit(replace(raw, nuclide=None), "patlak", input=BLOOD)
    save(brain, tmp_path / "scan.h5")
    with pytest.raises(InputError, match="calibrated already"):
        petrecon.import_scan(tmp_path / "scan.h5", calibration=2.0)


def test_2_timing_is_checked_with_its_likely_cause(tmp_path):
    faults = {
        "end times": (FRAMES.start_s, FRAMES.end_s),
        "milliseconds": (FRAMES.start_s, 1000 * FRAMES.duration_s),
        "minutes": (FRAMES.start_s / 60, FRAMES.duration_s),
        "frame 2": ([0, np.nan], [1, 1]),
    }
    for cause, timing in faults.items():
        with pytest.raises(InputError, match=cause):
            Frames(*timing)
    assert len(Frames([0, 10], [10.009, 5])) == 2
    with pytest.raises(InputError, match="one entry per volume"):
        load(saved_with(tmp_path, FrameTimesStart=[0], FrameDuration=[5], DecayCorrectionFactor=None))


def test_3_only_a_leading_zero_row_is_a_placeholder(tmp_path):
    (tmp_path / "t.tsv").write_text("frame_start\tframe_duration\ta\n0\t0\t0\n0\t10\t1\n10\t10\t2\n")
    with pytest.warns(PetreconWarning, match="placeholder"):
        assert load_tacs(tmp_path / "t.tsv")["a"].tolist() == [1, 2]
    (tmp_path / "t.tsv").write_text("frame_start\tframe_duration\ta\n0\t10\t1\n10\t0\t2\n")
    with pytest.raises(InputError, match="frame 2"):
        load_tacs(tmp_path / "t.tsv")


def test_4_gaps_and_late_starts_are_kept_and_reported(tmp_path):
    kept = [*range(1, 12), *range(14, 18)]
    save(replace(IMAGE, values=IMAGE.values[kept], frames=FRAMES[kept]), tmp_path / "gaps.nii")
    result = fit(load(tmp_path / "gaps.nii"), "logan", input=BLOOD, t_star_min=10)
    assert (
        result.frames == FRAMES[kept]
        and "600 s of gaps" in result.settings["notes"][0]
        and "starts 20 s" in result.settings["notes"][1]
    )


def test_5_a_late_scan_serves_patlak_alone():
    late = replace(CURVES, frames=FRAMES[12:], values=VALUES[:, 12:])
    assert fit(late, "patlak", input=BLOOD, t_star_min=16)["Ki"] == pytest.approx(
        fit(CURVES, "patlak", input=BLOOD, t_star_min=16)["Ki"]
    )
    for model in ("logan", "ma1", "mrtm", "srtm"):
        with pytest.raises(InputError, match="from the injection"):
            fit(late, model, **({"input": BLOOD} if model in ("logan", "ma1") else {"reference": "reference"}))


def test_6_runs_join_on_one_clock_and_one_decay_reference(tmp_path):
    offset_s = Instant.parse("00:06:00").since(Instant.parse("23:50:00"))
    second = replace(
        CURVES,
        frames=FRAMES[12:].shifted(-offset_s),
        values=VALUES[:, 12:] * 2 ** (-960 / 1223.4) / 1000,
        unit="kBq/mL",
    )
    joined = replace(CURVES, frames=FRAMES[:12], values=VALUES[:, :12]).joined(second, offset_s=offset_s)
    assert joined.frames == FRAMES and np.allclose(joined.values, VALUES)
    moved = load(saved_with(tmp_path, InjectionStart=-100))
    assert moved.frames.start_s[0] == 100 and np.allclose(moved.values, IMAGE.values * 2 ** (100 / 1223.4))


def test_7_decay_factors_are_checked_and_not_applied_again(tmp_path):
    assert nuclide("C11").mean_decay(Frames([0], [600]))[0] == pytest.approx(0.84776, abs=1e-4)
    factors = 1 / nuclide("C11").mean_decay(FRAMES)
    assert np.array_equal(
        load(saved_with(tmp_path, petrecon={}, DecayCorrectionFactor=factors.tolist())).values, IMAGE.values
    )
    (tmp_path / "other").mkdir()
    with pytest.raises(InputError, match="disagree"):
        load(saved_with(tmp_path / "other", petrecon={}, DecayCorrectionFactor=np.square(factors).tolist()))


@pytest.mark.parametrize(("voxel_mm", "frames", "isotope"), [(3.0, "30", "O15"), (6.0, "0x900,1200", "Ga68")])
def test_8_a_uniform_phantom_reads_the_same_or_is_labelled_uncalibrated(voxel_mm, frames, isotope):
    scan = petrecon.simulate("cylinder", small_model(), frames=frames, nuclide=isotope, counts=3e6)
    image = petrecon.reconstruct(scan, "osem", voxel_size_mm=voxel_mm)
    assert image.values[0, 0, image.grid.disc(70)].mean() == pytest.approx(10000, rel=0.02)
    assert petrecon.reconstruct(replace(scan, calibration=None), "fbp").unit == "uncalibrated"


def test_9_scales_apply_once_and_negatives_stay(tmp_path):
    stored = nibabel.Nifti1Image(np.array([[[[-2, 4]]]], np.int16), np.eye(4))
    stored.header.set_slope_inter(0.5, 0)
    nibabel.save(stored, tmp_path / "scaled.nii")
    save(load(tmp_path / "scaled.nii"), tmp_path / "again.nii")
    again = nibabel.load(tmp_path / "again.nii")
    assert again.get_data_dtype() == np.float32 and again.get_fdata().ravel().tolist() == [-1, 2]
    (tmp_path / "b.tsv").write_text("time\tplasma\n0\t-0.5\n10\t3\n")
    assert input_function(load_blood(tmp_path / "b.tsv")).plasma.values[0] == -0.5


@pytest.mark.parametrize("model", ["2tcm-irreversible", "logan", "ma1"])
def test_10_guards_scale_with_the_data_and_one_nan_spoils_nothing(model):
    expected = fit(CURVES, model, input=BLOOD, delay_s=0).parameters
    tiny = Tacs(
        FRAMES, ("a", "b", "nan", "zero"), np.vstack([VALUES * 1e-12, np.full(18, np.nan), np.zeros(18)]), "Bq/mL"
    )
    scaled = replace(BLOOD, **{name: (t, v * 1e-12) for name, (t, v) in BLOOD.curves.items()})
    result, outcome = fit(tiny, model, input=scaled, delay_s=0), "K1" if model[0] == "2" else "VT"
    assert result[outcome][:2] == pytest.approx(expected[outcome], rel=1e-5) and np.isnan(result[outcome][2:]).all()
    assert result.regions["nan"].flags[0].startswith("failed")


def test_11_labels_match_by_affine(tmp_path):
    values, affine = np.arange(24.0, dtype=np.float32).reshape(1, 2, 3, 4), np.diag([2.0, 3, 4, 1])
    image = DynamicImage(values, affine, Frames([0], [1]), "Bq/mL", True)
    labels = np.zeros((2, 3, 4), int)
    labels[1, 0, 3] = 5
    turn = np.array([[0, -1, 0, 3], [1, 0, 0, 0], [0, 0, -1, 1], [0, 0, 0, 1]])
    assert tacs(image, Volume(labels[::-1, :, ::-1].swapaxes(1, 2), affine @ turn, names={5: "spot"}))["spot"] == [
        values[0, 1, 0, 3]
    ]
    with pytest.raises(InputError, match="do not overlap"):
        tacs(image, Volume(labels, affine + np.eye(4, k=3) * 500))
    save(image, tmp_path / "i.nii")
    header = nibabel.load(tmp_path / "i.nii").header
    assert header["qform_code"] and header["sform_code"] and np.allclose(header.get_qform(), affine)


def test_12_interfile_keys_in_any_order_and_spelling(tmp_path):
    (tmp_path / "d.v").write_bytes(
        b"xxxx" + np.arange(4, dtype=">i2").tobytes() + b"yy" + np.arange(4, dtype=">i2").tobytes()
    )
    lines = [
        "DATA offset in bytes [2]:=14 ; a comment",
        "image scaling factor[2] := 0.5",
        "!Number Of Time Frames:=2",
        "data offset in bytes[1]:=4",
        "; matrix size [1] := 9",
        "name of data file:=d.v",
    ]
    lines += ["number format := signed integer", "!number of bytes per pixel := 2", "imagedata byte order := BIGENDIAN"]
    lines += [f"matrix size[{i}] := {n}\nscaling factor (mm/pixel) [{i}] := 2" for i, n in ((3, 1), (1, 2), (2, 2))]
    (tmp_path / "d.hv").write_text("\n".join(lines))
    assert load(tmp_path / "d.hv").values.reshape(2, 4).tolist() == [[0, 1, 2, 3], [0, 0.5, 1, 1.5]]
    (tmp_path / "d.v").write_bytes(b"x" * 20)
    with pytest.raises(InputError, match="truncated"):
        load(tmp_path / "d.hv")


def test_13_blood_files_as_they_come(tmp_path):
    path = tmp_path / "sub-1_recording-manual_blood.tsv"
    path.write_bytes(
        "\ufefftime\tplasma_radioactivity\tmetabolite_parent_fraction\t\t\r\n10\t5\tn/a\t\t\r\n20\tn/a\t0.9\t\t\r\n30\t2\t0.8".encode()
    )
    path.with_suffix(".json").write_text(
        '{"PlasmaAvail": "true", "plasma_radioactivity": {"Units": "kBq/ml"}, "metabolite_parent_fraction": '
        '{"Units": "arbitrary"}}'
    )
    blood = load_blood(path)
    assert (blood.unit, blood.plasma[0].tolist(), blood.parent_fraction[1].tolist()) == ("kBq/ml", [10, 30], [0.9, 0.8])
    assert input_function(blood).plasma(0.0) == 0
    path.write_text("time\tplasma_radioactivity\tmetabolite_parent_fraction\n10\t5\t90\n")
    with pytest.raises(InputError, match="per cent"):
        load_blood(path)


def test_14_plasma_and_reference_models_refuse_each_others_input():
    with pytest.raises(InputError, match="--input and no --reference"):
        fit(CURVES, "logan", reference="reference")
    with pytest.raises(InputError, match="--reference and no --input"):
        fit(CURVES, "reference-logan", input=BLOOD)
    assert "VT" not in fit(CURVES, "reference-logan", reference="reference", fixed={"k2prime": 0.1}).parameters


def test_15_fbp_of_analytic_attenuated_data_in_uneven_bins():
    layout = small_model().layout
    chord = 2 * np.sqrt(np.maximum(110.0**2 - layout.radial_mm() ** 2, 0)) * np.ones(layout.shape)
    survival = np.exp(-0.0096 * chord).astype(np.float32)
    image = petrecon.reconstruct(
        petrecon.Scan(counts=(3 * chord * survival)[None], layout=layout, factors=survival), "fbp"
    )
    assert image.values[0, 0, image.grid.disc(90)] == pytest.approx(3, rel=0.015)


def test_16_results_record_how_they_were_made(cli):
    save(CURVES, "tacs.tsv")
    save(BLOOD, "blood.tsv")
    cli("fit", "tacs.tsv", "--model", "ma1", "--input", "blood.tsv", "--vb", 0.05, "--weights", "decay", "-o", "fit")
    record = json.loads(Path("fit/parameters.json").read_text())["petrecon"]
    assert {
        "model",
        "t_star_min",
        "frames_used",
        "weights",
        "delay_s",
        "fixed",
        "bounds",
        "notes",
        "unit",
        "version",
    } <= set(record["settings"])
    assert record["settings"]["fixed"] == {"vB": 0.05} and record["units"]["VT"] == "mL/cm3"
    cli("fit", "--config", "fit/parameters.json", "-o", "again")
    assert np.array_equal(load("again")["VT"], load("fit")["VT"])
