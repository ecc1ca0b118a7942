"""Heads that move, and bodies that only seem to."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import PUBLIC, centre_ras_mm, needs_reference, read_rows, relative_error, shifted_mmr_events, small_model
from moving_bodies import body_scan

import petrecon
from petrecon import InputError, reconstruct, simulate
from petrecon.corrections import attenuation_factors, load_motion, realign
from petrecon.data import Motion
from petrecon.errors import PetreconWarning
from petrecon.geometry.poses import distance_mm, moments_of
from petrecon.reconstruction import Choices, estimate_scatter, reconstruct_patlak
from petrecon.reconstruction.motion.poses import RECORD, with_motion
from petrecon.simulation.scores import frame_mse, summary_mse

IN_PLANE = Motion([[0] * 6, [4, -3, 0, 0, 0, 0.05], [-2, -5, 0, 0, 0, 0.09]], [0, 540, 1260])
IN_3D = Motion([[0] * 6, [3, -2, 5, 0.04, 0, 0.05], [-1, 2, -4, 0, 0.05, 0]], [0, 600, 1200])
FRAMES_3D = "2x300,4x300"


def error(image, scan):
    return summary_mse(frame_mse(image, scan.truth), scan.truth)


def pose_errors_mm(scan, record):
    """Per span, RMS over the head, from the record of the motion."""
    found = Choices.of({"petrecon": {"settings": {}, "motion": record}}).motion
    times = found.start_s, np.r_[found.start_s[1:], scan.frames.end_s[-1]]
    poses = [
        each.in_scanner(each.mean_parameters(*times), scan.to_ras, np.zeros(3)) for each in (found, scan.truth.motion)
    ]
    return distance_mm(*poses, moments_of(scan.grid.points_mm(scan.truth.labels.values > 0)))


def posed(scan):
    return with_motion(scan, "auto", scan.grid, scan.psf_fwhm_mm)


@pytest.fixture(scope="module")
def moved():
    return simulate("brain-fdg", small_model(), counts=5e5, seed=7, motion=IN_PLANE)


@pytest.fixture(scope="module")
def moved_image(moved):
    return reconstruct(replace(moved, truth=None))


@pytest.fixture(scope="module")
def moved_3d():
    return simulate("brain-fdg", small_model(12, 5), counts=2e6, frames=FRAMES_3D, motion=IN_3D, patient_position="FFP")


@pytest.mark.parametrize("position", ["HFS", "FFP"])
def test_the_convention_is_the_heads_displacement_in_ras(position):
    """A positive angle about z takes the front to the left. The centre of mass needs no poses to find."""
    options = {"frames": "0x1500,300", "noise": False, "attenuation": False, "patient_position": position}
    motions = (None, Motion([[6, -4, 0, 0, 0, np.pi / 8]]))
    images = [
        reconstruct(simulate("brain-fdg", small_model(), motion=each, **options), "osem", motion="none")
        for each in motions
    ]
    before, after = (centre_ras_mm(each.values[0] ** 8, each.affine) for each in images)  # mostly the lesion's
    cos, sin = np.cos(np.pi / 8), np.sin(np.pi / 8)
    assert np.hypot(*before[:2]) > 15
    assert after[:2] == pytest.approx(
        [cos * before[0] - sin * before[1] + 6, sin * before[0] + cos * before[1] - 4], abs=2
    )


def test_correction_gives_back_the_still_scans_error(brain, brain_image, moved, moved_image):
    assert error(moved_image, moved) < 1.1 * error(brain_image, brain)
    assert error(reconstruct(moved, motion="none"), moved) > 2 * error(brain_image, brain)
    assert pose_errors_mm(moved, moved_image.metadata["petrecon"]["motion"])[8:].max() < 1


@pytest.mark.slow
def test_poses_in_3d_are_found_shared_and_used(moved_3d):
    image = reconstruct(moved_3d, "osem", filter_fwhm_mm=6)
    record = image.metadata["petrecon"]["motion"]
    still = simulate("brain-fdg", small_model(12, 5), counts=2e6, frames=FRAMES_3D, patient_position="FFP")
    assert pose_errors_mm(moved_3d, record).max() < 1 and len(set(record["poses"]["trans_z"])) <= 4
    assert image.grid == moved_3d.grid
    middle = [each.values[:, 4:-4] for each in (image, reconstruct(still, "osem", filter_fwhm_mm=6), still.truth.image)]
    assert relative_error(middle[0], middle[2]) < 1.1 * relative_error(middle[1], middle[2])


@pytest.mark.parametrize(
    "options",
    [{"method": "kernel-em"}, {"method": "fb-dr", "iterations": 60}, {"prior": "published", "iterations": 30}],
)
def test_every_iterative_method_follows_the_poses(moved, options):
    late = moved.select_frames([8, 9, 14, 15])
    corrected, left = (reconstruct(late, motion=motion, **options) for motion in (IN_PLANE, "none"))
    assert frame_mse(corrected, late.truth)[-1] < 0.7 * frame_mse(left, late.truth)[-1]


def test_direct_patlak_is_in_the_first_pose_although_it_uses_only_late_frames(moved):
    options = {"input": moved.truth.blood, "t_star_min": 9.0}
    true = petrecon.fit(moved.truth.image, "patlak", **options)["Ki"]
    corrected, left = (reconstruct_patlak(moved, motion=motion, **options)["Ki"] for motion in ("auto", "none"))
    assert relative_error(corrected, true) < 0.6 * relative_error(left, true)


@pytest.mark.slow
def test_a_moving_run_resumes_streams_and_runs_on_workers(moved, tmp_path):
    def fail(iteration, _):
        if iteration == 2:
            raise RuntimeError

    whole, kept = reconstruct(moved, "osem"), {"checkpoint": tmp_path / "run", "checkpoint_every_s": 0.0}
    with pytest.raises(RuntimeError):
        reconstruct(moved, "osem", callback=fail, **kept)
    with pytest.raises(InputError, match="other poses"):
        reconstruct(moved, "osem", motion=IN_PLANE, resume=True, **kept)
    assert np.array_equal(reconstruct(moved, "osem", resume=True, **kept).values, whole.values)
    assert relative_error(reconstruct(moved, "osem", choices=Choices.of(whole)).values, whole.values) < 1e-4
    pytest.importorskip("distributed")
    assert relative_error(reconstruct(moved, "osem", workers=2).values, whole.values) < 1e-3


@pytest.mark.parametrize(("kind", "rings"), [("breathing", 12), ("breathing", 1), ("bladder", 12), ("bladder", 1)])
def test_organs_that_move_or_fill_are_left_alone(kind, rings):
    scan = posed(body_scan(small_model(rings, 5 if rings > 1 else 1), kind, 2e6))
    assert scan.acquisitions is None and not scan.metadata[RECORD]["corrected"]
    assert kind == "bladder" or ("not as one rigid body" in scan.metadata[RECORD]["reason"]) == (rings == 12)


@pytest.mark.parametrize("phantom", ["brain-raclopride", "cylinder", "torso", "derenzo"])
@pytest.mark.parametrize("counts", [3e4, 1e7])
def test_a_still_phantom_is_left_alone(phantom, counts):
    scan = simulate(phantom, "prt-1-2d", counts=counts, voxel_size_mm=3, frames="2x30,2x120,4x300", seed=3)
    assert posed(scan).acquisitions is None


@pytest.mark.parametrize("as_survival", [False, True])
def test_a_mu_map_from_another_pose_is_found_and_told(as_survival):
    scan = simulate("brain-fdg", small_model(), counts=4e6, frames="0x900,600", motion=Motion([[5, -3, 0, 0, 0, 0.07]]))
    given = replace(scan, mu_map=None, survival=attenuation_factors(scan.mu_map, scan.layout)) if as_survival else scan
    with pytest.warns(PetreconWarning, match=r"moved [56]\.\d mm and [345]\.\d° between the μ-map"):
        assert pose_errors_mm(scan, posed(given).metadata[RECORD]).max() < 1.3


@pytest.mark.parametrize("move", [(10, 0, 0), (0, 30, 0), (0, 0, 0.15), (0, 0, 0.35), (2, 0, 0)], ids=str)
def test_a_move_half_way_does_not_pass_for_still(move):
    """The mean of all frames then holds both poses, and each frame fits it where it lies."""
    motion = Motion([[0] * 6, [*move[:2], 0, 0, 0, move[2]]], [0, 2400])
    scan = simulate("brain-fdg", small_model(), counts=5e5, frames="0x1200,8x300", motion=motion)
    record = posed(scan).metadata[RECORD]
    assert record["corrected"] and pose_errors_mm(scan, record).max() < 1


def test_the_bed_stays_behind(moved):
    y_mm = moved.grid.axis_mm(1)[:, None]
    head = moved.mu_map.values > 0.002
    back_mm = y_mm[head.any(axis=(0, 2))].max()
    bed = ((y_mm > back_mm) & (y_mm < back_mm + 26) & (np.abs(moved.grid.axis_mm(2)) < 80))[None]
    with_bed = replace(moved.mu_map, values=np.maximum(moved.mu_map.values, np.float32(0.0096) * bed))
    survival = attenuation_factors(with_bed, moved.layout) / attenuation_factors(moved.mu_map, moved.layout)
    scan = replace(moved, mu_map=with_bed, factors=moved.factors * survival)
    scan = replace(
        scan, counts=np.random.default_rng(0).binomial(np.asarray(moved.counts).astype(int), survival.clip(0, 1))
    )
    scan = posed(replace(scan, background=np.asarray(moved.background) * survival))
    assert scan.acquisitions.hardware[bed].mean() > 0.6 and not scan.acquisitions.hardware[head].any()
    assert pose_errors_mm(moved, scan.metadata[RECORD])[8:].max() < 1.2


def test_a_move_within_a_frame_is_followed_from_the_events(cli):
    motion, options = Motion([[0] * 6, [6, -5, 0, 0, 0, 0]], [0, 1430]), {"counts": 3e6, "frames": "0x600,2x600"}
    scan, still = (simulate("brain-fdg", small_model(), motion=each, **options) for each in (motion, None))
    petrecon.save(scan, "scan.h5")
    cli("reconstruct", "scan.h5", "-o", "image.nii")
    image, found = petrecon.load("image.nii"), load_motion("image_motion.tsv")
    assert image.frames == scan.frames
    assert found.start_s[np.abs(np.diff(found.parameters[:, 0])).argmax() + 1] == pytest.approx(1430, abs=20)
    assert frame_mse(image, scan.truth)[1] < 1.3 * frame_mse(reconstruct(still), still.truth)[1]
    with pytest.warns(PetreconWarning, match="within frame 2"):
        reconstruct(replace(scan, counts=np.asarray(scan.counts)), "osem", motion=motion)


@pytest.mark.slow
def test_scatter_follows_the_head():
    scan = simulate(
        "brain-fdg",
        small_model(),
        counts=5e6,
        frames="0x900,2x300",
        scatter=True,
        randoms_fraction=0,
        motion=Motion([[0] * 6, [18, 0, 0, 0, 0, 0]]),
    )
    bare = replace(scan, background=None, corrections=("attenuation",))
    errors = [
        relative_error(estimate_scatter(bare, motion=each).background[1], scan.background[1])
        for each in ("auto", "none")
    ]
    assert errors[0] < 0.12 and errors[0] < 0.5 * errors[1]


def test_a_table_with_the_wrong_sign_is_noticed(moved):
    with pytest.warns(PetreconWarning, match="differ from the counts'"):
        reconstruct(moved, "osem", iterations=1, motion=replace(IN_PLANE, parameters=-IN_PLANE.parameters))
    assert not reconstruct(moved, "osem", iterations=1, motion=IN_PLANE).metadata["petrecon"]["warnings"]


def test_the_commands_select_frames_and_write_read_and_plot_the_poses(moved, cli, tmp_path):
    petrecon.save(moved, "scan.h5")
    said = cli("reconstruct", "scan.h5", "--method", "osem", "--select-frames", "9, 14-16", "-o", "a.nii").out
    assert "motion was corrected" in said and petrecon.load("a.nii").frames == moved.frames[[8, 13, 14, 15]]
    assert float(read_rows("a_motion.tsv")[-1]["trans_y"]) == pytest.approx(-5, abs=0.8)
    cli("reconstruct", "scan.h5", "--method", "osem", "--motion", "a_motion.tsv", "-o", "b.nii")
    assert relative_error(petrecon.load("b.nii").values[-1], petrecon.load("a.nii").values[-1]) < 0.02
    cli("report", "a.nii", "-o", "report.html")
    assert "Rigid head motion, taken from the counts" in (tmp_path / "report.html").read_text(encoding="utf-8")
    cli("reconstruct", "scan.h5", "--method", "osem", "--motion", "none", "-o", "a.nii", "--force")
    assert not (tmp_path / "a_motion.tsv").exists()
    cli("reconstruct", "scan.h5", "--select-frames", "3-17", "-o", "c.nii", fails="not all among the scan's 16")
    cli("reconstruct", "scan.h5", "--motion", "atuo", "-o", "c.nii", fails="unknown motion")
    cli("reconstruct", "scan.h5", "--motion", "b_motion.tsv", "--method", "fbp", "-o", "c.nii", fails="cannot follow")


def test_realign_finds_the_poses_in_an_image_stored_any_way_round(moved_3d, cli):
    image = reconstruct(moved_3d, "osem", motion="none")  # its attenuation correction is for the first pose
    turned = image.affine[:, [2, 0, 1, 3]]
    petrecon.save(replace(image, values=image.values.transpose(0, 2, 3, 1), affine=turned, grid=None), "image.nii")
    cli("realign", "image.nii", "-o", "aligned.nii")
    found, aligned = load_motion("aligned_motion.tsv"), petrecon.load("aligned.nii").values.transpose(0, 3, 1, 2)
    poses = [each.in_scanner(each.parameters, moved_3d.to_ras, np.zeros(3)) for each in (found, moved_3d.truth.motion)]
    assert distance_mm(*poses, moments_of(moved_3d.grid.points_mm(moved_3d.truth.labels.values > 0))).max() < 3
    truth, part = moved_3d.truth.image.values, (slice(2, None), slice(4, -4), slice(6, -6), slice(6, -6))
    assert relative_error(aligned[part], truth[part]) < 0.9 * relative_error(image.values[part], truth[part])
    assert np.isnan(aligned[2, [0, -1]]).any()
    assert not realign(moved_3d.truth.image)[1].parameters.any()


@needs_reference
@pytest.mark.slow
def test_a_shift_of_the_measured_mmr_events_comes_back(tmp_path):
    scan = petrecon.import_scan(shifted_mmr_events(PUBLIC / "mmr_listmode", tmp_path, 2), mashing=2)
    scan = with_motion(scan, "auto", scan.grid.resized(voxel_size_mm=6, fov_mm=360), 0.0)
    assert scan.acquisitions.poses[:, 2, 3] == pytest.approx([0, 2 * 4.0625], abs=1)
