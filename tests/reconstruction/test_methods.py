from dataclasses import replace

import numpy as np
import pytest
from helpers import centre_ras_mm, region, relative_error, small_model
from scipy import ndimage

import petrecon
import petrecon.proximal as px
from petrecon import InputError, fit, reconstruct, simulate
from petrecon.data.resampling import thinned
from petrecon.errors import PetreconWarning
from petrecon.reconstruction import Choices, reconstruct_patlak
from petrecon.simulation import frame_mse, frame_ssim
from petrecon.simulation.scores import region_curves, summary_mse


def error(image, scan):
    return summary_mse(frame_mse(image, scan.truth), scan.truth)


@pytest.mark.parametrize(("voxel_mm", "nuclide"), [(4.0, "F18"), (2.5, "C11")])
@pytest.mark.parametrize("method", ["ppxa", "osem", "fbp", "kernel-em"])
@pytest.mark.slow
def test_a_cylinder_reads_its_activity(voxel_mm, nuclide, method):
    scan = simulate("cylinder", small_model(), counts=4e6, nuclide=nuclide, frames="120,0x600,600")
    image = reconstruct(scan, method, voxel_size_mm=voxel_mm)
    assert (image.unit, image.decay_corrected) == ("Bq/mL", True)
    assert image.values[:, 0, image.grid.disc(70)].mean(axis=1) == pytest.approx([10000, 10000], rel=0.02)


@pytest.mark.parametrize(("span", "method"), [(1, "osem"), (3, "ppxa"), (3, "fbp")])
def test_a_cylinder_is_uniform_along_a_3d_scanner(span, method):
    image = reconstruct(simulate("cylinder", small_model(6, span), counts=3e7, frames="300"), method)
    assert image.values[0][:, image.grid.disc(70)].mean(axis=1) == pytest.approx(10000, rel=0.03)


@pytest.mark.parametrize("counts", [5e3, 5e4])
def test_a_faint_static_scan_is_smoothed_enough(counts):
    scan = simulate("brain-fdg", small_model(), frames="0x1800,1x60", counts=counts)
    assert error(reconstruct(scan), scan) < 1.2 * error(reconstruct(scan, strength=3), scan)


def test_the_default_beats_sieves_in_every_frame(brain, brain_image):
    sieves = petrecon.compare(brain, ["sieves"]).methods["sieves"]
    ratios = frame_mse(brain_image, brain.truth) / sieves.mse[0]
    assert summary_mse(ratios, brain.truth) < 0.55 and ratios.max() < 1
    assert np.all(frame_ssim(brain_image, brain.truth) > sieves.ssim[0])
    record = brain_image.metadata["petrecon"]
    assert (
        record["stopped"] == "converged" and len(record["residuals"]) == record["iterations"] and not record["warnings"]
    )


def test_the_default_beats_sieves_without_a_resolution_model(brain):
    scan = replace(brain, psf_fwhm_mm=0.0)
    assert error(reconstruct(scan), scan) < 0.65 * petrecon.compare(scan, ["sieves"]).summary()["mse"][0]


@pytest.mark.slow
def test_a_nearly_empty_frame_keeps_its_total():
    scan = simulate("brain-fdg", "prt-1-2d", counts=3e5, voxel_size_mm=4.0, seed=41)
    head, totals = scan.truth.labels.values > 0, []
    reconstruct(scan, callback=lambda _, images: totals.append(images[0][head].sum()))
    assert scan.counts.totals[0] < 200
    assert totals[-25:] == pytest.approx([scan.truth.image.values[0][head].sum()] * 25, rel=0.4)


def test_two_runs_agree_and_neither_sees_the_truth(brain, brain_image):
    assert np.array_equal(reconstruct(replace(brain, truth=None)).values, brain_image.values)


def test_the_result_does_not_depend_on_the_unit(brain, brain_image):
    assert (
        relative_error(
            reconstruct(replace(brain, calibration=brain.calibration * 1e-4)).values * 1e4, brain_image.values
        )
        < 2e-3
    )


def test_strength_smooths(brain, brain_image):
    images = (reconstruct(brain, strength=0.4), brain_image, reconstruct(brain, strength=3.0))
    roughness = [np.abs(np.diff(each.values[-1])).sum() for each in images]
    assert roughness[0] > roughness[1] > roughness[2]


def test_anatomy_helps_and_spares_a_lesion_that_it_does_not_show(brain, brain_image):
    guided, lesion = reconstruct(brain, anatomy=brain.truth.anatomy), region(brain.truth, "lesion")
    assert brain.truth.anatomy.values[lesion].mean() == pytest.approx(
        brain.truth.anatomy.values[region(brain.truth, "white")].mean(), rel=0.15
    )
    assert error(guided, brain) < 0.8 * error(brain_image, brain)
    assert (
        region_curves(guided, brain.truth)["lesion"][-1] > 0.9 * region_curves(brain_image, brain.truth)["lesion"][-1]
    )


@pytest.mark.slow
def test_the_strength_rises_for_a_flat_object_whatever_rings_around_it(tmp_path):
    (tmp_path / "flat.toml").write_text(
        """format_version = 1
nuclide = "C11"
frames = "4x15,4x60,5x300"
[[region]]
name = "body"
shapes = [{ kind = "cylinder", centre_mm = [0, 0, 0], half_sizes_mm = [90, 70, 60] }]
K1 = 0.1
k2 = 0.2
[[region]]
name = "vessel"
shapes = [{ kind = "cylinder", centre_mm = [40, -20, 0], half_sizes_mm = [8, 8, 60] }]
vB = 1.0
"""
    )
    scan = simulate(tmp_path / "flat.toml", "hrplus-2d", counts=1e5, voxel_size_mm=5, seed=11)
    image = reconstruct(scan)
    factor = image.metadata["petrecon"]["weights"]["factor"]
    assert factor > 1.2 and error(image, scan) < error(reconstruct(scan, strength=1 / factor), scan)


@pytest.mark.slow
def test_a_faint_static_scan_keeps_its_sharp_edges():
    scan = simulate("nema-iq", "hrplus-2d", counts=3e5, voxel_size_mm=3, seed=12)
    assert error(reconstruct(scan), scan) < 0.85 * petrecon.compare(scan, ["sieves"]).summary()["mse"][0]


@pytest.mark.slow
def test_no_spike_grows_around_the_object():
    scan = simulate("brain-fdg", "hrplus-2d", counts=3e5, seed=1)
    image = reconstruct(scan, psf_fwhm_mm=0.9 * scan.psf_fwhm_mm)
    around = ~ndimage.binary_dilation(scan.truth.labels.values > 0, iterations=8)
    assert np.all(image.values[1:, around].max(axis=1) < 0.3 * scan.truth.image.values[1:].max(axis=(1, 2, 3)))


def test_a_nearly_empty_first_frame_neither_spots_the_air_nor_slows_the_solver():
    scan = simulate("brain-fdg", "hrplus-2d", counts=1e5, randoms_fraction=0.2, voxel_size_mm=2.25)
    image = reconstruct(scan, motion="none", choices=Choices(strength_factor=1.0))
    in_air = image.values[:3, :, ~scan.grid.disc(115)].max(axis=(1, 2))
    assert np.all(in_air < 0.05 * scan.truth.image.values[:3].max(axis=(1, 2, 3)))
    assert image.metadata["petrecon"]["iterations"] < 100


def test_a_transient_survives():
    scan = simulate("brain-fdg", small_model(), counts=2e6, extras=["dip"], seed=11)
    curve = region_curves(reconstruct(scan), scan.truth)["dip"]
    assert curve[10:13].mean() < 0.82 * curve[[8, 9, 13, 14]].mean()


@pytest.mark.parametrize(
    "options",
    [
        {"prior": "published"},
        {"method": "fb-dr", "iterations": 60},
        {"method": "sieves"},
        {"method": "kernel-em"},
        {"prior": "published", "solver": "row-groups", "iterations": 60},
    ],
)
def test_other_methods_beat_plain_mlem(brain, options):
    assert error(reconstruct(brain, **options), brain) < 0.7 * error(reconstruct(brain, "mlem", iterations=100), brain)


def test_a_users_own_functional(brain):
    class Flat(px.Functional):
        """Every frame equals the mean frame."""

        def prox(self, x, step):
            return np.broadcast_to(x.mean(axis=0), x.shape)

    late = brain.select_frames([13, 14, 15])
    values = reconstruct(late, prior=[Flat(), px.TotalVariation((3, 1, 64, 64), 2e-5, spacing=(4.0, 4.0))]).values
    assert relative_error(values[0], values[2]) < 0.01
    assert values[1].sum() == pytest.approx(late.truth.image.values.mean(axis=0).sum(), rel=0.05)


@pytest.mark.parametrize("method", ["ppxa", "osem", "kernel-em", "fbp"])
def test_empty_frames_and_dead_planes_give_finite_images(method):
    scan = simulate("brain-fdg", small_model(3, 1), counts=2e5, frames="10,0x300,3x60", randoms_fraction=0)
    counts, factors = np.asarray(scan.counts), scan.factors.copy()
    factors[scan.layout.plane_ring_sum < 2] = 0
    assert not counts[0].any()
    with (
        pytest.warns(PetreconWarning, match="factor is 0")
        if method != "fbp"
        else np.errstate(all="raise", under="ignore")
    ):
        image = reconstruct(replace(scan, factors=factors), method)
    assert np.isfinite(image.values).all() and np.abs(image.values[0]).mean() < 0.02 * image.values[-1].mean()


def test_one_count_or_none(brain):
    counts = np.zeros((2, *brain.layout.shape))
    scan = replace(brain.select_frames([3, 4]), counts=counts, background=None)
    assert not reconstruct(scan).values.any()
    counts[1, 0, 3, 40] = 1
    assert np.isfinite(reconstruct(replace(scan, counts=counts)).values).all()


def test_stopping_early_warns(brain):
    with pytest.warns(PetreconWarning, match="unconverged"):
        image = reconstruct(brain.select_frames([15]), iterations=3)
    assert image.metadata["petrecon"]["stopped"] == "iteration limit" and np.isfinite(image.values).all()


def test_thinning_splits_the_counts(brain):
    training, held_out = thinned(brain, 0.2, 0)
    assert np.array_equal(np.asarray(training.counts) + np.asarray(held_out.counts), np.asarray(brain.counts))
    assert held_out.counts.totals[-1] / brain.counts.totals[-1] == pytest.approx(0.2, abs=0.005)


@pytest.mark.slow
def test_tof_lowers_the_error_on_the_torso():
    model = small_model(tof=True, radius_mm=330.0, detectors=200, bins=91, pixels=48)
    errors = []
    for tof in (True, False):
        scan = simulate("torso", model, counts=2e5, frames="0x600,6x300", tof=tof, voxel_size_mm=7.0)
        errors.append([error(reconstruct(scan), scan), petrecon.compare(scan, ["osem"]).summary()["mse"][0]])
    assert np.all(np.array(errors[0]) < 0.85 * np.array(errors[1]))


@pytest.mark.parametrize("position", ["HFS", "HFP", "FFS", "FFP"])
def test_a_hot_spot_is_where_the_phantom_put_it(tmp_path, position):
    (tmp_path / "spot.toml").write_text(
        'nuclide = "F18"\nframes = "60"\n[[region]]\nname = "spot"\nactivity_bq_per_ml = 1\nshapes = [{kind '
        '= "ellipsoid", centre_mm = [-50, 30, 8], half_sizes_mm = [9, 9, 6]}]'
    )
    scan = simulate(
        tmp_path / "spot.toml", small_model(6, 3), counts=1e5, patient_position=position, randoms_fraction=0
    )
    petrecon.save(reconstruct(scan, "osem"), tmp_path / "spot.nii")
    image = petrecon.load(tmp_path / "spot.nii")
    assert centre_ras_mm(image.values[0], image.affine) == pytest.approx([-50, 30, 8], abs=0.5)
    signs = {"HFS": (-1, -1, -1), "HFP": (1, 1, -1), "FFS": (1, -1, 1), "FFP": (-1, 1, 1)}
    assert tuple(np.sign(np.diag(image.affine)[:3])) == signs[position]


def test_direct_patlak(brain):
    options, truth = {"input": brain.truth.blood, "t_star_min": 9.0}, brain.truth
    direct, true = reconstruct_patlak(brain, **options)["Ki"], fit(truth.image, "patlak", **options)["Ki"]
    sieves, grey = fit(reconstruct(brain, "sieves"), "patlak", **options)["Ki"], region(truth, "grey")
    assert relative_error(direct, true) < 0.8 * relative_error(sieves, true)
    assert direct[grey].mean() == pytest.approx(true[grey].mean(), rel=0.1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "osem", "strength": 2.0}, "no meaning"),
        ({"subsets": 4}, "no meaning"),
        ({"method": "osen"}, "did you mean osem"),
        ({"strength": float("nan")}, "finite"),
        ({"solver": "row-groups"}, "published"),
        ({"iteration": 5}, "did you mean iterations"),
        ({"memory": "10MB"}, "needs about"),
    ],
)
def test_options_that_cannot_work_are_refused(brain, options, cause):
    with pytest.raises(InputError, match=cause):
        reconstruct(brain, **options)
