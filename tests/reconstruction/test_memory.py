"""What saves memory leaves the data as they are, and the estimate of memory decides what runs."""

import tracemalloc
import weakref
from contextlib import ExitStack
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import memory_needs, relative_error

import petrecon
from petrecon import InputError
from petrecon.data import Counts
from petrecon.data.sinograms import held_bytes
from petrecon.files.scratch import scratch_in
from petrecon.kernels.bfloat16 import shortened, widened
from petrecon.reconstruction.likelihood.system_model import SystemModel
from petrecon.reconstruction.runtime import frame_cache, memory_estimate
from petrecon.reconstruction.runtime.memory import Plan
from petrecon.reconstruction.runtime.memory_estimate import Needs, Work


def test_short_floats_are_right_to_a_part_in_256_at_any_scale():
    values = np.float32(10) ** np.random.default_rng(0).uniform(-30, 30, 10_000).astype(np.float32)
    errors = widened(shortened(values)) / values - 1
    assert 0.003 < np.abs(errors).max() <= 1 / 256 and abs(errors.mean()) < 1e-4


@pytest.mark.parametrize(("largest", "n_bytes"), [(255, 1), (256, 2), (65_535, 2), (65_536, 4), (7.5, 4)])
def test_entries_keep_every_count_in_the_fewest_bytes(brain, largest, n_bytes):
    counts = np.minimum(np.asarray(brain.counts), 5)
    counts[-1, 0, 3, 40] = largest
    scan, views = replace(brain, counts=counts), np.arange(brain.layout.n_views)
    model = SystemModel(scan, scan.grid, psf_fwhm_mm=0.0)
    kept = model.entries(scan.counts, slice(0, scan.n_frames), views)[0]["counts"]
    assert kept.itemsize == n_bytes and kept.max() == largest
    assert kept.sum(dtype=float) == (counts * model.seen).sum(dtype=float)


@pytest.mark.parametrize("free_bytes", [1e9, 1e6, 0])
def test_a_cached_scan_is_the_same_however_full_the_disk(brain, tmp_path, monkeypatch, free_bytes):
    monkeypatch.setattr(frame_cache, "_LEAST_BINS", 0)
    monkeypatch.setattr(frame_cache.shutil, "disk_usage", lambda folder: SimpleNamespace(free=free_bytes))
    counts, background = np.asarray(brain.counts), np.random.default_rng(0).random(brain.counts.shape, np.float32)
    counts[0] = 0
    scan = replace(brain, counts=counts, background=background)
    source = weakref.ref(scan.counts)
    with ExitStack() as stack, scratch_in(tmp_path):
        scan = frame_cache.with_frame_cache(stack, scan)
        for _ in range(2):
            assert np.array_equal(scan.counts, counts) and np.array_equal(scan.background, background)
        assert np.array_equal(scan.factors, brain.factors)
        assert (source() is None) == (held_bytes(scan.counts) == 0) == (free_bytes == 1e9)
    assert not list(tmp_path.iterdir())


def test_the_command_gives_the_same_image_from_its_cache(brain, brain_image, cli, monkeypatch):
    monkeypatch.setattr(frame_cache, "_LEAST_BINS", 0)
    petrecon.save(brain, "scan.h5")
    cli("reconstruct", "scan.h5", "-o", "image.nii")
    assert np.array_equal(petrecon.load("image.nii").values, brain_image.values)


def test_counts_that_are_cached_in_part_hold_only_that_part(brain):
    lazy = Counts(brain.counts.shape, brain.counts.sparse)
    assert held_bytes(lazy.cached(1000)) == 1000 < held_bytes(lazy) == held_bytes(lazy.cached())


def test_a_plan_streams_for_the_usual_components_and_refuses_only_what_cannot_fit(monkeypatch):
    def needs(job, work):
        return Needs(
            in_memory=(10 + work.components) * 1e8, streamed=(2 + work.components) * 1e8, disk=8e8, per_entry=16
        )

    monkeypatch.setattr("petrecon.reconstruction.runtime.memory.estimate", needs)
    job = None, Work(images=0, components=8), Work(images=0, components=2)
    assert not Plan(*job, "1.8GB").streams and Plan(*job, "1.7GB").streams
    with pytest.raises(InputError, match=r"0\.40 GB even with its sinograms on disk"):
        Plan(*job, "0.3GB")
    plan = Plan(*job, "0.7GB")
    plan.admit(Work(images=0, components=5))
    assert plan.peak_bytes == 7e8
    with pytest.raises(InputError, match=r"0\.80 GB for the 6 components"):
        plan.admit(Work(images=0, components=6))


def test_the_estimate_covers_the_arrays_that_a_run_allocates(brain, brain_image, monkeypatch):
    for name in ("_PROGRAM_BYTES", "_COMPILER_BYTES"):
        monkeypatch.setattr(memory_estimate, name, 0)
    tracemalloc.start()
    record = petrecon.reconstruct(brain, voxel_size_mm=1.5, iterations=25).metadata["petrecon"]
    peak_gb = tracemalloc.get_traced_memory()[1] / 1e9
    tracemalloc.stop()
    assert 0.9 * peak_gb < record["memory_estimate_gb"] < 2 * peak_gb


def test_a_result_that_can_lie_on_disk_does_not_count_against_a_job(brain):
    grid = brain.grid.resized(voxel_size_mm=1)
    n = 2000
    counts = Counts((n, *brain.layout.shape), lambda t: brain.counts.sparse(0))
    long = replace(brain, counts=counts.cached(0), frames=petrecon.Frames.parse(f"{n}x1"), background=None, truth=None)
    needs, result_bytes = memory_needs(brain, grid, long), 4 * n * np.prod(grid.shape)
    assert needs.in_memory > needs.streamed + 0.7 * result_bytes


def test_the_far_tails_of_calculated_counts_are_empty_bins(brain, brain_image):
    image = petrecon.reconstruct(replace(brain, counts=np.maximum(np.asarray(brain.counts), np.float32(1e-42))))
    assert relative_error(image.values, brain_image.values) < 0.05
