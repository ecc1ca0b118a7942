"""Estimated scatter against photon transport: regional means after OSEM 5 x 12, beside the unscattered events'.

python benchmarks/scatter.py CACHE_DIR [BODY ...]

Each body is corrected as it is, and again with a flat tenth of prompt gammas. It needs ../shared/reference/transport.
The photons take 2 to 8 minutes per body, and are kept in CACHE_DIR.
"""

import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

import petrecon
from petrecon.corrections.attenuation import efficiency_of
from petrecon.reconstruction import estimate_scatter

sys.path.insert(0, str(Path(__file__).parents[2] / "shared/reference/transport"))
import transport

# Centre and half sizes in mm (x, y, z), activity and density.
LARGE = {
    "soft tissue": ((0, 0, 0), (185, 150, 1e4), 1, 1),
    "right arm": ((-212, 25, 0), (38, 48, 1e4), 0.8, 1),
    "left arm": ((212, 25, 0), (38, 48, 1e4), 0.8, 1),
    "liver": ((-75, -10, -40), (85, 85, 80), 2.8, 1.05),
    "kidney": ((75, 55, 20), (28, 30, 50), 6, 1),
    "aorta": ((10, 35, 0), (16, 16, 1e4), 2, 1),
    "spine": ((0, 85, 0), (22, 22, 1e4), 1.5, 1.4),
    "cold": ((55, -55, 10), (28, 28, 28), 0, 1),
}
# This one fills the field, so that few lines pass beside it.
OBESE = {
    "soft tissue": ((0, 0, 0), (240, 200, 1e4), 1, 1),
    "bladder": ((0, -60, 60), (40, 35, 35), 25, 1),
    "muscle": ((-110, 40, -10), (55, 60, 200), 2, 1.05),
    "bone": ((100, 30, 0), (30, 30, 1e4), 1.5, 1.5),
    "cold": ((30, 90, -20), (35, 35, 35), 0, 1),
}
# The method was developed on the bodies above. This one lies off the axis, and its bladder is mostly out of view.
PELVIS = {
    "soft tissue": ((20, 35, 0), (195, 135, 1e4), 1, 1),
    "right hip": ((-85, 45, 0), (35, 40, 90), 1.8, 1.5),
    "left hip": ((125, 45, 0), (35, 40, 90), 1.8, 1.5),
    "bowel": ((15, -20, -30), (60, 40, 45), 3, 0.9),
    "cold": ((25, 90, 10), (32, 32, 32), 0, 1),
    "bladder": ((20, 0, 90), (40, 35, 30), 15, 1),
}
HEAD = {
    "scalp and skull": ((0, 0, 0), (85, 105, 130), 1, 1.3),
    "cortex": ((0, 0, 0), (70, 90, 80), 4, 1.04),
    "white matter": ((0, 0, 0), (45, 65, 55), 1.5, 1.04),
    "cold": ((0, 0, 0), (20, 28, 22), 0, 1),
}
BODIES = {
    "thorax": (transport.THORAX, 1e9),
    "large": (LARGE, 4e8),
    "obese": (OBESE, 6e8),
    "pelvis": (PELVIS, 6e8),
    "head": (HEAD, 2e8),
}


def scans_of(cache, name):
    paths, (shapes, decays) = [cache / f"{name}-{kind}.h5" for kind in ("prompts", "unscattered")], BODIES[name]
    if not all(path.exists() for path in paths):
        for scan, path in zip(transport.scans(*transport.painted(shapes)[1:], decays), paths):
            petrecon.save(scan, path, force=True)
    return map(petrecon.load, paths)


def means(scan, shapes, **options):
    """Without each region's rim, and the two planes at each end."""
    image = petrecon.reconstruct(scan, method="osem", iterations=5, subsets=12, motion="none", **options).values[0]
    image = image * scan.frame_scales[0]
    labels = transport.in_image(transport.painted(shapes)[0])
    return np.array([image[ndimage.binary_erosion(labels == k + 1, iterations=2)].mean() for k in range(len(shapes))])


def with_prompt_gammas(scan):
    efficiency = efficiency_of(scan)
    means = efficiency / efficiency.sum() / scan.layout.n_tof_bins * scan.counts.totals[0] / 9
    counts = np.asarray(scan.counts) + np.random.default_rng(0).poisson(np.broadcast_to(means, scan.counts.shape))
    return replace(scan, counts=counts, nuclide=petrecon.data.nuclide("Rb82"))


def time_added(scan):
    """To that of the default."""
    started = time.process_time()
    corrected = estimate_scatter(scan, motion="none")
    estimated = time.process_time()
    petrecon.reconstruct(corrected)
    return (estimated - started) / (time.process_time() - estimated)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    (cache := Path(sys.argv[1])).mkdir(parents=True, exist_ok=True)
    for name in sys.argv[2:] or BODIES:
        (prompts, unscattered), shapes = scans_of(cache, name), BODIES[name][0]
        wanted = means(unscattered, shapes, scatter=False)
        for kind, scan in (("scatter", prompts), ("gammas too", with_prompt_gammas(prompts)), ("neither", unscattered)):
            errors = (means(scan, shapes) - wanted) / np.where([row[2] for row in shapes.values()], wanted, wanted[0])
            print(
                f"{name}, {kind}:",
                "; ".join(f"{region} {error:+.1%}" for region, error in zip(shapes, errors)),
                flush=True,
            )
    print(f"scatter adds {time_added(prompts):.0%} to the default's time")
