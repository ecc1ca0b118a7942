"""Nothing is lost to a full disk, a signal or a container's limit."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import petrecon
from petrecon.reconstruction.runtime import memory

resource = pytest.importorskip("resource")
COMMAND = [sys.executable, "-c", "import sys; from petrecon.cli import main; sys.exit(main(sys.argv[1:]))"]


def with_room_for(n_bytes, *arguments):
    """Writing past the limit fails as it does on a full disk."""

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, n_bytes))

    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, preexec_fn=limit)


def test_a_full_disk_leaves_one_line_and_no_file(brain, cli, tmp_path):
    petrecon.save(brain, "scan.h5")
    done = with_room_for(20_000, "import", "scan.h5", "-o", "copy.h5")
    assert done.returncode in (1, 2) and done.stderr.count("error:") == 1 and "Traceback" not in done.stderr
    assert os.listdir(tmp_path) == ["scan.h5"]


@pytest.mark.slow
def test_a_run_goes_on_without_room_for_its_checkpoint(brain, brain_image, cli):
    petrecon.save(brain, "scan.h5")
    done = with_room_for(600_000, "reconstruct", "scan.h5", "--checkpoint-every", 0.001, "-o", "image.nii")
    assert done.returncode == 0 and "checkpoint" in done.stderr, done.stderr
    assert np.allclose(petrecon.load("image.nii").values, brain_image.values, rtol=0.01, atol=30)


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 143), (signal.SIGINT, 130)])
def test_a_signal_leaves_a_checkpoint(brain, cli, monkeypatch, tmp_path, number, status):
    from petrecon.reconstruction.likelihood.poisson import PoissonData

    petrecon.save(brain, "scan.h5")
    arguments = ["reconstruct", "scan.h5", "--method", "mlem", "--motion", "none"]
    cli(*arguments, "-o", "whole.nii")
    sweep, calls = PoissonData.sweep, []

    def interrupted(*arguments, **options):
        calls.append(None)
        if len(calls) == 12:
            signal.raise_signal(number)
        return sweep(*arguments, **options)

    monkeypatch.setattr(PoissonData, "sweep", interrupted)
    assert petrecon.cli.main([*arguments, "-o", "image.nii"]) == status
    assert list(tmp_path.glob("*.checkpoint"))
    cli(*arguments, "--resume", "-o", "image.nii")
    assert np.array_equal(petrecon.load("image.nii").values, petrecon.load("whole.nii").values)


def test_ctrl_c_stops_fb_dr(brain):
    with pytest.raises(KeyboardInterrupt):
        petrecon.reconstruct(brain, "fb-dr", iterations=5, callback=lambda *_: signal.raise_signal(signal.SIGINT))


def test_a_callback_sees_the_last_iteration(brain):
    seen = []
    image = petrecon.reconstruct(brain, callback=lambda iteration, _: seen.append(iteration))
    assert len(seen) == image.metadata["petrecon"]["iterations"]


@pytest.mark.parametrize(
    ("line", "file"), [("0::/job/step", "job/memory.max"), ("4:memory:/job/step", "memory/job/memory.limit_in_bytes")]
)
def test_a_containers_limit_is_found_in_any_group_above(tmp_path, line, file):
    (tmp_path / "groups").write_text(f"2:cpu:/\n{line}\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("2000000000\n")
    assert memory.container_limit(tmp_path / "groups", tmp_path) == 2e9


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_a_name_that_is_not_utf8_and_a_fact_that_looks_like_a_number(brain, cli):
    petrecon.save(brain, name := os.fsdecode(b"sc\xe4n.h5"))
    cli("reconstruct", name, "--method", "fbp", "--fact", "TracerName=NaN", "-o", "image.nii")
    assert petrecon.load("image.nii").metadata["TracerName"] == "NaN"


def test_the_local_sidecar_of_a_bids_run_repeats_it(brain, cli, tmp_path):
    petrecon.save(brain, "scan.h5")
    facts = ("Manufacturer=A", "ManufacturersModelName=B", "ModeOfAdministration=bolus", "TimeZero=09:30:00")
    facts = [word for each in (*facts, "TracerName=FDG") for word in ("--fact", each)]
    cli(
        "reconstruct",
        "scan.h5",
        "--method",
        "fbp",
        "--bids",
        "set",
        "--subject",
        "01",
        "--dose",
        185,
        *facts,
        "-o",
        "local.nii",
    )
    first = next(tmp_path.rglob("*_pet.nii.gz"))
    cli("reconstruct", "--config", next(tmp_path.rglob("*_pet.json")), "-o", "again.nii", fails="none in a BIDS")
    cli("reconstruct", "--config", "local.json", "-o", "again.nii")
    assert np.array_equal(petrecon.load("again.nii").values, petrecon.load(first).values)
