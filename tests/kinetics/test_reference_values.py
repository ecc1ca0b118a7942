"""Real curves against other programs' results, at the tolerances of the data's README."""

import numpy as np
import pytest
from helpers import KINETICS, PUBLIC, needs_reference, read_rows

from petrecon import InputError, fit
from petrecon.errors import PetreconWarning
from petrecon.io import load_blood, load_frames, load_tacs
from petrecon.kinetics import blood_from_frames, input_function

pytestmark = needs_reference
PBR28, PIB, BIDS, PMOD = (KINETICS / name for name in ("pbr28", "pib", "bids", "pmod"))


def rows_of(path):
    return read_rows(path) if path.exists() else []


def column(rows, name):
    return np.array([float(row[name].replace("n/a", "nan")) for row in rows])


@pytest.mark.parametrize("scan", rows_of(PBR28 / "scans.tsv"), ids=lambda row: row["scan"])
def test_pbr28(scan):
    name = scan["scan"]
    curves, blood = (
        load_tacs(PBR28 / f"{name}_tacs.tsv", unit="kBq/mL"),
        load_blood(PBR28 / f"{name}_input.tsv", unit="kBq/mL"),
    )
    theirs, exact = (
        [row for row in read_rows(PBR28 / f"reference_{file}.tsv") if row["scan"] == name]
        for file in ("kinfitr", "frame_averaged")
    )
    assert curves.names == tuple(row["region"] for row in theirs)

    def ours(model, **options):
        return fit(curves, model, input=input_function(blood, tail="hold"), delay_s=float(scan["delay_s"]), **options)

    vB, late = {"fixed": {"vB": float(scan["vB"])}}, {"t_star_min": 30}
    assert ours("logan", **late)["VT"] == pytest.approx(column(theirs, "logan_VT"), rel=0.005)
    assert ours("logan", **late, **vB)["VT"] == pytest.approx(column(theirs, "logan_vB_VT"), rel=0.005)
    assert ours("ma1", **late)["VT"] == pytest.approx(column(theirs, "ma1_VT"), rel=0.005)
    assert ours("patlak", **late)["Ki"] == pytest.approx(column(theirs, "patlak_Ki"), abs=1e-4)
    one, two = ours("1tcm", **vB), ours("2tcm", **vB)
    assert one["K1"] == pytest.approx(column(theirs, "tcm1_K1"), rel=0.015)
    assert one["VT"] == pytest.approx(column(theirs, "tcm1_VT"), rel=0.01)
    excepted = {
        "VT": {"rbqc_1": ["STR"], "rtvg_1": ["FC", "TC", "STR", "CBL"]},
        "K1": {"rtvg_1": ["CBL"], "rtvg_2": ["CBL"]},
    }
    for parameter, tolerance in (("VT", 0.02), ("K1", 0.03)):
        kept = ~np.isin(curves.names, excepted[parameter].get(name, []))
        assert two[parameter][kept] == pytest.approx(column(theirs, f"tcm2_{parameter}")[kept], rel=tolerance)
    assert np.all(np.array(two.table()["WRSS"]) <= 1.002 * column(exact, "tcm2_wrss"))
    assert ("VT poorly determined" in two.regions["STR"].flags) == (name in ("rtvg_1", "rbqc_1"))
    # Where k4 is hardly determined, VT has a long tail that a linearised error misses.
    ratio = np.median(np.array(two.table()["VT_se"]) / two["VT"] / column(theirs, "tcm2_VT_relse"))
    assert ratio > 1 if name == "rtvg_1" else ratio == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize(("name", "delay_s"), [("mhco_1", -15.5), ("flfp_1", 1.5)])
def test_the_delay_avoids_the_false_minima(name, delay_s):
    curves, blood = (
        load_tacs(PBR28 / f"{name}_tacs.tsv", unit="kBq/mL"),
        load_blood(PBR28 / f"{name}_input.tsv", unit="kBq/mL"),
    )
    assert fit(curves, "1tcm", input=blood).settings["delay_s"] == pytest.approx(delay_s, abs=0.5)


@pytest.mark.parametrize("parent_fraction", ["linear", "hill", "exponential"])
def test_raw_samples_give_the_studys_input(parent_fraction):
    raw = load_blood(PBR28 / "cgyu_2_recording-manual_blood.tsv", unit="kBq/mL")
    ours, (time_s, theirs) = (
        input_function(raw, parent_fraction=parent_fraction, dispersion_s=2.6),
        load_blood(PBR28 / "cgyu_2_input.tsv").parent_plasma,
    )
    assert len(raw.whole_blood[0]) > 300 and any("overlap" in note for note in raw.notes)
    assert np.median(ours.plasma(time_s[time_s > 600] / 60) / theirs[time_s > 600]) == pytest.approx(
        1, abs=0.01 if parent_fraction == "linear" else 0.15
    )


@pytest.mark.parametrize("name", sorted({row["scan"] for row in rows_of(KINETICS / "simref/reference_kinfitr.tsv")}))
def test_simref(name):
    curves, theirs = (
        load_tacs(KINETICS / f"simref/{name}_tacs.tsv"),
        [row for row in read_rows(KINETICS / "simref/reference_kinfitr.tsv") if row["scan"] == name],
    )
    known = {"fixed": {"k2prime": 0.1}}
    options = {
        "srtm": {},
        "srtm2": known,
        "mrtm": {},
        "mrtm2": known,
        "reference-logan": known | {"t_star_min": curves.frames.start_s[-10] / 60},
    }
    for model, given in options.items():
        result = fit(curves, model, reference="Reference", **given)
        assert result["BPND"] == pytest.approx([0, *column(theirs, model.replace("erence-", "") + "_BP")], rel=0.02)
        if model == "srtm":
            assert result["R1"][1:] == pytest.approx(column(theirs, "srtm_R1"), rel=0.01)


def test_pib():
    curves, theirs = load_tacs(PIB / "AD06_man_fullROI.csv", time_unit="s"), read_rows(PIB / "reference_AD06.tsv")
    logan = {"model": "reference-logan", "reference": "cerebellum", "t_star_min": 20}
    ours = {
        "DVR_no_k2prime": fit(curves, **logan, fixed={"k2prime": 1e9})["DVR"],
        "DVR_k2prime_0p2": fit(curves, **logan, fixed={"k2prime": 0.2})["DVR"],
        "SUVR_50_70": fit(curves, "suvr", reference="cerebellum", window_min=(50, 70))["SUVR"],
    }
    for name, values in ours.items():
        known = [row for row in theirs if row[name] != "n/a"]
        assert [values[curves.index(row["region"])] for row in known] == pytest.approx(column(known, name), abs=1e-4)


def test_pib_by_the_command_line(cli):
    theirs = read_rows(PIB / "reference_AD06.tsv")
    runs = {
        "DVR_no_k2prime": ("DVR", "reference-logan", "--t-star", 20, "--k2prime", 1e9),
        "DVR_k2prime_0p2": ("DVR", "reference-logan", "--t-star", 20, "--k2prime", 0.2),
        "SUVR_50_70": ("SUVR", "suvr", "--window", "50,70"),
    }
    for name, (parameter, *options) in runs.items():
        said = cli(
            "fit",
            PIB / "AD06_man_fullROI.csv",
            "--reference",
            "cerebellum",
            "--regions",
            ",".join(row["region"] for row in theirs[::4]),
            "--model",
            *options,
            "-o",
            name,
        )
        ours, known = (
            {row["region"]: float(row[parameter]) for row in read_rows(f"{name}/parameters.tsv")},
            [row for row in theirs[::4] if row[name] != "n/a"],
        )
        assert [ours[row["region"]] for row in known] == pytest.approx(column(known, name), abs=1e-4)
        assert "seconds are assumed" in said.err


@pytest.mark.parametrize(
    ("model", "options", "parameter", "name"),
    [
        ("1tcm", ("--vb", 0.05), "VT", "tcm1_VT"),
        ("2tcm", ("--vb", 0.05), "VT", "tcm2_VT"),
        ("logan", ("--t-star", 30), "VT", "logan_VT"),
        ("ma1", ("--t-star", 30), "VT", "ma1_VT"),
    ],
)
def test_pbr28_by_the_command_line(cli, tmp_path, model, options, parameter, name):
    given = (
        "fit",
        PBR28 / "cgyu_2_tacs.tsv",
        "--model",
        model,
        "--input",
        PBR28 / "cgyu_2_input.tsv",
        "--delay",
        5.5,
        *options,
        "-o",
        "fit",
    )
    cli(*given, fails="--units")
    cli(*given, "--units", "kBq/mL")
    theirs = [row for row in read_rows(PBR28 / "reference_kinfitr.tsv") if row["scan"] == "cgyu_2"]
    assert column(read_rows("fit/parameters.tsv"), parameter) == pytest.approx(
        column(theirs, name), rel={"2tcm": 0.02, "1tcm": 0.01}.get(model, 0.005)
    )
    assert (tmp_path / "fit/fits.png").stat().st_size > 10000


def test_fdg(cli):
    path = KINETICS / "fdg/brain_tacs.tsv"
    for t_star, Ki, intercept in ((18, 0.03720, 0.590), (30, 0.03660, 0.635)):
        cli(
            "fit",
            path,
            "--model",
            "patlak",
            "--input",
            "input",
            "--units",
            "Bq/mL",
            "--t-star",
            t_star,
            "--force",
            "-o",
            "fit",
        )
        (row,) = read_rows("fit/parameters.tsv")
        assert (float(row["Ki"]), float(row["intercept"])) == (
            pytest.approx(Ki, abs=1e-4),
            pytest.approx(intercept, abs=0.005),
        )
    curves = load_tacs(path, unit="Bq/mL")
    blood, grey = (
        blood_from_frames(curves.frames, curves["input"], "Bq/mL", keep_area=False),
        curves.select(["grey_matter"]),
    )
    expected = {
        "2tcm-irreversible": ({"K1": 0.124, "k2": 0.141, "k3": 0.070, "vB": 0.038}, 5.1, 479),
        "2tcm": ({"K1": 0.137, "k2": 0.217, "k3": 0.122, "k4": 0.0098, "vB": 0.035}, 4.8, 194),
    }
    for model, (parameters, delay_s, rms) in expected.items():
        result = fit(grey, model, input=blood)
        assert {name: result[name][0] for name in parameters} == pytest.approx(parameters, rel=0.03)
        assert result.settings["delay_s"] == pytest.approx(delay_s, abs=0.2) and np.sqrt(
            result.table()["WRSS"][0] / 29
        ) == pytest.approx(rms, rel=0.03)


def test_pmod_and_turku_files():
    curves = load_tacs(PIB / "AD06.tac")
    assert (len(curves.names), curves.unit, curves.frames) == (172, "kBq/cc", load_frames(PIB / "AD06.acqtimes"))
    result = fit(curves, "srtm", reference=curves.names[0])
    assert np.isnan(result["BPND"]).sum() == np.isnan(curves.values).any(axis=1).sum() == 1
    sample = load_tacs(PIB / "sample.dft")
    assert (sample.names, sample.unit, sample.frames.end_s[-1]) == (("putam_dx", "putam_sin", "cereb"), "kBq/ml", 900)
    assert np.array_equal(sample.values[:, -2], [25.6, np.nan, 7.05], equal_nan=True)


def test_the_bids_examples(cli):
    for name in ("pet001", "pet003"):
        cli("info", next((BIDS / name).rglob("*_pet.json")), fails="end times")
    for path in (BIDS / "pet002").rglob("*_pet.json"):
        assert "warning" not in cli("info", path).err
    cli("info", next((BIDS / "pet006").rglob("*_pet.json")), fails="disagree")
    merged = load_blood(next((BIDS / "pet001").rglob("*manual_blood.tsv")))
    frames = load_frames("10x600")
    assert len(merged.whole_blood[0]) > 900
    assert "read 0.81 times the others, and were scaled" in " ".join(merged.notes)
    first_second = input_function(merged).prepared("Bq/ml", frames).whole_blood(1 / 60)
    assert first_second == pytest.approx(261.16603 / 0.81, rel=0.007)
    plasma_only = input_function(load_blood(next((BIDS / "pet003").rglob("*_blood.tsv"))))
    assert "no whole blood was sampled: plasma stands in for it" in plasma_only.notes


def test_the_pmod_blood_examples():
    manual, converted = (
        load_blood(sorted((PMOD / "manual_only").glob("*.bld"))),
        load_blood(next((PMOD / "manual_only").glob("converted*"))),
    )
    assert (
        manual.unit == "kBq/cc"
        and np.allclose(manual.whole_blood, converted.whole_blood)
        and np.allclose(manual.parent_plasma, converted.plasma)
    )
    with pytest.warns(PetreconWarning, match="label kBq/cc is ignored"):
        mixed = load_blood(sorted((PMOD / "mixed").glob("*.txt")))
    with pytest.warns(PetreconWarning, match="where 1 is expected"):
        source = input_function(mixed)
    assert source.plasma(1.5833) == pytest.approx(np.interp(1.5833 * 60, *mixed.whole_blood) * 0.98 * 0.558, rel=0.01)


def test_stirs_plasma_file_is_decay_corrected_once():
    blood = load_blood(PUBLIC / "kinetics/plasma.if", unit="kBq/mL")
    with pytest.raises(InputError, match="--nuclide"):
        input_function(blood)
    time_s, values = blood.plasma
    assert input_function(blood, nuclide="F18").plasma.values[-1] == pytest.approx(
        values[-1] * 2 ** (time_s[-1] / 6586.2)
    )
    assert len(load_frames(PUBLIC / "kinetics/time.fdef")) == 28
