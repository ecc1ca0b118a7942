"""Numbers from the default: lesions keep their contrast, and regional curves come from debiased frames."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import region, small_model

import petrecon
from petrecon.io import write_bids
from petrecon.reconstruction import scan_tacs
from petrecon.reconstruction.parameters import DEFAULTS
from petrecon.simulation import load_phantom
from petrecon.simulation.phantom import Region
from petrecon.simulation.shapes import Shape

FRAMES = "4x30,3x60,2x150,4x300,3x600"


def disc(name, centre_mm, radius_mm, **values):
    return Region(name=name, shapes=(Shape("cylinder", (*centre_mm, 0), (radius_mm, radius_mm, 100)),), **values)


def body(*regions):
    liver = disc("liver", (0, 0), 110, K1=0.5, k2=0.7, k3=0.008)
    return replace(load_phantom("torso"), regions=(liver, *regions), fov_mm=None)


def test_small_lesions_keep_most_of_the_contrast_in_ki_that_osem_gives_them():
    lesions = [disc("lesion", (60 * np.cos(a), 60 * np.sin(a)), 7, K1=0.4, k2=0.7, k3=0.05) for a in range(6)]
    lesions = [replace(each, name=f"lesion-{i}") for i, each in enumerate(lesions)]
    scan = petrecon.simulate(body(*lesions), small_model(), frames=FRAMES, counts=3e5)
    inside, liver = scan.truth.labels.values > 1, scan.grid.disc(40)[None]

    def contrast(*method, **options):
        image = petrecon.reconstruct(scan, *method, motion="none", **options)
        ki = petrecon.fit(image, "patlak", input=scan.truth.blood, t_star_min=10)["Ki"]
        return ki[inside].mean() - ki[liver].mean()

    osem = contrast("osem", iterations=4, subsets=12)
    assert contrast() > 0.75 * osem > contrast(parameters=replace(DEFAULTS, refit_gain=0.0))


@pytest.mark.parametrize("frames", ["8x120,12x180", "50x60"], ids=["apart", "in pools"])
def test_a_brief_response_comes_through_tacs(frames):
    organ = {"K1": 1.0, "k2": 0.7, "k3": 0.008}
    task = disc("task", (-40, 0), 25, dip_depth=0.1, dip_frames=(15, 16))
    phantom = body(disc("left", (-40, 0), 25, **organ), disc("right", (40, 0), 25, **organ), task)
    scan = petrecon.simulate(phantom, small_model(), frames=frames, counts=1e5, noise=False)
    image = petrecon.reconstruct(scan, motion="none")

    def fall(image):
        curves = petrecon.tacs(image, scan.truth.labels)
        ratio = curves["task" if "task" in curves.names else "left"] / curves["right"]
        return 1 - ratio[14:16].mean() / ratio[[12, 13, 16, 17]].mean()

    assert fall(image) > 0.88 * fall(scan.truth.image) > 0.08


def test_blood_inside_a_hot_wall_is_not_emptied():
    wall = disc("wall", (10, 0), 14, K1=0.6, k2=1.2, k3=0.15)
    phantom = replace(
        body(), regions=(disc("muscle", (0, 0), 50, K1=0.05, k2=0.3, k3=0.02), wall, disc("blood", (10, 0), 9, vB=1.0))
    )
    scan = petrecon.simulate(
        phantom, small_model(bins=121, detectors=400), frames=FRAMES, counts=1e6, voxel_size_mm=2, fov_mm=128
    )
    centre = np.hypot(*np.meshgrid(scan.grid.axis_mm(2) + 10, scan.grid.axis_mm(1))) < 4
    found, true = (each.values[-3:, 0, centre].mean() for each in (petrecon.reconstruct(scan), scan.truth.image))
    assert region(scan.truth, "blood")[0, centre].all() and found / true == pytest.approx(1, abs=0.3)


def test_curves_from_the_scan_are_right_for_regions_drawn_inside_organs():
    heart = (
        disc("wall", (20, 0), 38, K1=1.0, k2=0.2, k3=0.05),
        disc("rim", (20, 0), 26, vB=1.0),
        disc("cavity", (20, 0), 12, vB=1.0),
    )
    scan = petrecon.simulate(body(*heart), small_model(), frames=FRAMES, counts=3e7)
    drawn = replace(scan.truth.labels, values=scan.truth.labels.values * region(scan.truth, "cavity"))
    found, true = scan_tacs(scan, drawn)["cavity"], petrecon.tacs(scan.truth.image, drawn)["cavity"]
    assert [found.max(), found[-6:].mean()] == pytest.approx([true.max(), true[-6:].mean()], rel=0.1)


def errors_of(image, truth):
    return petrecon.fit(petrecon.tacs(image, truth.labels), "patlak", input=truth.blood, t_star_min=9).table()["Ki_se"]


def test_debiased_frames_go_with_their_own_image_alone(brain, brain_image, tmp_path):
    petrecon.save(brain_image, tmp_path / "a.nii")
    loaded = petrecon.load(tmp_path / "a.nii")
    assert (
        np.array_equal(loaded.debiased.values, brain_image.debiased.values)
        and np.isfinite(errors_of(loaded, brain.truth)).all()
    )
    later = petrecon.io.load_image(tmp_path / "a.nii", injection_time=-600)
    assert later.debiased.values.sum() / loaded.debiased.values.sum() == pytest.approx(2 ** (600 / 6586.2), rel=1e-4)

    petrecon.save(brain_image.with_debiased(2 * brain_image.debiased.values), tmp_path / "b.nii")
    shutil.copy(tmp_path / "b_debiased.nii.gz", tmp_path / "a_debiased.nii.gz")
    loaded.values[0] += 1
    for lost in (petrecon.load(tmp_path / "a.nii"), loaded, replace(brain_image, values=brain_image.values[..., ::-1])):
        with pytest.warns(UserWarning, match="no debiased frames"):
            assert lost.debiased is None and np.isnan(errors_of(lost, brain.truth)).all()


def test_a_bids_dataset_keeps_them_among_its_derivatives(brain_image, tmp_path):
    facts = {"TimeZero": "10:00:00", "InjectedRadioactivity": 100, "InjectedRadioactivityUnits": "MBq"}
    facts |= {"ModeOfAdministration": "bolus", "Manufacturer": "a", "ManufacturersModelName": "b"}
    path = write_bids(brain_image, tmp_path, "01", facts=facts)
    assert Path(tmp_path, "derivatives/petrecon/sub-01/pet/sub-01_desc-debiased_pet.nii.gz").is_file()
    assert np.array_equal(petrecon.load(path).debiased.values, brain_image.debiased.values)
