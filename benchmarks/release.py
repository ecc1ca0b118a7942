"""This checkout beside a release, on equal threads: start-up, compilation, and the default command's time and memory.

python benchmarks/release.py [--commit 4bf29cd] [--work DIR] [startup] [compilation] [2d] [3d]    (about 20 minutes)
"""

import argparse
import os
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from heads import SCANNER, head
from measuring import ROOT, as_version_1, checked_out, run_from, run_measured

import petrecon
from petrecon.simulation import load_phantom
from petrecon.simulation.scores import frame_mse, summary_mse

SCHEDULES = {16: "4x30,3x60,2x150,4x300,3x600", 128: "36x5,30x10,32x30,30x72"}


def simulated(release, work):
    if not (work / "2d.h5").exists():
        run_from(release, work, "simulate", "brain-fdg", "--scanner", "hrplus-2d", "--truth", "2d", "-o", "2d.h5")
    return "2d.h5"


def startup(release, work):
    """Whole commands, in new processes, with their kernels compiled already."""
    scan = simulated(release, work)
    run_from(release, work, "tacs", "2d/activity.nii.gz", "--labels", scan, "-o", "tacs.tsv", "--force")
    fit = ("fit", "tacs.tsv", "--input", "2d/blood.tsv", "-o", "fit", "--force", "--model")
    print("| Command | Release, s | Now, s | Ratio |\n|---|---|---|---|")
    for name, command in {"info": ("info", scan), "fit 2tcm": (*fit, "2tcm"), "fit patlak": (*fit, "patlak")}.items():
        then, now = np.min([[run_from(code, work, *command) for code in (release, ROOT)] for _ in range(5)], axis=0)
        print(f"| `{name}` | {then:.2f} | {now:.2f} | {now / then:.2f} |", flush=True)


def compilation(release, work):
    """The first `simulate` and `reconstruct`, less the second."""
    for name, code in (("release", release), ("now", ROOT)):
        with tempfile.TemporaryDirectory() as empty, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=empty):
            commands = [("simulate", "brain-fdg", "--scanner", "prt-1-2d", "--voxel-size", 4, "-o", "first.h5")]
            commands += [("reconstruct", "first.h5", "-o", "first.nii")]
            first, second = (sum(run_from(code, work, *each, "--force") for each in commands) for _ in range(2))
        print(f"compilation, {name}: {first - second:.0f} s", flush=True)


def frames(release, work, *, is_3d):
    """A still FDG head, with the same counts in 16 and in 128 frames."""
    run_from(ROOT, work, "reconstruct", simulated(release, work), "-o", "warm.nii", "--force")
    run_from(release, work, "reconstruct", "2d.h5", "-o", "warm.nii", "--force")
    for n, schedule in SCHEDULES.items():
        if not (path := work / f"head-{2 + is_3d}d-{n}.h5").exists():
            counts = (8e6 if is_3d else 1e6) * petrecon.Frames.parse(schedule).duration_s[-1] / 600
            options = {"frames": schedule, "counts": counts, "randoms_fraction": 0.2, "tof": False}
            phantom = load_phantom("head-fdg", labels=head(9))
            petrecon.save(petrecon.simulate(phantom, SCANNER if is_3d else "hrplus-2d", **options), path)
        truth, images = petrecon.load(as_version_1(path)).truth, {release: work / "then.nii", ROOT: work / "now.nii"}
        # The two take turns, so that other load on the host falls on both alike.
        runs = [
            [run_measured("reconstruct", path, "-o", image, "--force", code=code) for code, image in images.items()]
            for _ in range(3 if n == 16 else 1)
        ]
        (then_s, then_gb), (now_s, now_gb) = np.min(runs, axis=0) / [1, 1e9]
        then_mse, now_mse = (summary_mse(frame_mse(petrecon.load(each), truth), truth) for each in images.values())
        print(
            f"| {2 + is_3d}D, {n} frames | {then_s:.1f} | {now_s:.1f} | {then_s / now_s:.1f} | {then_gb:.3f} | "
            f"{now_gb:.3f} | {now_mse / then_mse:.2f} |",
            flush=True,
        )


PARTS = {"startup": startup, "compilation": compilation} | {f"{2 + d}d": partial(frames, is_3d=bool(d)) for d in (0, 1)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--commit", default="4bf29cd")
    parser.add_argument("--work", type=Path, default=Path(tempfile.gettempdir(), "petrecon-release"))
    options = parser.parse_args()
    options.work = options.work.absolute()
    for part in options.parts:
        PARTS[part](checked_out(options.commit, options.work), options.work)
