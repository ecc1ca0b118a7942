"""Scans of real people's heads, from the reference data, with and without the motion that was measured on others."""

import json

import numpy as np
from measuring import ROOT

import petrecon
from petrecon.data import Motion
from petrecon.geometry.poses import PARAMETER_NAMES
from petrecon.simulation import load_phantom

PUBLIC = ROOT.parent / "shared/reference/public"
SCANNER = ROOT / "benchmarks/head_scanner.toml"
TRACES = sorted(PUBLIC.glob("kinetics/ds004869/derivatives/petprep/*/*/pet/*confounds_timeseries.tsv"))


def head(number):
    return PUBLIC / f"heads/training_seg_{number:02}.nii.gz"


def measured_motion(trace, frames):
    """One of the twelve two-hour traces, squeezed into a scan's duration, with one pose per frame."""
    table = np.genfromtxt(TRACES[trace], names=True, delimiter="\t")
    sidecar = next(TRACES[trace].parent.glob("*_pet.json"))
    start_s = json.loads(sidecar.read_text())["FrameTimesStart"]
    rows = np.searchsorted(start_s, frames.mid_s / frames.end_s[-1] * 7200) - 1
    # The images that would settle the tables' axes are not among the data. A head that lay in RAS order is assumed.
    signs = dict(zip(PARAMETER_NAMES, (1, -1, -1, 1, -1, -1)))
    return Motion(np.column_stack([sign * table[name][rows] for name, sign in signs.items()]), None, "head", True)


def head_scan(work, tracer, number, *, tof, trace=None, name="", **options):
    """Simulated once, and kept in the folder `work`."""
    path = work / f"{tracer}-{number}{'-tof' * tof}{'' if trace is None else f'-trace{trace}'}{name}.h5"
    if not path.exists():
        phantom = load_phantom(f"head-{tracer}", labels=head(number))
        if trace is not None:
            options["motion"] = measured_motion(trace, phantom.frames)
        options.setdefault("counts", 8e6 if tracer == "fdg" else 6e5)
        petrecon.save(petrecon.simulate(phantom, SCANNER, tof=tof, randoms_fraction=0.2, seed=number, **options), path)
    return path
