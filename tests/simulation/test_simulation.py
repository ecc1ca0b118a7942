import numpy as np
import pytest
from helpers import ROOT, centre_ras_mm, read_rows, region, small_model

import petrecon
from petrecon import InputError, simulate
from petrecon.simulation import load_phantom
from petrecon.simulation.scores import region_curves


@pytest.mark.parametrize(
    "name", sorted(path.stem for path in (ROOT / "phantoms").glob("*.toml") if "head" not in path.stem)
)
def test_every_region_of_a_shipped_phantom_is_in_its_slice(name):
    scan = simulate(name, "prt-1-2d", counts=1e5)
    assert set(region_curves(scan.truth.image, scan.truth)) == {each.name for each in load_phantom(name).regions}
    assert scan.counts.totals[-1] == pytest.approx(1e5, rel=0.015)


def test_noise_is_poisson_and_seeded():
    mean, first, again, other = (
        np.asarray(simulate("cylinder", small_model(), counts=1e6, **each).counts)
        for each in ({"noise": False}, {}, {}, {"seed": 1})
    )
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    assert np.mean((first - mean) ** 2 / mean) == pytest.approx(1, abs=0.04)


def test_a_cylinders_counts_follow_the_closed_form():
    scan = simulate("cylinder", small_model(), frames="0x600,600", nuclide="C11", noise=False, randoms_fraction=0)
    rate = np.log(2) / 1223.4
    decays = 10000 * 0.9977 * (np.exp(-600 * rate) - np.exp(-1200 * rate)) / rate
    assert scan.counts[0][0, :, 40].mean() * scan.calibration == pytest.approx(
        decays * 200 * np.exp(-0.0096 * 200), rel=0.005
    )


def test_the_brain_is_as_described(brain):
    truth = brain.truth
    assert len(brain.frames) == 16 and (brain.frames.duration_s.min(), brain.frames.duration_s.max()) == (30, 180)
    assert centre_ras_mm(region(truth, "lesion"), truth.image.affine)[0] == pytest.approx(-26, abs=2)
    assert region_curves(truth.image, truth)["artery"].argmax() == 1


@pytest.mark.parametrize("raw", [False, True])
def test_a_users_label_map_with_a_table(tmp_path, raw):
    labels = np.zeros((3, 20, 30), np.uint8)
    labels[:, 5:15, 3:12], labels[:, 5:15, 18:27] = 4, 9
    labels.tofile(tmp_path / "labels.raw")
    petrecon.save(petrecon.data.Volume(labels, np.diag([-5.0, 5, 5, 1])), tmp_path / "labels.nii")
    (tmp_path / "kinetics.csv").write_text("Label;Name;K1;k2;activity_bq_per_ml\n4;right;0,1;0,2;\n9;left;;;50\n")
    entry = (
        '{file = "labels.raw", shape = [30, 20, 3], voxel_size_mm = [5, 5, 5], axes = "LAS"}' if raw else '"labels.nii"'
    )
    (tmp_path / "mine.toml").write_text(
        f'nuclide = "F18"\nframes = "4x60"\nlabel_map = {entry}\nkinetics_table = "kinetics.csv"'
    )
    truth = simulate(tmp_path / "mine.toml", small_model()).truth
    assert centre_ras_mm(region(truth, "left"), truth.image.affine)[0] == pytest.approx(-37.5, abs=2.5)
    assert (
        np.median(truth.image.values[-1][region(truth, "left")]) == pytest.approx(50)
        and truth.parameters["right"]["k2"] == 0.2
    )


def test_an_unknown_extra_is_refused():
    with pytest.raises(InputError, match="washout-lesion"):
        load_phantom("brain-fdg", extras=["washout"])


@pytest.mark.slow
def test_compare_gives_tables_and_figures(cli, tmp_path):
    cli("simulate", "brain-fdg", "--scanner", "prt-1-2d", "--voxel-size", 5, "--frames", "4x60,4x300", "-o", "scan.h5")
    cli("compare", "scan.h5", "--methods", "ppxa,sieves", "fbp", "--draws", 2, "-o", "out")
    rows = {row["method"]: row for row in read_rows("out/summary.tsv")}
    assert float(rows["ppxa"]["mse_over_sieves"]) < 1 < float(rows["fbp"]["mse_over_sieves"])
    assert rows["ppxa"]["chosen_on_truth"] == "nothing" and "filter" in rows["sieves"]["chosen_on_truth"]
    assert all(float(row["variance"]) > 0 for row in read_rows("out/regions.tsv") if row["region"] == "grey")
    assert {"images.png", "errors.png", "curves.png", "bias.png", "report.html", "frames.tsv"} <= {
        path.name for path in (tmp_path / "out").iterdir()
    }
