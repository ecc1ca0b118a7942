"""Acquisitions in several poses and bed positions, against closed forms and scipy."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import centre_ras_mm, relative_error, small_layout, small_model
from scipy import ndimage
from scipy.sparse.linalg import lsqr
from scipy.spatial.transform import Rotation

import petrecon
from petrecon.corrections.attenuation import attenuation_factors, efficiency_of
from petrecon.data import Volume
from petrecon.data.acquisitions import Acquisitions
from petrecon.geometry import Frames, ImageGrid
from petrecon.projection import Projector
from petrecon.projection.warp import Warp
from petrecon.proximal import Operator
from petrecon.reconstruction.likelihood.poisson import likelihood_of


def pose(shift_mm=(0, 0, 0), degrees=(0, 0, 0)):
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_rotvec(degrees, degrees=True).as_matrix(), shift_mm
    return matrix


def ball(grid, centre_mm, radius_mm):
    z, y, x = np.ix_(*map(grid.axis_mm, range(3)))
    distance = np.sqrt((x - centre_mm[0]) ** 2 + (y - centre_mm[1]) ** 2 + (z - centre_mm[2]) ** 2)
    return (1 / (1 + np.exp((distance - radius_mm) / 3))).astype(np.float32)


@pytest.mark.parametrize("seed", range(4))
def test_a_warp_is_scipys_interpolation_and_has_its_transpose(seed):
    rng = np.random.default_rng(seed)
    source, target = ImageGrid((9, 14, 12), (3.0, 4.0, 4.0)), ImageGrid((7, 11, 13), (4.0, 5.0, 3.5), (2.0, 0, 1.0))
    matrix = pose(rng.normal(0, 4, 3), rng.normal(0, 8, 3))
    warp, x, y = Warp(source, target, matrix), rng.random(source.shape), rng.random(target.shape)
    index = np.linalg.inv(matrix @ source.affine(np.eye(4))) @ target.affine(np.eye(4))
    at = (index[:3, :3] @ np.indices(target.shape)[::-1].reshape(3, -1) + index[:3, 3:])[::-1]
    at[0] = np.clip(at[0], 0, source.shape[0] - 1)
    expected = ndimage.map_coordinates(x, at, order=1, mode="grid-constant").reshape(target.shape)
    assert np.allclose(warp.forward(x), expected, atol=1e-4)
    assert np.vdot(warp.forward(x), y) == pytest.approx(np.vdot(x, warp.adjoint(y)), rel=1e-5)


@pytest.mark.parametrize(("shift_mm", "variance"), [(0.0, 0.0), (4.0, 0.0), (1.0, 3 / 16), (2.0, 1 / 4)])
def test_a_warp_states_the_blur_that_it_adds(shift_mm, variance):
    grid = ImageGrid((5, 9, 9), (4.0, 4.0, 4.0))
    warp, point = Warp(grid, grid, pose((shift_mm, 0, 0))), np.zeros(grid.shape)
    point[2, 4, 4] = 1
    assert np.cov(np.arange(9), aweights=warp.forward(point)[2, 4], bias=True) == pytest.approx(variance)
    assert warp.blur_variances() == pytest.approx([0, 0, variance])


def test_the_projector_is_an_operator_that_scipy_inverts():
    grid = ImageGrid((1, 12, 12), (4.0, 12.0, 12.0))
    projector, image = Projector(small_layout(), grid), ball(grid, (10, -20, 0), 30)
    assert isinstance(projector, Operator)
    assert relative_error(lsqr(projector, (projector @ image).ravel())[0], image.ravel()) < 1e-3


def moved_scan(acquisitions, grid, centres_mm):
    """Noise-free counts of an attenuating ball, painted where it lay in each acquisition."""
    layout, own = small_layout(6, 3), small_model(6, 3).grid
    efficiency = np.random.default_rng(0).uniform(0.5, 1.5, layout.shape).astype(np.float32)

    def mu_map(on, centre_mm):
        return Volume(0.0096 * ball(on, centre_mm, 40), on.affine(np.eye(4)), "1/mm", grid=on)

    frames = Frames.from_durations(np.arange(len(acquisitions)) + 1.0)
    counts = [
        seconds
        * efficiency
        * attenuation_factors(mu_map(own, at), layout)
        * (Projector(layout, own) @ ball(own, at, 30))
        for seconds, at in zip(frames.duration_s, centres_mm)
    ]
    return efficiency, petrecon.Scan(
        counts=np.array(counts),
        layout=layout,
        frames=frames,
        grid=grid,
        factors=efficiency * attenuation_factors(mu_map(grid, (20, 0, 0)), layout),
        mu_map=mu_map(grid, (20, 0, 0)),
        acquisitions=acquisitions,
    )


@pytest.fixture(scope="module")
def moving():
    """Three acquisitions: the first two measure one frame. The grid is longer than the scanner."""
    poses = np.array([pose(), pose((0, 0, 0), (0, 0, 90)), pose((-8, 12, 4))])
    acquisitions = Acquisitions(np.array([0, 0, 1]), poses, np.array([0.0, 12.0, -8.0]))
    grid = ImageGrid((23, 64, 64), (4.0, 4.0, 4.0))
    return moved_scan(acquisitions, grid, [(20, 0, 0), (0, 20, -12), (12, 12, 12)])


def test_the_model_gives_the_counts_of_a_ball_that_moved(moving):
    efficiency, scan = moving
    data, model = likelihood_of(scan, scan.grid, 0.0)
    images = np.stack([ball(scan.grid, (20, 0, 0), 30)] * 2)
    assert np.allclose(efficiency_of(scan), efficiency, rtol=1e-4)
    for a, lines in enumerate(model.project(images)):
        assert relative_error(scan.frame_scales[a] * model.factors(a) * lines, scan.counts[a]) < 0.01
    assert data.expected_trues(images) == pytest.approx(data.totals, rel=0.005)


@pytest.mark.parametrize("method", ["osem", "kernel-em", "ppxa"])
def test_the_ball_is_reconstructed_where_it_was_at_first(moving, method):
    mean = np.asarray(moving[1].counts)
    scan = replace(moving[1], counts=np.random.default_rng(0).poisson(mean + 0.5), background=np.full_like(mean, 0.5))
    image, truth = petrecon.reconstruct(scan, method), ball(scan.grid, (20, 0, 0), 30)
    assert image.frames == Frames([0, 3], [3, 3])
    for frame in image.values:
        found, true = frame[7:13], truth[7:13]  # the planes that every frame saw
        assert found.sum() == pytest.approx(true.sum(), rel=0.05)
        assert centre_ras_mm(found, image.affine) == pytest.approx(
            centre_ras_mm(true, image.affine), abs=0.8
        )  # a fifth of a voxel


def test_a_scan_file_keeps_the_acquisitions_and_the_survival(moving, tmp_path):
    scan = moving[1]
    hardware, survival = scan.mu_map.values > 0.005, attenuation_factors(scan.mu_map, scan.layout)
    scan = replace(scan, acquisitions=replace(scan.acquisitions, hardware=hardware), survival=survival)
    petrecon.save(scan, tmp_path / "scan.h5")
    again = petrecon.load(tmp_path / "scan.h5")
    assert np.array_equal(again.survival, survival)
    for name, values in vars(scan.acquisitions).items():
        assert np.array_equal(getattr(again.acquisitions, name), values)
    with pytest.raises(petrecon.InputError, match="cannot hold the scan's poses"):
        petrecon.save(scan, tmp_path / "counts.hs")
