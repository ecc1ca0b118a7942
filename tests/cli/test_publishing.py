"""For every command that writes: no input or unasked file is replaced, and an interruption leaves a whole result."""

import gc
import os
import shlex
import shutil
import signal
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT

import petrecon
from petrecon.cli import main
from petrecon.cli.app import _COMMANDS
from petrecon.files import publishing, scratch
from petrecon.files.publishing import finish_interrupted
from petrecon.io.formats import hdf5

RING = """
[detector]
rings = 1
detectors_per_ring = 64
radius_mm = 200
ring_spacing_mm = 4
energy_resolution = 0.15
energy_window_kev = [425, 650]
[sinogram]
bins = 31
"""
SIMULATE = "simulate brain-fdg --scanner ring.toml --voxel-size 10 --frames 3x60,3x600"
QUICK = "--method osem --iterations 1 --motion none"
# Each command's earlier run, and one with another result in the same place. Everything goes under out/.
RUNS = {
    "simulate": [f"{SIMULATE} --motion realistic --truth out/t -o out/s.h5", f"{SIMULATE} --truth out/t -o out/s.h5"],
    "import": ["import scan.h5 -o out/s.hs", "import one.h5 -o out/s.hs"],
    "reconstruct": [
        f"reconstruct scan.h5 {QUICK} --bootstrap 2 -o out/i.nii",
        "reconstruct scan.h5 --method fbp -o out/i.nii",
    ],
    "denoise": ["denoise image.nii --motion none -o out/i.nii", "denoise one.nii -o out/i.nii"],
    "realign": ["realign t/activity.nii.gz -o out/i.nii", "realign image.nii -o out/i.nii"],
    "tacs": [
        "tacs scan.h5 --labels t/labels.nii.gz --motion none -o out/c.tsv",
        "tacs image.nii --labels t/labels.nii.gz -o out/c.tsv",
    ],
    "fit": [
        "fit image.nii --model suv --dose 1 --weight 1 -o out/f",
        "fit tacs.tsv --model suv --dose 1 --weight 1 --regions grey -o out/f",
    ],
    "study": ["study set --model suvr --reference white -o out/r", "study set --model mrtm --reference grey -o out/r"],
    "compare": ["compare one.h5 --methods osem -o out/c", "compare one.h5 --methods fbp -o out/c"],
    "report": ["report image.nii -o out/r.html", "report t/mr.nii.gz -o out/r.html"],
    "export": ["export image.nii -o out/d", "export one.nii -o out/d"],
    "info": ["info image.nii --plot out/p.png", "info one.nii --plot out/p.png"],
    "project": ["project image.nii --like scan.h5 -o out/p.hs", "project one.nii --like scan.h5 -o out/p.hs"],
    "scatter": [
        f"scatter {each} --mu-map t/mu-map.nii.gz --like scan.h5 -o out/s.hs" for each in ("image.nii", "one.nii")
    ],
    "normalise": [f"normalise water.hs --radius {mm} -o out/n.hs" for mm in (100, 95)],
    "batch": [f"batch one.h5 --method {name} -o out" for name in ("osem", "fbp")],
}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    (folder / "ring.toml").write_text(RING)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for line in (
            f"{SIMULATE} --truth t -o scan.h5",
            "simulate cylinder --scanner ring.toml --voxel-size 10 -o one.h5",
            "import one.h5 -o water.hs",
            f"reconstruct scan.h5 {QUICK} -o image.nii",
            f"reconstruct one.h5 {QUICK} -o one.nii",
            "tacs image.nii --labels t/labels.nii.gz --merge white=white -o tacs.tsv",
            "tacs image.nii --labels t/labels.nii.gz -o set/sub-01/pet/sub-01_tacs.tsv",
        ):
            assert run(line) == 0
    return folder


@pytest.fixture
def there(site, tmp_path, monkeypatch):
    shutil.copytree(site, tmp_path / "site")
    monkeypatch.chdir(tmp_path / "site")
    Path("out").mkdir()


def run(line):
    return main(shlex.split(line))


def contents(folder="out"):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_every_command_that_writes_is_listed():
    assert set(_COMMANDS) - set(RUNS) == {"calibrate", "demo"}  # the demo is `compare` with more files


@pytest.mark.parametrize("command", RUNS)
def test_force_replaces_the_whole_earlier_result_and_nothing_else(command, there):
    first, second = RUNS[command]
    assert run(second) == 0
    alone = contents()
    shutil.rmtree("out")
    assert run(first) == 0
    for folder in {path.parent for path in contents()}:
        Path("out", folder, "mine.txt").write_text("notes")
    before = contents()
    assert run(second) != 0 and contents() == before
    assert run(f"{second} --force") == 0
    assert set(contents()) == set(alone) | {path for path in before if path.name == "mine.txt"}


@pytest.mark.parametrize("command", RUNS)
def test_no_file_is_replaced_unasked_and_no_input_ever(command, there, capsys):
    line = RUNS[command][1]
    assert run(line) == 0
    written, inputs = (
        sorted(contents()),
        {Path(word) for word in line.split() if Path(word).is_file() and "out/" not in word},
    )
    inputs = inputs or {Path("set/sub-01/pet/sub-01_tacs.tsv")}
    for name in written:
        shutil.rmtree("out")
        (mine := Path("out", name)).parent.mkdir(parents=True)
        mine.write_text("mine")
        assert run(line) != 0 and contents() == {name: b"mine"}, name
    for source in inputs:
        shutil.rmtree("out")
        (link := Path("out", written[-1])).parent.mkdir(parents=True)
        os.link(source, link)
        assert run(f"{line} --force") != 0 and link.samefile(source) and list(contents()) == [written[-1]]
    assert ".petrecon-" not in capsys.readouterr().err


class Killed(BaseException):
    pass


def interrupted(line, at_step, is_kill, monkeypatch):
    """Run it until so many calls were made while it writes HDF5 or publishes. Returns their number."""
    steps, folder = 0, str(ROOT / "petrecon" / "files")

    def count(frame, event, _):
        nonlocal steps
        name = frame.f_code.co_filename
        if event == "call" and not name.startswith(folder):
            name = frame.f_back.f_code.co_filename if frame.f_back else ""
        if event in ("call", "c_call") and name.startswith(folder) and Path(name).stem in ("publishing", "hdf5"):
            steps += 1
            if steps == at_step and is_kill and not name.endswith("hdf5.py"):
                is_dead.append(True)
                raise Killed
            if steps == at_step:
                signal.raise_signal(signal.SIGTERM)

    def counted(function):
        def call(*arguments):
            sys.setprofile(count)
            try:
                return function(*arguments)
            finally:
                sys.setprofile(None)

        return call

    is_dead, remove = [], scratch._remove
    with monkeypatch.context() as patch:
        # A killed process tidies nothing, and the system frees its locks.
        patch.setattr(scratch, "_remove", lambda *own: own[1].release(force=True) if is_dead else remove(*own))
        for owner, name in ((publishing.Publication, "_commit"), (hdf5, "_put")):
            patch.setattr(owner, name, counted(getattr(owner, name)))
        with suppress(Killed):
            assert run(line) in (0, 143)
    gc.collect()
    return steps


@pytest.mark.slow
@pytest.mark.parametrize("command", RUNS)
@pytest.mark.slow
def test_an_interruption_leaves_the_old_result_or_the_new_one(command, there, monkeypatch):
    first, second = RUNS[command][0], f"{RUNS[command][1]} --force"
    assert run(first) == 0
    old = contents()
    shutil.copytree("out", "old")
    n_steps = interrupted(second, 0, False, monkeypatch)
    new, rng = contents(), np.random.default_rng(1)
    # Most points lie near the end, where the files move.
    for i, step in enumerate([*rng.integers(1, n_steps, 2), *(n_steps - rng.integers(0, min(60, n_steps), 4))]):
        shutil.rmtree("out")
        shutil.copytree("old", "out")
        interrupted(second, step, i % 2, monkeypatch)
        if i % 2:
            for place in (Path(), Path("out")):  # as any command does that reads or writes there
                finish_interrupted(place)
        found = {name: data for name, data in contents().items() if not str(name).endswith("checkpoint")}
        for top in {name.parts[0] if len(name.parts) > 1 and command == "simulate" else "" for name in old | new}:
            now, then, later = (
                {
                    k: v
                    for k, v in each.items()
                    if ".unfinished" not in k.parts and (command != "simulate" or (k.parts[0] == "t") == bool(top))
                }
                for each in (found, old, new)
            )
            assert now == then or (
                set(now) == set(later) and all(now[k] != then.get(k) or now[k] == later[k] for k in now)
            ), step
        assert not list(Path().rglob(".petrecon-*")), step
    assert run(second) == 0 and set(contents()) == set(new)


def test_a_kill_among_the_moves_is_mended_by_a_reader_and_the_same_command_goes_on(there, monkeypatch):
    line, replace, moved = f"reconstruct scan.h5 {QUICK} --resume -o out/i.nii", os.replace, []

    def once(source, target):
        if moved:
            raise Killed
        moved.append(replace(source, target))

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(os, "replace", once)
        patch.setattr(scratch, "_remove", lambda *own: own[1].release(force=True))
        run(line)
    assert not Path("out/i.nii").exists() and Path("out/i.json").exists()
    assert np.array_equal(petrecon.load("out/i.nii").values, petrecon.load("image.nii").values)
    assert run(line) == 0 and sorted(os.listdir("out")) == ["i.json", "i.nii"]


def test_a_copy_of_a_result_does_not_take_the_original_along(there):
    assert run(f"reconstruct scan.h5 {QUICK} --bootstrap 2 -o out/a.nii") == 0
    for ending in (".nii", ".json"):
        shutil.copy(f"out/a{ending}", f"out/b{ending}")
    before = set(contents())
    assert run(f"reconstruct one.h5 {QUICK} -o out/b.nii --force") == 0 and set(contents()) == before


def test_a_list_of_moves_that_came_with_a_folder_is_not_obeyed(there):
    stage = Path("out", f".petrecon-{scratch._MACHINE}0123456789")
    stage.mkdir()
    Path(f"{stage}.lock").touch()
    Path("out/mine.txt").touch()
    Path(f"{stage}.json").write_text('{"inode": 1, "folder": ".", "new": [], "stale": ["mine.txt"]}')
    finish_interrupted(Path("out"))
    assert os.listdir("out") == ["mine.txt"]


def test_a_live_runs_folder_is_left_alone(tmp_path):
    folder = scratch.HiddenFolder(tmp_path)
    finish_interrupted(tmp_path)
    assert folder.path.is_dir()
    del folder
    assert not os.listdir(tmp_path)


def test_batch_and_a_repeat_go_by_content(there, capsys):
    assert run("batch one.h5 --method fbp -o out") == 0
    os.utime("one.h5", (0, 0))
    Path("moved").mkdir()
    shutil.copy("one.h5", "moved")
    assert run("batch moved/one.h5 --method fbp -o out") == 0 and "1 of 1 are done" in capsys.readouterr().out
    os.chdir("moved")
    assert run("reconstruct --config ../image.json -o again.nii") == 0
    assert np.array_equal(petrecon.load("again.nii").values, petrecon.load("../image.nii").values)
    os.chdir("..")
    before = contents()
    shutil.copy("scan.h5", "one.h5")
    assert run("batch one.h5 --method fbp -o out") == 1 and "other content" in capsys.readouterr().out
    assert contents() == before
    shutil.copy("t/mr.nii.gz", "mr.nii.gz")
    assert run(f"reconstruct one.h5 {QUICK} --like mr.nii.gz -o first.nii") == 0
    shutil.copy("t/labels.nii.gz", "mr.nii.gz")
    assert run("reconstruct --config first.json -o again.nii") == 2 and "has changed since" in capsys.readouterr().err
    assert run("reconstruct one.h5 --config first.json -o again.nii") == 0


def test_a_study_redoes_a_table_that_changed_under_the_same_size_and_time(there):
    line, table = "study set --model suvr --reference white -o out/r", Path("set/sub-01/pet/sub-01_tacs.tsv")
    assert run(line) == 0
    before, state = Path("out/r/parameters.tsv").read_text(), table.stat()
    table.write_text(table.read_text().replace("grey", "GREY"))
    os.utime(table, ns=(state.st_atime_ns, state.st_mtime_ns))
    assert run(line) == 0 and Path("out/r/parameters.tsv").read_text() == before.replace("grey", "GREY")


def test_another_images_draws_are_not_used(there, capsys):
    for name, seed in (("a", 0), ("b", 1)):
        assert run(f"reconstruct scan.h5 {QUICK} --bootstrap 2 --seed {seed} -o {name}.nii") == 0
    shutil.copytree("b_bootstrap", "a_bootstrap", dirs_exist_ok=True)
    assert run("fit a.nii --model suv --dose 1 --weight 1 -o out/f") == 0
    assert "another image's" in capsys.readouterr().err and not Path("out/f/SUV_low.nii.gz").exists()


def test_a_scan_is_drawn_again_without_the_files_that_it_was_made_from(there):
    Path("own.toml").write_text('extends = "brain-raclopride"\nframes = "2x600"\n')
    for seed in (0, 1):
        assert run(f"simulate own.toml --scanner ring.toml --voxel-size 10 --seed {seed} -o s{seed}.h5") == 0
    os.remove("own.toml"), os.remove("ring.toml")
    assert run("batch s0.h5 --draws 1 --method fbp -o out") == 0
    assert np.array_equal(petrecon.load("out/s0_draw-1.h5").counts[1], petrecon.load("s1.h5").counts[1])
