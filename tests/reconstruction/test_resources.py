"""Disk, checkpoints and workers change where the work is done, never the image."""

import gc
import os
import signal
import subprocess
import sys
import time
import weakref
from dataclasses import replace

import numpy as np
import pytest
from helpers import memory_needs, relative_error

import petrecon
import petrecon.proximal as px
from petrecon import InputError, reconstruct
from petrecon.reconstruction import Choices
from petrecon.reconstruction.likelihood.poisson import likelihood_of
from petrecon.reconstruction.likelihood.system_model import SystemModel


@pytest.mark.slow
def test_one_streamed_group_gives_the_same_bits(brain, brain_image, tmp_path, monkeypatch):
    monkeypatch.setattr("petrecon.reconstruction.runtime.memory.must_stream", lambda *_, **__: True)
    seen = []
    image = reconstruct(brain, scratch=tmp_path, callback=lambda *_: seen.extend(tmp_path.rglob("state.npy")))
    assert seen and not list(tmp_path.iterdir())
    assert np.array_equal(image.values, brain_image.values)


@pytest.mark.slow
def test_streaming_from_disk(brain, brain_image, tmp_path, monkeypatch):
    for module in ("memory", "memory_estimate"):
        monkeypatch.setattr(f"petrecon.reconstruction.runtime.{module}.LEAST_GROUP", 20_000)
    needs, seen = memory_needs(brain, brain.grid), []
    image = reconstruct(
        brain, memory=needs.streamed + 1, scratch=tmp_path, callback=lambda *_: seen.extend(tmp_path.rglob("state.npy"))
    )
    assert len(set(seen)) > 1 and not list(tmp_path.iterdir()), "several groups of frames, and nothing left of them"
    assert relative_error(image.values, brain_image.values) < 1e-4


@pytest.mark.parametrize("fov_mm", [120, 256])
def test_the_estimate_covers_the_entries_however_few_lie_beside_the_image(brain, fov_mm):
    grid, views = brain.grid.resized(fov_mm=fov_mm), np.arange(brain.layout.n_views)
    entries = SystemModel(brain, grid, psf_fwhm_mm=0.0).entries(brain.counts, slice(0, brain.n_frames), views)[0]
    needs = memory_needs(brain, grid)
    assert 1 <= needs.disk / (sum(each.nbytes for each in entries.values()) + 6 * len(entries["counts"])) < 1.3


def test_a_model_frees_its_sinograms_without_the_garbage_collector(brain):
    gc.disable()
    try:
        model = weakref.ref(likelihood_of(brain, brain.grid, 4.0)[1])
        assert model() is None
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("options", "stop"),
    [
        ({}, 25),
        ({}, 50),
        ({"method": "osem"}, 3),
        ({"method": "kernel-em", "iterations": 6}, 3),
        ({"prior": "published", "iterations": 9}, 5),
        ({"prior": [px.L1(1e-4), px.Envelope(px.L1(1e-4), 1e5)], "iterations": 9}, 5),
    ],
)
@pytest.mark.slow
def test_a_resumed_run_equals_an_unbroken_one(brain, tmp_path, options, stop):
    def fail(iteration, _):
        if iteration == stop:
            raise RuntimeError

    kept, counted = {"checkpoint": tmp_path / "run.checkpoint", "checkpoint_every_s": 0.0}, []
    with pytest.raises(RuntimeError):
        reconstruct(brain, callback=fail, **options, **kept)
    with pytest.raises(InputError, match="--resume"):
        reconstruct(brain, **options, **kept)
    for scan, changed in ((brain, {"psf_fwhm_mm": 3.0}), (replace(brain, factors=brain.factors * 2), {})):
        with pytest.raises(InputError, match="other data or settings"):
            reconstruct(scan, resume=True, **options, **kept, **changed)
    resumed = reconstruct(
        brain, resume=True, callback=lambda i, _: counted.append(i), checkpoint=kept["checkpoint"], **options
    )
    assert counted[0] == stop and np.array_equal(resumed.values, reconstruct(brain, **options).values)
    assert not kept["checkpoint"].exists()


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("how", ["SIGINT", "SIGKILL"])
@pytest.mark.slow
def test_a_killed_command_resumes(brain, cli, tmp_path, how):
    petrecon.save(brain, "scan.h5")
    command = ["reconstruct", "scan.h5", "--iterations", "150", "--tolerance", "0", "--threads", "1", "-o", "image.nii"]
    process = subprocess.Popen(
        [sys.executable, "-m", "petrecon", *command, "--checkpoint-every", "0"], stderr=subprocess.PIPE, text=True
    )
    while not (tmp_path / "image.nii.checkpoint").exists():
        assert process.poll() is None
        time.sleep(0.01)
    process.send_signal(getattr(signal, how))
    assert (
        "Traceback" not in process.communicate(timeout=60)[1]
        and process.returncode != 0
        and not (tmp_path / "image.nii").exists()
    )
    cli(*command, "--resume")
    assert np.array_equal(
        petrecon.load("image.nii").values, reconstruct(brain, iterations=150, tolerance=0, threads=1).values
    )
    assert {path.name for path in tmp_path.iterdir()} == {"scan.h5", "image.nii", "image.json"} | {
        "image_debiased.nii.gz",
        "image_motion.tsv",
        "image_motion.json",
    }


@pytest.mark.slow
def test_workers_give_the_same_image_even_if_one_is_killed(brain):
    distributed = pytest.importorskip("distributed")
    options = {"iterations": 30, "tolerance": 0}
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        victims = list(client.run(os.getpid).values())[:1]

        def kill(iteration, _):
            if iteration == 12 and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        image = reconstruct(
            brain, scheduler=cluster.scheduler_address, callback=kill, checkpoint_every_s=0.0, **options
        )
    assert "a worker was lost" in image.metadata["petrecon"]["warnings"][0]
    assert relative_error(image.values, reconstruct(brain, **options).values) < 1e-3


@pytest.mark.slow
def test_batch_skips_what_is_done_and_survives_a_bad_file(cli, tmp_path):
    pytest.importorskip("distributed")
    cli("simulate", "cylinder", "--scanner", "prt-1-2d", "--voxel-size", 6, "--counts", 1e4, "-o", "a.h5")
    (tmp_path / "b.h5").write_text("broken")
    assert petrecon.cli.main(["batch", "b.h5", "a.h5", "--method", "osem", "-o", "out"]) == 1
    cli("batch", "a.h5", "-o", "out", fails="--method")
    again = cli("batch", "a.h5", "--method", "osem", "-o", "out")
    assert "1 of 1 are done" in again.out and not again.err
    cli("batch", "a.h5", "--draws", 2, "--method", "osem", "--workers", 2, "-o", "out")
    first, second = (petrecon.load(f"out/a_draw-{seed}.nii.gz").values for seed in (1, 2))
    assert not np.array_equal(first, second) and first.sum() == pytest.approx(second.sum(), rel=0.1)


def test_a_run_with_anothers_choices_learns_nothing_anew(brain, brain_image, cli):
    petrecon.save(brain, "scan.h5")
    petrecon.save(brain_image, "first.nii")
    cli("reconstruct", "scan.h5", "--choices", "first.nii", "--seed", 5, "-o", "second.nii")
    second = petrecon.load("second.nii")
    assert "trials" not in second.metadata["petrecon"]["weights"]
    assert relative_error(second.values, brain_image.values) < 1e-3
    with pytest.raises(InputError, match="are for 16 frames"):
        reconstruct(brain.select_frames([1, 2, 3]), choices=Choices.of(brain_image))
