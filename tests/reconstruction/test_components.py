"""Solving for components: parts of the views take turns, and many short frames are pooled."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import relative_error, small_model

from petrecon import InputError, reconstruct, simulate
from petrecon.data import Motion
from petrecon.files.scratch import scratch_in
from petrecon.reconstruction import Choices
from petrecon.reconstruction.likelihood.em import COUNTS
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.likelihood.system_model import SystemModel
from petrecon.reconstruction.parameters import DEFAULTS
from petrecon.reconstruction.pooling import Pools, choose_pools
from petrecon.reconstruction.runtime.memory import room_for_result
from petrecon.simulation import load_phantom
from petrecon.simulation.phantom import Region
from petrecon.simulation.scores import frame_mse, region_curves, summary_mse
from petrecon.simulation.shapes import Shape

WHOLE = replace(DEFAULTS, part_snr=0.0)
FINE = "36x5,20x30,16x60"


def error(image, scan):
    return summary_mse(frame_mse(image, scan.truth), scan.truth)


@pytest.fixture(scope="module")
def fine():
    scan = simulate("brain-fdg", small_model(), counts=2e5, frames=FINE, seed=3)
    return scan, reconstruct(replace(scan, truth=None))


@pytest.mark.parametrize("n_subsets", [3, 4, 6, 12])
def test_a_subset_or_a_part_is_every_nth_view(brain, n_subsets):
    model = SystemModel(brain, brain.grid, psf_fwhm_mm=0.0)
    data, counts = PoissonData(model, brain.counts, n_subsets=n_subsets), np.asarray(brain.counts) * model.seen
    assert data.n_parts == (1 if n_subsets == 4 else 3)
    for n in (n_subsets, data.n_pilot_subsets, data.n_parts):
        for number in range(n):
            views = np.arange(number, model.n_views, n)
            expected = model.projector.adjoint(counts[:, :, views], views)
            assert relative_error(data.sweep(COUNTS, None, subset=(number, n)), expected) < 1e-5


def volume(counts=1e6, randoms=0.3, has_hot_organ=False):
    phantom = load_phantom("brain-fdg")
    if has_hot_organ:
        ball = Shape("ellipsoid", tuple(phantom.centre_mm), (12, 12, 12))
        phantom = replace(
            phantom, regions=(*phantom.regions, Region(name="hot", shapes=(ball,), K1=2.0, k2=0.1, k3=0.1))
        )
    return simulate(phantom, small_model(3, 3), counts=counts, randoms_fraction=randoms, frames="2x300,2x1500")


@pytest.mark.slow
def test_parts_of_the_views_reach_the_image_that_whole_passes_do():
    scan = volume()
    in_parts = reconstruct(scan)
    whole = reconstruct(scan, choices=Choices.of(in_parts), parameters=WHOLE)
    assert 1e-3 < relative_error(in_parts.values, whole.values) < 0.06
    assert error(in_parts, scan) < 1.12 * error(whole, scan)


@pytest.mark.parametrize("options", [{"randoms": 0.05}, {"counts": 3e8}, {"has_hot_organ": True}], ids=str)
@pytest.mark.slow
def test_a_scan_whose_data_term_settles_slowly_gets_whole_passes(options):
    scan = volume(**options)
    usual = reconstruct(scan, iterations=6)
    assert relative_error(usual.values, reconstruct(scan, iterations=6, parameters=WHOLE).values) < 1e-4


@pytest.mark.slow
def test_a_run_in_parts_resumes_before_at_and_after_the_change_to_whole_passes(tmp_path):
    def fail(iteration, _):
        if iteration in stops:
            stops.remove(iteration)
            raise RuntimeError

    scan, stops, options = volume(), [69, 71, 72], {"iterations": 74, "tolerance": 0}
    kept = {"checkpoint": tmp_path / "run", "checkpoint_every_s": 0.0, "resume": True, "callback": fail}
    for _ in range(3):
        with pytest.raises(RuntimeError):
            reconstruct(scan, **options, **kept)
    assert np.array_equal(reconstruct(scan, **options, **kept).values, reconstruct(scan, **options).values)


@pytest.mark.parametrize("seed", range(4))
def test_pools_end_where_the_shape_changes(seed):
    rng = np.random.default_rng(seed)
    shapes, change = rng.uniform(1, 3, (2, 500)), int(rng.integers(10, 110))
    pools = choose_pools(rng.poisson(shapes[(np.arange(120) >= change).astype(int)] * 20).astype(np.float32))
    assert pools[change] != pools[change - 1] and 12 <= pools[-1] + 1 <= 24 and np.bincount(pools).max() <= 10


def test_pools_keep_counts_background_and_scales():
    scan = simulate("brain-fdg", small_model(tof=True), counts=1e4, frames="3x20,0x50,3x20", nuclide="C11")
    scan = replace(scan, live_fraction=np.linspace(0.7, 1, 6))
    pooled = Pools(scan, 12.0, {}, [0, 0, 1, 1, 1, 2]).scan
    for name in ("counts", "background", "frame_scales"):
        assert np.allclose(
            np.asarray(getattr(pooled, name)), np.add.reduceat(np.asarray(getattr(scan, name)), [0, 2, 5])
        )


@pytest.mark.slow
def test_pooled_frames_are_as_good_as_frames_solved_one_by_one(fine):
    scan, image = fine
    record = image.metadata["petrecon"]
    assert image.frames == scan.frames and len(record["pools"]) == 72 and record["pools"][-1] < 40
    assert len(record["motion"]["poses"]["time"]) == len(record["counts"]) == 72
    apart = reconstruct(scan, parameters=replace(DEFAULTS, frames_without_pools=100))
    assert "pools" not in apart.metadata["petrecon"] and error(image, scan) < 1.03 * error(apart, scan)
    found, other, true = (region_curves(each, scan.truth)["artery"] for each in (image, apart, scan.truth.image))
    assert found.argmax() == pytest.approx(true.argmax(), abs=1)
    assert relative_error(found, true) < 1.2 * relative_error(other, true)


@pytest.mark.slow
def test_choices_hold_the_pools(fine):
    scan, image = fine
    assert relative_error(reconstruct(scan, choices=Choices.of(image)).values, image.values) < 1e-3
    with pytest.raises(InputError, match="are for 72 frames"):
        reconstruct(scan, choices=Choices.of(image), select_frames=range(40))


@pytest.mark.slow
def test_a_move_among_many_frames_is_corrected(fine):
    move = Motion([[0] * 6, [6, -5, 0, 0, 0, 0.05]], [0.0, 1020.0])
    scan = simulate("brain-fdg", small_model(), counts=2e5, frames=FINE, seed=3, motion=move)
    image = reconstruct(scan)
    assert image.metadata["petrecon"]["motion"]["corrected"] and error(image, scan) < 1.25 * error(fine[1], fine[0])


def test_a_result_too_large_for_memory_lies_in_a_file(tmp_path):
    with scratch_in(tmp_path):
        values = room_for_result((40, 1, 100, 100), "2MB")
    values[...] = 3
    assert isinstance(values.base, np.memmap) and values.mean() == 3 and not list(tmp_path.iterdir())
