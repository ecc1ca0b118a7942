"""Bodies that breathe and creep."""

from dataclasses import replace

import numpy as np
import pytest
import SimpleITK as sitk
from helpers import ROOT, region, small_model

import petrecon
from petrecon.corrections import load_fields, realign
from petrecon.corrections.attenuation import attenuation_factors, efficiency_of
from petrecon.corrections.motion._spline import sample_spline, spline_of
from petrecon.corrections.motion.field_files import write_fields
from petrecon.corrections.motion.realigning import realigned_if_moved
from petrecon.data import Fields
from petrecon.data.deformation import Deformation
from petrecon.geometry import ImageGrid
from petrecon.projection.warp import FieldWarp
from petrecon.proximal import Box, Denoiser
from petrecon.reconstruction.motion.mu_phase import with_exhaled_mu_map
from petrecon.reconstruction.motion.poses import with_motion

MODEL = small_model(pixels=96, detectors=256, bins=121, radius_mm=300.0)


def torso(motion=None, **options):
    return petrecon.simulate(
        "torso", MODEL, frames="2x30,2x120,4x200", counts=3e6, voxel_size_mm=4, motion=motion, **options
    )


def error(image, scan):
    return np.square(image.values - scan.truth.image.values)[-4:].mean()


@pytest.fixture(scope="module")
def still():
    scan = torso()
    return scan, petrecon.reconstruct(scan)


def test_a_still_body_is_left_alone(still):
    scan, image = still
    assert image.fields is None and np.array_equal(image.values, petrecon.reconstruct(scan, motion="none").values)
    assert realign(replace(petrecon.reconstruct(scan, "osem"), metadata={}))[0].fields is None


@pytest.mark.parametrize("motion", ["breathing", "creep"])
@pytest.mark.slow
def test_most_of_the_error_is_won_back(still, motion, cli):
    scan, floor = torso(motion), error(still[1], still[0])
    added = error(petrecon.reconstruct(scan, motion="none"), scan) - floor
    found = petrecon.reconstruct(scan)
    assert error(petrecon.reconstruct(scan, motion=scan.truth.fields), scan) - floor < 0.1 * added
    assert error(found, scan) - floor < {"breathing": 0.2, "creep": 0.6}[motion] * added
    if signal := found.metadata["petrecon"]["motion"].get("breathing"):
        assert np.corrcoef(np.interp(signal["time"], *scan.truth.fields.signal.T), signal["amplitude"])[0, 1] > 0.85
    petrecon.save(found, "image.nii.gz")
    petrecon.save(scan, "scan.h5")
    assert np.allclose(petrecon.load("image.nii.gz").fields.values, found.fields.values)
    assert np.array_equal(petrecon.load("scan.h5").truth.fields.values, scan.truth.fields.values)
    assert (
        "motion was corrected"
        in cli(
            *["reconstruct", "scan.h5", "--method", "osem", "--motion", "image_fields.nii.gz", "-o", "again.nii"]
        ).out
    )
    cli("report", "image.nii.gz", "-o", "report.html")


@pytest.fixture(scope="module")
def breathing():
    return torso("breathing", scatter=True)


@pytest.mark.parametrize("depth", [0.0, 1.2])
@pytest.mark.slow
def test_a_ct_at_inspiration_is_brought_to_the_end_of_expiration(breathing, depth):
    scan, grid = breathing, breathing.mu_map.grid
    fields = scan.truth.fields.in_scanner(grid, scan.to_ras)
    inhale = FieldWarp(grid, grid, Deformation(grid, fields, np.full((1, 1), depth)).inverse(0), grid)
    mu_map = replace(scan.mu_map, values=inhale.forward(scan.mu_map.values))
    given = replace(scan, mu_map=mu_map, factors=efficiency_of(scan) * attenuation_factors(mu_map, scan.layout))
    found = with_exhaled_mu_map(with_motion(given, "auto", scan.grid, scan.psf_fwhm_mm)).mu_map
    before, after = (np.square(each.values - scan.mu_map.values).sum() for each in (mu_map, found))
    assert after <= 0.3 * before if depth else np.array_equal(found.values, mu_map.values)


def test_a_finished_image_is_brought_to_its_first_shape(still):
    scan = torso("creep")
    images = [replace(petrecon.reconstruct(each, "osem", motion="none"), metadata={}) for each in (still[0], scan)]
    due, moved, found = (
        each.values[-1][region(scan.truth, "myocardium")].mean() for each in (*images, realign(images[1])[0])
    )
    # The attenuation was corrected for the first shape, which no realignment undoes.
    assert moved < 0.85 * due and due - found < 0.55 * (due - moved)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("shape", [(3, 8, 8), (1, 9, 2), (1, 1, 1), (9, 20, 20), (2, 1, 30)])
def test_an_image_without_edges_is_left_as_it_is(shape):
    rng, frames = np.random.default_rng(0), petrecon.Frames.parse("4x60")
    even, dot = np.full((4, *shape), 1000, np.float32), np.zeros((4, *shape), np.float32)
    dot[:, 0, 0, 0] = 1
    levels = rng.uniform(0.5, 2, (4, 1, 1, 1)).astype(np.float32)
    for values in (even, even * levels, even * np.float32(1e-30), dot, even * (np.arange(4) > 1)[:, None, None, None]):
        image = petrecon.DynamicImage(values, np.diag([4.0, 4, 4, 1]), frames, "Bq/mL", True)
        found, notes = realigned_if_moved(image)
        assert np.array_equal(found.values, values) and not notes


@pytest.mark.parametrize("place", [np.nan, np.inf, -np.inf, 1e30])
def test_no_place_makes_a_kernel_read_beyond_its_image(place):
    grid, image = ImageGrid((3, 8, 8), (4, 4, 4)), np.ones((3, 8, 8), np.float32)
    with np.errstate(invalid="ignore"):
        warp = FieldWarp(grid, grid, np.full((3, *grid.shape), place), grid)
    assert not np.nansum(warp.forward(image)) and not np.nansum(warp.adjoint(image))
    assert not sample_spline(spline_of(image), np.eye(4), np.full((5, 3), place), 0.0)[1].any()


def test_a_field_means_what_it_does_in_itk(tmp_path):
    """ITK resamples the moved image back onto the reference with the field that we store."""
    grid, to_ras = ImageGrid((20, 30, 30), (3, 3, 3)), np.diag([-1.0, 1, -1, 1])
    z, y, x = np.meshgrid(*map(grid.axis_mm, range(3)), indexing="ij")
    blob = np.exp(-(x**2 + y**2 + z**2) / 100).astype(np.float32)
    deformation = Deformation(grid, np.float32([[5 + 0.1 * y, -4 + 0 * y, 3 - 0.1 * x]]), np.ones((1, 1)))
    write_fields(tmp_path / "field.nii", deformation.as_fields(np.ones((1, 1)), to_ras))
    moved = FieldWarp(grid, grid, deformation.inverse(0), grid).forward(blob)
    petrecon.save(petrecon.data.Volume(moved, grid.affine(to_ras)), tmp_path / "moved.nii")
    field = sitk.ReadImage(tmp_path / "field.nii", sitk.sitkVectorFloat64)
    sitk.WriteImage(field, tmp_path / "theirs.nii")
    back = sitk.Resample(sitk.ReadImage(tmp_path / "moved.nii"), sitk.DisplacementFieldTransform(field))
    assert np.abs(sitk.GetArrayFromImage(back) - blob).max() < 0.15 < np.abs(moved - blob).max() / 3
    assert np.allclose(load_fields(tmp_path / "theirs.nii").in_scanner(grid, to_ras), deformation.modes, atol=1e-3)


def test_fields_that_do_not_fit_the_frames_are_refused(still):
    with pytest.raises(petrecon.InputError, match="3 fields for 8 frames"):
        petrecon.reconstruct(still[0], motion=Fields(np.zeros((3, 3, 1, 2, 2)), np.eye(4)))


@pytest.mark.parametrize("kind", ["term", "denoiser"])
@pytest.mark.slow
def test_a_users_own_is_added_to_the_default_prior(still, kind):
    scan, usual = still
    top = 0.5 * float(usual.values[-1].max())
    tops = np.r_[np.full(7, np.inf), top][:, None, None, None]
    own = Box(-np.inf, tops) if kind == "term" else Denoiser(lambda frames: np.minimum(frames, tops))
    image = petrecon.reconstruct(scan, prior=["learned", own], motion="none", iterations=150)
    assert image.values[-1].max() < 1.3 * top and "time_basis" in image.metadata["petrecon"]


@pytest.mark.slow
def test_the_first_pass_through_still_lungs_is_no_motion(monkeypatch):
    """In 3D, the lungs' edge in the first frames looks like the skin's edge in later ones."""
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from bodies import MODEL, torso

    scan = petrecon.simulate(torso(107)[0], MODEL, counts=6e6, seed=107)
    assert petrecon.reconstruct(scan, "osem", iterations=1).fields is None
