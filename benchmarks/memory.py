"""The estimate of memory, which each result's sidecar records, over the measured peak. Linux only.

python benchmarks/memory.py WORK_DIR    (about 5 minutes on two cores)

large.py gives the same for large scanners. The peak comes by iteration 21, after the prior has first adapted.
"""

import json
import os
import sys
import tempfile
from pathlib import Path
from unittest import mock

from heads import SCANNER, head, head_scan
from measuring import run_measured

import petrecon
from petrecon.simulation import load_phantom

SHORT = ("--iterations", 21)
FINE_FRAMES = "36x5,30x10,32x30,30x72"


def simulated(path, phantom, scanner, **options):
    if not path.exists():
        petrecon.save(petrecon.simulate(phantom, scanner, randoms_fraction=0.2, **options), path)
    return path


def compare(name, path, *options):
    peak = run_measured("reconstruct", path, *options, "-o", path.with_suffix(".nii"), "--force")[1] / 1e9
    estimate = json.loads(path.with_suffix(".json").read_text())["petrecon"]["memory_estimate_gb"]
    print(f"| {name} | {peak:.2f} | {estimate / peak:.2f} |", flush=True)


def main(work):
    flat, fdg = simulated(work / "2d.h5", "brain-fdg", "hrplus-2d"), load_phantom("head-fdg", labels=head(9))
    still, fine = head_scan(work, "fdg", 9, tof=False), {"frames": FINE_FRAMES, "counts": 1e6, "tof": False}
    print("| Job | Peak, GB | Estimate / peak |")
    with tempfile.TemporaryDirectory() as empty, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=empty):
        compare("2D, first run", flat, *SHORT)
    compare("2D", flat, *SHORT)
    compare("2D, 128 frames", simulated(work / "2d-fine.h5", fdg, "hrplus-2d", **fine), *SHORT)
    compare("3D head", still, *SHORT)
    compare("3D head, streamed", still, *SHORT, "--memory", "560MB")
    compare("2D, learned guide", work / "2d-fine.h5", "--anatomy", "learned")
    compare("3D head, learned guide", still, "--anatomy", "learned")
    compare("3D head, OSEM", still, "--method", "osem")
    compare("3D head, 2 mm", still, *SHORT, "--voxel-size", 2)
    compare("3D head, 128 frames", simulated(work / "fine.h5", fdg, SCANNER, **fine), *SHORT)
    compare("3D head, moving, TOF", head_scan(work, "raclopride", 10, tof=True, trace=0), *SHORT)
    compare("HR+", simulated(work / "hrplus.h5", "brain-fdg", "hrplus", counts=1e7), *SHORT)


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
    main(Path(sys.argv[1]).absolute())
