"""One command for a whole BIDS dataset."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import KINETICS, needs_reference, read_rows

import petrecon
from petrecon.kinetics.agreement import icc


@needs_reference
@pytest.mark.slow
def test_twelve_real_scans(cli):
    regions = "--merge", "frontal=ctx-lh-superiorfrontal,ctx-rh-superiorfrontal", "--regions", "frontal,Skull,Pons"
    cli("study", KINETICS / "ds004869", "--model", "2tcm", "--model", "1tcm", *regions, "-o", "out")
    rows = [row for row in read_rows("out/parameters.tsv") if (row["model"], row["region"]) == ("2tcm", "frontal")]
    wrong = [(row["subject"], row["session"]) for row in rows if not 1.4 <= float(row["VT"]) <= 3.3]
    assert len(rows) == 12 and wrong == [("01", "blocked")] == [
        (r["subject"], r["session"]) for r in rows if "units" in r["flags"]
    ]
    assert read_rows("out/outliers.tsv")[0]["scan"] == "sub-01_ses-blocked_seg-gtm"
    assert float(read_rows("out/models.tsv")[0]["lowest_AIC_percent"]) > 90
    assert {row["subjects"] for row in read_rows("out/reliability.tsv") if row["sessions"] == "test, retest"} == {"4"}
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert page.index("Outliers") < page.index("Test and retest")


@pytest.fixture
def dataset(cli, brain):
    for subject, gain in (("01", 1.0), ("02", 1.2), ("03", 1.0)):
        (folder := Path(f"data/sub-{subject}/pet")).mkdir(parents=True)
        for run in (1, 2):
            image = replace(brain.truth.image, values=np.float32(gain + 0.1 * run) * brain.truth.image.values)
            petrecon.save(image, folder / f"sub-{subject}_run-{run}_pet.nii.gz")
            if subject != "03":
                petrecon.save(brain.truth.blood, folder / f"sub-{subject}_run-{run}_recording-manual_blood.tsv")
        petrecon.save(brain.truth.labels, f"data/derivatives/seg/sub-{subject}/anat/sub-{subject}_seg-mni_dseg.nii.gz")
    Path("study.toml").write_text('model = ["patlak"]\nregions = ["grey"]\nt-star = 9\n')


def test_images_and_labels_with_a_failure_and_a_resumption(cli, dataset):
    assert "2 of 6 scans could not be fitted" in cli("study", "data", "--config", "study.toml", "-o", "out").err
    rows = read_rows("out/parameters.tsv")
    assert [float(row["Ki"]) / float(rows[0]["Ki"]) for row in rows[:4]] == pytest.approx(
        np.array([11, 12, 13, 14]) / 11, rel=1e-4
    )
    assert rows[4]["subject"] == "03" and "no blood recording" in rows[4]["flags"]
    assert float(read_rows("out/reliability.tsv")[0]["variability_percent"]) == pytest.approx(
        100 * (1 / 23 + 1 / 27), rel=1e-3
    )

    kept, redone = (Path(f"out/sub-{s}/pet/sub-{s}_run-2_seg-mni_model-patlak_kinpar.json") for s in ("01", "02"))
    before = kept.stat().st_mtime_ns, redone.stat().st_mtime_ns
    Path("data/sub-01/pet/sub-01_run-2_pet.json").touch()
    with open("data/sub-02/pet/sub-02_run-2_pet.json", "a") as file:
        file.write("\n")
    cli("study", "data", "--config", "study.toml", "-o", "out")
    assert kept.stat().st_mtime_ns == before[0] and redone.stat().st_mtime_ns > before[1]
    assert [row["Ki"] for row in read_rows("out/parameters.tsv")] == [row["Ki"] for row in rows]
    cli("study", "data", "--config", "study.toml", "--t-star", 19, "-o", "out", fails="other options")


@pytest.mark.slow
def test_a_study_on_dask(cli, dataset):
    pytest.importorskip("distributed")
    for name, more in (("here", ()), ("there", ("--workers", 1))):
        cli("study", "data", "--config", "study.toml", *more, "-o", name)
    assert read_rows("here/parameters.tsv") == read_rows("there/parameters.tsv")


def test_a_derivative_takes_its_decay_state_from_the_raw_scan(dataset, brain):
    petrecon.save(brain.truth.image, path := Path("data/derivatives/prep/sub-01/pet/sub-01_run-1_desc-preproc_pet.nii"))
    stated = json.loads(path.with_suffix(".json").read_text())
    path.with_suffix(".json").write_text(
        json.dumps({key: stated[key] for key in ("Units", "FrameTimesStart", "FrameDuration")})
    )
    assert petrecon.load(path).decay_corrected is True


def test_the_icc_is_that_of_a_one_way_analysis_of_variance():
    from scipy.stats import f_oneway

    pairs = np.random.default_rng(0).normal(size=(9, 1)) + np.random.default_rng(1).normal(size=(9, 2)) / 2
    ratio = f_oneway(*pairs).statistic
    assert icc(pairs) == pytest.approx((ratio - 1) / (ratio + 1))
