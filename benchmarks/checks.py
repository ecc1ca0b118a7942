"""The checks of the model against the counts must be silent on sound scans. This prints each warning that they raise.

python benchmarks/checks.py    (about 3 minutes on two cores)
"""

import sys
import warnings
from dataclasses import replace
from itertools import product

from heads import SCANNER, head
from measuring import ROOT

import petrecon
from petrecon.simulation import load_phantom

sys.path[:0] = [str(ROOT / "tests"), str(ROOT / "tests/reconstruction")]
from test_checks import UNUSUAL  # noqa: E402

STIR = ROOT.parent / "shared/reference/stir"
PHANTOMS = ("brain-fdg", "brain-fdg-smooth", "brain-raclopride", "torso", "cylinder", "nema-iq", "derenzo")
CORRECTIONS = {"norm": "*_norm.hs", "attenuation": "*_attn_factors.hs", "background": "*_background.hs"}


def scans():
    for phantom, scanner, counts in product(PHANTOMS, ("prt-1-2d", "hrplus-2d"), (3e4, 3e5, 3e6)):
        yield (phantom, scanner, counts), petrecon.simulate(phantom, scanner, counts=counts)
    for phantom in ("brain-fdg", "torso"):
        options = {"frames": "60,600,1200", "voxel_size_mm": 5, "randoms_fraction": 0.3, "crystal_variation": 0.1}
        yield (phantom, "hrplus"), petrecon.simulate(phantom, "hrplus", counts=1e7, scatter=True, **options)
    for tof in (False, True):
        phantom = load_phantom("head-fdg", labels=head(9))
        yield ("head", tof), petrecon.simulate(phantom, SCANNER, counts=8e6, tof=tof, frames="60,600,1200")
    for name, scanner, counts in product(UNUSUAL, ("prt-1-2d", "hrplus-2d"), (3e4, 3e6)):
        phantom = replace(load_phantom("cylinder"), regions=tuple(UNUSUAL[name]), fov_mm=340)
        yield (name, scanner, counts), petrecon.simulate(phantom, scanner, frames="300", counts=counts)
    for path in sorted(STIR.glob("*/*prompts*.hs")):
        own = {name: next(path.parent.glob(pattern), None) for name, pattern in CORRECTIONS.items()}
        yield path.name, petrecon.import_scan(path, **own)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    n_scans = n_warned = 0
    for name, scan in scans():
        said = petrecon.reconstruct(scan, "osem").metadata["petrecon"]["warnings"]
        n_scans, n_warned = n_scans + 1, n_warned + bool(said)
        for message in said:
            print(name, message, flush=True)
    print(f"{n_warned} of {n_scans} scans got a warning")
