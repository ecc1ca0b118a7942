"""What each stage and gate of the default method earns: the default without it, divided by the default.

python benchmarks/ablation.py [SWITCH ...]    (under a minute per switch, on two cores)

It uses the scenes that the method was tuned on. A stage must gain 2 % in some score to stay.
"""

import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache

import numpy as np
import readings
from scenes import STATIC, scanner, scene
from scipy import ndimage
from studies import drawn, study

import petrecon
from petrecon.reconstruction import Choices
from petrecon.reconstruction.parameters import DEFAULTS
from petrecon.simulation.scores import frame_mse, region_curves, summary_mse


def _with(**changes):
    return {"parameters": replace(DEFAULTS, **changes)}


SWITCHES = {
    "refit": _with(refit_gain=0.0),
    "strength search": {"choices": Choices(strength_factor=1.0)},
    "wavelets": _with(wavelet=0.0),
    "Bregman term": _with(bregman_fraction=0.0),
    "local rotation": _with(rotation_gradient=1e3),
    "middle adaptation": _with(adapt_at=(20, 44)),
    "weights by activity": _with(activity_power=0.0),
    "start of the multiplier": _with(active_ratio=0.0),
    "weights of faint scans": _with(faint_power=0.0),
    "rim left out": _with(rim_cells=0.0),
    "lines that score": _with(scored_line=0.0),
    "power on the strength": _with(strength_power=1.0),
    "parts of the views": _with(part_snr=0.0),
    "pools": _with(frames_without_pools=1000),
    "shape of sparse frames": _with(sparse_counts=0.0),
    "no edges in the air": _with(empty_level=-1.0),
    "search for motion": {"motion": "none"},
}
# A switch that only acts on some scans gets those alone.
OWN_SCENES = {"parts of the views": [("head-3d", 0, "")], "pools": [("head-160", 0, "")]}
OWN_SCENES |= {name: [("brain-fdg", 0, "sparse")] for name in ("shape of sparse frames", "no edges in the air")}
SCENES = [(name, 0, "") for name in ("head-fdg", "head-3", "torso", "pelvis", "mouse", "bolus", "static-torso")]
SCENES += [("head-raclopride", 2, ""), ("static-head", 2, ""), ("head-fdg", 2, "no PSF"), ("torso", 2, "no randoms")]
LESIONS = [("liver", 1), ("muscle", 0.3)]


@cache
def _scan(name, seed, variant):
    if variant == "no randoms":
        return petrecon.simulate(
            name, scanner(420, 14, rings=4), randoms_fraction=0, frames=STATIC, counts=3e6, seed=seed
        )
    if variant == "sparse":  # its first frame has a few dozen counts
        return petrecon.simulate(name, "hrplus-2d", counts=1e5, randoms_fraction=0.2, voxel_size_mm=2.25, seed=seed)
    scan = scene(name, seed)
    return replace(scan, psf_fwhm_mm=0.0) if variant == "no PSF" else scan


def _of_scene(case, options):
    """The MSE; the mean size of the error in the image's regional curves; the air's peak over the truth's; seconds."""
    scan = _scan(*case)
    truth, started = scan.truth, time.process_time()
    image = petrecon.reconstruct(replace(scan, truth=None), threads=1, **options)
    seconds, (found, true) = (
        time.process_time() - started,
        (region_curves(each, truth) for each in (image, truth.image)),
    )
    weights = scan.frames.duration_s
    bias = np.mean(
        [np.abs(found[name] - true[name]) @ weights / (true[name] @ weights) for name in true if true[name].any()]
    )
    air = ~ndimage.binary_dilation(truth.labels.values > 0, iterations=5)
    spikes = image.values[:, air].max(axis=1, initial=0) / truth.image.values.max(axis=(1, 2, 3)).clip(1e-9)
    return summary_mse(frame_mse(image, truth), truth), bias, max(spikes.max(), 0.01), seconds


def _lesions_kept(options):
    """The mean share of their contrast in Ki."""
    kept = []
    for name, level in LESIONS:
        own = study(name, 0)
        image = petrecon.reconstruct(drawn(own, level, 0), threads=1, **options)
        kept.append(readings.contrasts(own, [readings.ki_map(own, image)]).mean())
    return np.mean(kept)


def scores(name, cases):
    warnings.simplefilter("ignore")
    options = SWITCHES.get(name, {})
    petrecon.reconstruct(petrecon.simulate("cylinder", "prt-1-2d", voxel_size_mm=8), threads=1)  # loads the kernels
    return np.array([_of_scene(each, options) for each in cases]), _lesions_kept(options) if cases == SCENES else np.nan


if __name__ == "__main__":
    names = sys.argv[1:] or list(SWITCHES)
    print("| Without | MSE | MSE, worst scene | Regional bias | Spikes in the air | Lesions' Ki contrast | Time |")
    with ProcessPoolExecutor(2) as pool:
        groups = {name: OWN_SCENES.get(name, SCENES) for name in names}
        usual = {
            tuple(cases): pool.submit(scores, None, cases) for cases in {tuple(v): v for v in groups.values()}.values()
        }
        for name, job in [(name, pool.submit(scores, name, cases)) for name, cases in groups.items()]:
            (own, own_kept), (default, kept) = job.result(), usual[tuple(groups[name])].result()
            (mse, bias, air, seconds), worst = np.exp(np.log(own / default).mean(axis=0)), (own / default)[:, 0].max()
            figures = " | ".join(
                f"{each:.2f}".replace("nan", "") for each in (mse, worst, bias, air, own_kept / kept, seconds)
            )
            print(f"| {name} | {figures} |", flush=True)
