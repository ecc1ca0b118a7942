import numpy as np
import pytest
from helpers import ROOT, STIR, needs_reference, relative_error, small_layout, small_model
from scipy import ndimage

import petrecon
from petrecon.data.sinograms import SparseSinogram
from petrecon.geometry import ImageGrid
from petrecon.kernels.compiling import using_threads
from petrecon.kernels.filters import FWHM_PER_SIGMA, gaussian_blur
from petrecon.projection import Projector

CASES = {
    "one ring": (small_layout(detectors=48, bins=25), ImageGrid((1, 21, 18), (8.0, 9.0, 11.0)), {}),
    "span 1": (small_layout(4, detectors=48, bins=25), ImageGrid((7, 20, 20), (4.0, 10.0, 10.0)), {"rays": 3}),
    "GE span 2": (
        small_layout(6, 2, detectors=48, bins=24, n_views=12),
        ImageGrid((11, 33, 33), (4.0, 6.0, 6.0)),
        {"psf_fwhm_mm": 9.0},
    ),
    "arc, odd planes": (
        small_layout(5, 3, detectors=48, bins=21, bin_size_mm=11.0),
        ImageGrid((6, 17, 22), (5.5, 10.0, 8.0), (3.0, 12.0, -7.0)),
        {},
    ),
    "thin planes": (
        small_layout(4, 3, detectors=48, bins=25),
        ImageGrid((12, 20, 20), (2.0, 10.0, 10.0)),
        {"radius_mm": 80.0},
    ),
    "TOF": (small_layout(3, 3, detectors=48, bins=25, tof=True), ImageGrid((5, 20, 20), (4.0, 10.0, 10.0)), {}),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("n_frames", [1, 3, 37])
def test_the_adjoint_is_exact(case, n_frames):
    layout, grid, options = CASES[case]
    projector, rng = Projector(layout, grid, **options), np.random.default_rng(1)
    x, y = rng.standard_normal((n_frames, *grid.shape)), rng.standard_normal((n_frames, *layout.shape))
    forward = projector.forward(x)
    assert (
        abs(np.vdot(forward.astype(float), y) - np.vdot(x, projector.adjoint(y)))
        < 2e-6 * np.linalg.norm(forward) * np.linalg.norm(y) / np.sqrt(y.size) * 10
    )
    assert relative_error(projector.forward(x[-1]), forward[-1]) < 1e-6


@pytest.mark.parametrize("case", CASES)
def test_subsets_and_threads_change_nothing(case):
    layout, grid, options = CASES[case]
    projector, views = Projector(layout, grid, **options), np.array([7, 2, 11])
    x = np.random.default_rng(2).random(grid.shape)
    with using_threads(1):
        whole = projector.forward(x)
        back = projector.adjoint(whole)
    with using_threads(2):
        assert np.array_equal(projector.forward(x, views), whole[..., views, :])
        assert relative_error(projector.adjoint(whole), back) < 1e-6


@pytest.mark.parametrize("dz", [4.0, 2.0, 3.1])
def test_a_gaussian_blob_gives_its_closed_form(dz):
    layout, grid = small_layout(12, 3), ImageGrid((int(130 / dz), 90, 110), (dz, 2.5, 2.0))
    centre, sigma = np.array([21.0, -33.0, 6.0]), 14.0
    z, y, x = np.ix_(*(grid.axis_mm(axis) for axis in range(3)))
    image = np.exp(-((x - centre[0]) ** 2 + (y - centre[1]) ** 2 + (z - centre[2]) ** 2) / (2 * sigma**2))
    phi, s = layout.view_angles_rad[:, None], layout.radial_mm()
    slope = layout.segment_rise_mm[layout.plane_segment, None, None] / (2 * np.sqrt(200.0**2 - s**2))
    across, along = (
        centre[0] * np.cos(phi) + centre[1] * np.sin(phi) - s,
        centre[1] * np.cos(phi) - centre[0] * np.sin(phi),
    )
    height = (centre[2] - layout.plane_z_mm[:, None, None] - slope * along) ** 2 / (1 + slope**2)
    expected = np.sqrt(2 * np.pi) * sigma * np.exp(-(across**2 + height) / (2 * sigma**2))
    assert relative_error(Projector(layout, grid, rays=1).forward(image), expected) < 0.012


def test_tof_bins_add_up():
    layout, grid, _ = CASES["TOF"]
    x = np.random.default_rng(3).random(grid.shape)
    assert (
        relative_error(Projector(layout, grid).forward(x).sum(axis=0), Projector(layout.without_tof(), grid).forward(x))
        < 1e-4
    )


def test_the_resolution_model_is_scipys_gaussian():
    x, size = np.random.default_rng(4).random((2, 5, 9, 14)), np.array([2.0, 3.0, 1.0])
    assert (
        relative_error(
            gaussian_blur(x, 7.0, size), ndimage.gaussian_filter(x, [0, *(7.0 / FWHM_PER_SIGMA / size)], truncate=3.5)
        )
        < 1e-12
    )


@pytest.mark.parametrize(("name", "tolerance"), [("span3", 5e-3), ("tof", 0.02)])
def test_project_matches_a_stored_projection_of_stirs(cli, name, tolerance):
    """Views, bins, segments, TOF bins and the view offset all have STIR's order and sign."""
    stored = ROOT / "tests" / "stored"
    cli("project", stored / "stir-image.hv", "--like", stored / f"stir-{name}.hs", "--rays", 1, "-o", "ours.hs")
    ours, theirs = (np.fromfile(each, "<f4") for each in ("ours.s", stored / f"stir-{name}.s"))
    assert relative_error(ours / 24, theirs) < tolerance  # STIR's lengths are in voxels


@needs_reference
@pytest.mark.parametrize(
    ("name", "file", "tolerance"),
    [("A", "proj", 1e-3), ("B", "proj", 1e-3), ("C", "proj", 1e-3), ("D", "proj_tof", 5e-3)],
)
def test_project_matches_parallelproj(cli, name, file, tolerance):
    theirs = STIR / name / f"{name}_{file}_parallelproj.hs"
    cli("project", STIR / name / f"{name}_activity.hv", "--like", theirs, "--rays", 1, "-o", "ours.hs")
    voxel_mm = petrecon.load(STIR / name / f"{name}_activity.hv").voxel_size_mm[2]
    assert (
        relative_error(np.fromfile("ours.s", "<f4") / voxel_mm, np.fromfile(theirs.with_suffix(".s"), "<f4"))
        < tolerance
    )


@pytest.mark.parametrize("n_components", [1, 3, 5, 11])
@pytest.mark.parametrize("options", [{}, {"rings": 3, "span": 3}, {"rings": 2, "tof": True}])
@pytest.mark.slow
def test_components_mixed_at_the_bins_are_the_frames(options, n_components):
    rng, model = np.random.default_rng(n_components), small_model(pixels=24, **options)
    projector, views = Projector(model.layout, model.grid, psf_fwhm_mm=5), np.arange(model.layout.n_views)
    components, mixing = rng.random((n_components, *model.grid.shape), np.float32), rng.normal(size=(4, n_components))
    frames = [SparseSinogram.from_dense(each) for each in rng.poisson(0.5, (4, *model.layout.shape))]
    ends = np.cumsum([0, *(len(each.values) for each in frames)])
    pointers = np.array([each.pointers + first for each, first in zip(frames, ends)])
    columns, values = (np.concatenate([getattr(each, name) for each in frames]) for name in ("columns", "values"))
    dense = projector.forward(np.tensordot(mixing, components, 1))
    found = projector.forward_at(components, views, pointers, columns, np.zeros_like(values), mixing=mixing)
    assert relative_error(found, np.concatenate([each.sample(own) for each, own in zip(frames, dense)])) < 1e-5
    back, by_frame = np.empty_like(components), np.array([each.dense(model.layout.shape) for each in frames])
    projector.adjoint_at(values, views, pointers, columns, back, mixing=mixing)
    assert relative_error(back, np.tensordot(mixing.T, projector.adjoint(by_frame), 1)) < 1e-5
    strided = np.zeros_like(back, order="F")
    projector.adjoint_at(values, views, pointers, columns, strided, mixing=mixing)
    assert np.array_equal(strided, back)


@pytest.mark.parametrize("n_frames", [2, 7, 9, 15])
def test_frames_that_share_their_rays_give_what_each_gives_alone(n_frames):
    """Rows of 15 planes take every width of walk, and the views more than one tile."""
    rng, model = np.random.default_rng(n_frames), small_model(8, 3, pixels=20, detectors=64, bins=21)
    projector = Projector(model.layout, model.grid)
    images, sinograms = (rng.random((n_frames, *each.shape), np.float32) for each in (model.grid, model.layout))
    for apply, frames in ((projector.forward, images), (projector.adjoint, sinograms)):
        assert relative_error(apply(frames), np.array([apply(each) for each in frames])) < 1e-6


@pytest.mark.parametrize("n_events", [0, 50, 50_000])
def test_few_events_and_many_are_put_in_their_bins(n_events):
    layout = small_layout(rings=2)
    bins = np.random.default_rng(0).integers(np.prod(layout.shape), size=n_events, dtype=np.uint32)
    expected = np.bincount(bins, minlength=np.prod(layout.shape)).reshape(layout.table_shape)
    assert np.array_equal(
        SparseSinogram.from_events(bins, layout).dense(layout.shape), expected.T.reshape(layout.shape)
    )
