"""From a scanner's images of heads that moved, and labels that are off, to a study's results."""

import json
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pytest
from helpers import read_rows, small_model
from scipy import ndimage

import petrecon
from petrecon.corrections import register_labels
from petrecon.data import Volume
from petrecon.geometry import ImageGrid
from petrecon.geometry.grid import scanner_to_ras
from petrecon.geometry.poses import distance_mm, moments_of, pose_matrices
from petrecon.kernels.filters import gaussian_blur
from petrecon.kinetics import fall_in_binding, lassen_plot
from petrecon.simulation import load_phantom
from petrecon.simulation.painting import Painting

GRID, FRAMES = ImageGrid((34, 52, 52), (4.0, 4.0, 4.0)), petrecon.Frames.parse("3x60,3x180,8x360")
OFF = pose_matrices(np.array([6, -7, 4, 0.1, -0.05, 0.08]))


def head(occupancy=0.0, seed=0):
    """Its image, labels and MR image."""
    phantom, to_ras = load_phantom("brain-raclopride"), scanner_to_ras("HFS")
    phantom = replace(phantom, regions=tuple(replace(each, k3=each.k3 * (1 - occupancy)) for each in phantom.regions))
    painting, affine = Painting(phantom, GRID, to_ras, FRAMES), GRID.affine(to_ras)
    values = gaussian_blur(np.stack([painting.activity(t) for t in range(len(FRAMES))]), 6.0, GRID.voxel_size_mm)
    values *= 1 + 0.05 * np.random.default_rng(seed).standard_normal(values.shape, np.float32)
    image = petrecon.DynamicImage(
        values, affine, FRAMES, "Bq/mL", True, petrecon.data.nuclide("C11"), metadata={"InjectionStart": 0.0}
    )
    names = {i: each.name for i, each in enumerate(phantom.regions, 1)}
    return image, Volume(painting.labels(), affine, names=names), Volume(painting.anatomy(), affine)


def moved(image):
    values = image.values.copy()
    values[9:] = ndimage.shift(values[9:], (0, 0.5, 0.5, 1.3), mode="nearest")
    return replace(image, values=values)


def off(volume):
    return replace(volume, affine=OFF @ volume.affine)


@pytest.fixture(scope="module")
def still():
    return head()


@pytest.mark.parametrize("has_mr", [False, True])
def test_a_whole_heads_labels_are_registered_and_aligned_ones_left_alone(still, has_mr):
    image, labels, mr = still
    found, notes = register_labels(off(labels), image, off(mr) if has_mr else None)
    moments = moments_of(np.argwhere(labels.values)[:, ::-1].astype(float))
    assert distance_mm(found.affine, labels.affine, moments) < 1.2 and ("MR" in notes[0]) == has_mr
    assert register_labels(labels, image, mr if has_mr else None) == (labels, [])


def test_drawn_regions_and_bodies_are_left_alone(still):
    image, labels, _ = still
    drawn = off(
        replace(
            labels,
            values=labels.values
            * np.isin(
                labels.values, [n for n, name in labels.names.items() if name in ("striatum", "thalamus", "artery")]
            ),
        )
    )
    assert register_labels(drawn, image)[0] is drawn
    torso = petrecon.simulate("torso", small_model(radius_mm=330.0), frames="60", voxel_size_mm=8, counts=1e3).truth
    assert not register_labels(off(torso.labels), torso.image)[1]


@pytest.mark.slow
def test_tacs_realigns_unless_told_not_to(still, cli):
    image, labels, _ = still
    petrecon.save(labels, "labels.nii")
    for name, each in (("still", image), ("moved", moved(image))):
        petrecon.save(each, f"{name}.nii")

    def striatum(name, *options):
        said = cli("tacs", f"{name}.nii", "--labels", "labels.nii", *options, "--force", "-o", "c.tsv").out
        return petrecon.load("c.tsv")["striatum"], "realigned" in said

    right, is_said = striatum("still")
    assert not is_said and right == pytest.approx(petrecon.tacs(image, labels)["striatum"], rel=1e-6)
    assert striatum("moved") == (pytest.approx(right, rel=0.03), True)
    assert striatum("moved", "--motion", "none", "--no-register")[0][-1] < 0.9 * right[-1]


@pytest.mark.slow
@pytest.mark.slow
def test_a_study_goes_from_images_and_freesurfer_to_occupancy_and_maps(cli):
    Path("set").mkdir()
    Path("set/dataset_description.json").write_text(json.dumps({"Name": "a", "BIDSVersion": "1.9.0"}))
    right = {}
    for seed, (session, occupancy) in enumerate((("baseline", 0), ("blocked", 0.6))):
        image, labels, mr = head(occupancy, seed)
        petrecon.save(moved(image), f"set/sub-01/ses-{session}/pet/sub-01_ses-{session}_pet.nii")
        right[session] = petrecon.fit(
            petrecon.tacs(image, labels).select(["striatum", "grey"]), "reference-logan", reference="grey"
        )
    for name in ("mri", "stats"):
        (folder := Path("set/derivatives/freesurfer/sub-01", name)).mkdir(parents=True)
    (folder / "aseg.stats").write_text(
        "# Index SegId\n" + "".join(f" {n} {n} 1 1.0 {name} 0\n" for n, name in labels.names.items())
    )
    for name, each in (("aseg", off(labels)), ("nu", off(mr))):
        nibabel.save(nibabel.MGHImage(each.values.T.astype(np.float32), each.affine), folder.parent / f"mri/{name}.mgz")
    line = (
        "study",
        "set",
        "--model",
        "reference-logan",
        "--reference",
        "grey",
        "--regions",
        "striatum",
        "--maps",
        "-o",
        "out",
    )
    cli(*line)

    rows = [row for row in read_rows("out/parameters.tsv") if row["region"] == "striatum"]
    baseline, blocked = (each["BPND"][0] for each in right.values())
    assert [float(row["BPND"]) for row in rows] == pytest.approx([baseline, blocked], rel=0.06)
    assert len({row["t_star_min"] for row in rows}) == 1
    assert float(read_rows("out/occupancy.tsv")[0]["occupancy_percent"]) == pytest.approx(
        100 * (1 - blocked / baseline), abs=3
    )
    assert {row["variability_percent"] for row in read_rows("out/reliability.tsv")} == {"n/a"}
    assert len(list(Path("out").rglob("*_meas-BPND_mimap.nii.gz"))) == 2
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert page.count("realigned") >= 2 and page.count("through their MR image") >= 2
    before = {path: path.read_bytes() for path in Path("out").rglob("sub-*.*")}
    cli(*line)
    assert before == {path: path.read_bytes() for path in Path("out").rglob("sub-*.*")}


def test_the_lassen_plot_is_unbiased_and_its_errors_hold():
    rng, baseline = np.random.default_rng(0), np.linspace(2, 6, 16)
    draws = [lassen_plot(*rng.normal([baseline, 1 + 0.6 * (baseline - 1)], 0.3)) for _ in range(400)]
    fractions, errors, vnd, _ = np.transpose(draws)
    assert fractions.mean() == pytest.approx(0.4, abs=0.012) and np.median(vnd) == pytest.approx(1, abs=0.1)
    assert np.median(errors) / fractions.std() == pytest.approx(1, abs=0.15)


def test_the_fall_in_bpnd_carries_both_fits_errors():
    found = fall_in_binding(*np.array([[2.0], [0.5], [0.1], [0.05]]))
    assert found[:2] == pytest.approx((0.75, 0.25 * np.hypot(0.1 / 2, 0.05 / 0.5)))


def test_merges_take_their_volumes_from_petpreps_table(tmp_path):
    for kind in ("ses-1/pet", "anat"):
        (tmp_path / "sub-01" / kind).mkdir(parents=True)
    (tmp_path / "sub-01/anat/sub-01_seg-gtm_morph.tsv").write_text(
        "index\tname\tvolume-mm3\n1\tLeft-A\t3000\n2\tB\t1000\n"
    )
    (path := tmp_path / "sub-01/ses-1/pet/sub-01_ses-1_seg-gtm_tacs.tsv").write_text(
        "frame_start\tframe_end\tLeft_A\tB\n0\t600\t1\t5\n600\t1200\t2\t6\n"
    )
    curves = petrecon.io.load_tacs(path, unit="Bq/mL")
    assert petrecon.kinetics.merged_curves(curves, {"both": ["Left_A", "B"]})["both"] == pytest.approx([2, 3])
