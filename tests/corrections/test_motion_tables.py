"""Tables of poses, and the parts of the pose estimate that have an independent answer."""

import itertools
import shutil

import numpy as np
import pytest
from helpers import KINETICS, needs_reference
from scipy import ndimage

import petrecon
from petrecon import Frames, InputError
from petrecon.corrections import load_motion
from petrecon.corrections.motion._spline import sample_spline, spline_of
from petrecon.corrections.motion.grouping import first_pose, shared_poses
from petrecon.geometry.poses import pose_matrices
from petrecon.simulation.movement import realistic_motion

HEADER = "time,trans_x,trans_y,trans_z,rot_x,rot_y,rot_z"


@pytest.mark.parametrize(
    "text",
    [
        f"{HEADER}\n0,0,0,0,0,0,0\n90,1.5,2,3,0,0,0.0174532925\n",
        "Tracker export\n\nTime [min];Rot_Z [deg];TRANS_X [cm];trans y;trans_z;rot_x;rot_y\n"
        "0;0;0;0;0;0;0\n1,5;1;0,15;2;3;0;0\n",
        f"{HEADER}\n0,0,0,0,0,0,0\n40,n/a,n/a,n/a,n/a,n/a,n/a\n90,1.5,2,3,0,0,0.0174532925\n",
    ],
)
def test_a_trackers_table_reads_in_any_units_and_order(tmp_path, text):
    (tmp_path / "poses.csv").write_text(text)
    motion = load_motion(tmp_path / "poses.csv")
    assert motion.start_s.tolist() == [0, 90] and motion.parameters[1] == pytest.approx(
        [1.5, 2, 3, 0, 0, np.radians(1)]
    )
    assert motion.mean_parameters(np.array([60.0]), np.array([180.0]))[0, 2] == pytest.approx(3 * 90 / 120)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{HEADER}\n0,0,0,0,0,0,0\n90,1,2,3,0,0,4\n", "give mm and radians"),
        (f"{HEADER}\n90,0,0,0,0,0,0\n0,1,2,3,0,0,0\n", "each later than the last"),
        (f"{HEADER}\n0,0,0,0,0,0,0\n20,0,0,0,0,0,0\n55,1,2,3,0,0,0\n", "give seconds"),
        (f"{HEADER[5:]}\n0,0,0,0,0,0\n1,2,3,0,0,0\n", "2 rows without times, and the scan 6 frames"),
        ("x,y,z,a,b,c\n0,0,0,0,0,0\n", "no column named trans_x"),
    ],
)
def test_a_table_that_cannot_be_right_is_refused(tmp_path, text, cause):
    (tmp_path / "poses.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_motion(tmp_path / "poses.csv").timed(Frames.parse("6x600"))


def reference_image(path, signs):
    """Its centre of mass is at the origin."""
    affine = np.diag([*signs, 1.0])
    affine[:3, 3] = np.negative(signs)
    petrecon.save(petrecon.data.Volume(np.ones((3, 3, 3)), affine), path)


@pytest.mark.parametrize(
    ("signs", "moved"),
    [((1, 1, 1), (2, -1, -3)), ((-1, 1, 1), (2, -1, -3)), ((-1, -1, -1), (2, 1, 3))],
    ids=["RAS", "LAS", "LPI"],
)
def test_petpreps_parameters_are_corrections_in_fsls_axes(tmp_path, signs, moved):
    """In an RAS image, a frame that must go 2 mm left and 3 mm up to meet the reference lay right and down."""
    (path := tmp_path / "sub-1_desc-confounds_timeseries.tsv").write_text(
        f"global_signal,{HEADER[5:]}\n1,0,0,0,0,0,0\n1,2,1,3,0,0,0\n1,0,0,0,0.1,0,0\n"
    )
    with pytest.raises(petrecon.InputError, match="hmc_petref"):
        load_motion(path)
    reference_image(tmp_path / "sub-1_desc-hmc_petref.nii.gz", signs)
    found = load_motion(path).parameters
    assert found[1:] == pytest.approx(np.array([[*moved, 0, 0, 0], [0, 0, 0, 0.1, 0, 0]]), abs=0.02)
    path.write_text(f"max_tot,{HEADER[5:]}\n1,0,0,0,0,0,0\n1,2,1,3,0,0,0\n")
    with pytest.raises(petrecon.InputError, match="petprep_hmc"):
        load_motion(path)


@needs_reference
def test_a_real_table_of_petpreps_takes_its_times_from_the_sidecar(tmp_path):
    path = next(KINETICS.glob("ds004869/derivatives/petprep/sub-01/ses-baseline/pet/*confounds_timeseries.tsv"))
    path = shutil.copytree(path.parent, tmp_path / "pet", copy_function=shutil.copyfile) / path.name
    path.parent.chmod(0o755)
    reference_image(path.with_name(path.name.partition("desc-")[0] + "desc-hmc_petref.nii.gz"), (1, 1, 1))
    motion = load_motion(path, 16)
    assert motion.start_s[[0, 6, -1]].tolist() == [0, 180, 6900] and load_motion(path, 33).start_s is None
    petrecon.save(motion, tmp_path / "again.tsv")
    poses = [
        each.in_scanner(each.parameters, np.eye(4), np.array([5.0, 9, 20]))
        for each in (motion, load_motion(tmp_path / "again.tsv"))
    ]
    assert np.allclose(poses[0], poses[1], atol=1e-6) and np.allclose(poses[0][0], np.eye(4))


def test_random_traces_are_seeded_and_of_a_real_heads_size():
    largest = [np.linalg.norm(realistic_motion(3600, seed).parameters[:, :3], axis=1).max() for seed in range(30)]
    assert 2.5 < np.median(largest) < 7 and max(largest) < 15
    assert np.array_equal(realistic_motion(3600, 4).parameters, realistic_motion(3600, 4).parameters)


@pytest.mark.parametrize("shape", [(7, 9, 8), (1, 9, 8), (2, 9, 8)])
def test_the_spline_is_scipys(shape):
    rng = np.random.default_rng(0)
    image, points = rng.random(shape, np.float32), rng.random((200, 3)) * (np.array(shape[::-1]) - 1)
    expected = ndimage.map_coordinates(image, points.T[::-1], mode="mirror")
    assert np.allclose(sample_spline(spline_of(image), pose_matrices(np.zeros(6)), points, 0.0)[0], expected, atol=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_the_runs_of_poses_are_the_best_of_all_partitions(seed):
    rng, n = np.random.default_rng(seed), 7
    values, weights = rng.normal(0, 1, (n, 6)), rng.uniform(0.3, 3, n)

    def cost(groups):
        runs = [groups == each for each in set(groups)]
        return sum(
            weights[run] @ np.square(values[run] - np.average(values[run], 0, weights[run])).sum(1) + 8 for run in runs
        )

    least = min(cost(np.cumsum([0, *cuts])) for cuts in itertools.product((0, 1), repeat=n - 1))
    assert cost(shared_poses(values, weights[:, None, None] * np.eye(6), 8.0)[0]) == pytest.approx(least)


@pytest.mark.parametrize("seed", range(3))
def test_the_first_pose_is_the_mean_over_all_partitions_in_which_long_gaps_part_more_easily(seed):
    rng, n = np.random.default_rng(seed), 6
    values, weights, gaps = rng.normal(0, 1, (n, 6)), rng.uniform(0.3, 3, n), rng.uniform(10, 600, n - 1)
    odds, firsts, variances = [], [], []
    for cuts in itertools.product((0, 1), repeat=n - 1):
        runs = [np.cumsum([0, *cuts]) == each for each in range(sum(cuts) + 1)]
        means = [np.average(values[run], 0, weights[run]) for run in runs]
        misfit = sum(weights[run] @ np.square(values[run] - mean).sum(1) for run, mean in zip(runs, means))
        odds.append(np.exp(-misfit / 2) * np.prod((np.exp(-4) * gaps / gaps.mean()) ** cuts))
        firsts.append(means[0])
        variances.append(1 / weights[runs[0]].sum())
    mean, covariance = first_pose(values, weights[:, None, None] * np.eye(6), 8.0, np.cumsum([0, *gaps]))
    assert mean == pytest.approx(np.average(firsts, 0, odds))
    within = np.average(variances, weights=odds) * np.eye(6)
    assert covariance == pytest.approx(np.cov(np.transpose(firsts), aweights=odds, bias=True) + within)
