"""This checkout beside a release: start-up times, and how far the images differ.

python benchmarks/release.py [--commit 4bf29cd] [--work DIR] [startup] [images]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from measuring import ROOT, checked_out, run_from

import petrecon

MMR = ROOT.parent / "shared/reference/public/stir/mmr_listmode/PET_ACQ_small.l.hdr.STIR"
SIMULATIONS = {
    "2d": ("brain-fdg", "--scanner", "hrplus-2d"),
    "3d": ("brain-fdg", "--scanner", "prt-1", "--voxel-size", 4, "--counts", 3e6, "--frames", "2x60,2x180,3x600"),
}


def simulated(release, work, name):
    if not (work / f"{name}.h5").exists():
        run_from(release, work, "simulate", *SIMULATIONS[name], "--truth", name, "-o", f"{name}.h5")
    return f"{name}.h5"


def startup(release, work):
    """Whole commands, in new processes, with their kernels compiled already."""
    scan = simulated(release, work, "2d")
    run_from(release, work, "tacs", "2d/activity.nii.gz", "--labels", scan, "-o", "tacs.tsv", "--force")
    fit = ("fit", "tacs.tsv", "--input", "2d/blood.tsv", "-o", "fit", "--force", "--model")
    print("| Command | Release, s | Now, s | Ratio |\n|---|---|---|---|")
    for name, command in {"info": ("info", scan), "fit 2tcm": (*fit, "2tcm"), "fit patlak": (*fit, "patlak")}.items():
        then, now = np.min([[run_from(code, work, *command) for code in (release, ROOT)] for _ in range(5)], axis=0)
        print(f"| `{name}` | {then:.2f} | {now:.2f} | {now / then:.2f} |", flush=True)


def images(release, work):
    jobs = {name: (simulated(release, work, name),) for name in SIMULATIONS}
    jobs |= {"mmr": (MMR, "--voxel-size", 6, "--fov", 360)} if MMR.exists() else {}
    print("| Scan | Largest difference, over the image's maximum |\n|---|---|")
    for name, arguments in jobs.items():
        if not (work / f"{name}-then.nii").exists():
            run_from(release, work, "reconstruct", *arguments, "-o", f"{name}-then.nii")
        run_from(ROOT, work, "reconstruct", *arguments, "-o", f"{name}-now.nii", "--force")
        then, now = (petrecon.load(work / f"{name}-{when}.nii").values for when in ("then", "now"))
        print(f"| {name} | {np.abs(now - then).max() / then.max():.2g} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["startup", "images"])
    parser.add_argument("--commit", default="4bf29cd")
    parser.add_argument("--work", type=Path, default=Path(tempfile.gettempdir(), "petrecon-release"))
    options = parser.parse_args()
    for part in options.parts:
        {"startup": startup, "images": images}[part](checked_out(options.commit, options.work), options.work)
