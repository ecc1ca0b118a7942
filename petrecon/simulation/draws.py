"""Further noise draws of a simulated scan, from what the scan itself holds."""

from dataclasses import replace

import numpy as np

from petrecon.corrections.attenuation import efficiency_of
from petrecon.data import Counts, Scan
from petrecon.data.sinograms import SparseSinogram
from petrecon.errors import InputError
from petrecon.geometry import Frames, ScannerModel
from petrecon.simulation.phantom import load_phantom
from petrecon.simulation.simulator import simulate
from petrecon.simulation.stored_phantom import phantom_from_arrays


def redraw(scan: Scan, seed: int) -> Scan:
    """The scan that the same simulation gives with another seed."""
    recipe, truth = dict(scan.metadata.get("Simulation", {}).get("arguments") or {}), scan.truth
    if not (recipe and truth):
        raise InputError("the scan does not record how it was simulated; simulate each draw, and list them all")
    name, extras, labels = (recipe.pop(key, None) for key in ("phantom", "extras", "labels"))
    phantom = (
        phantom_from_arrays(truth.phantom) if truth.phantom else load_phantom(name, extras=extras or (), labels=labels)
    )
    is_random = isinstance(recipe.get("motion"), str)
    recipe |= {"scanner": ScannerModel(scan.layout, scan.grid), "voxel_size_mm": None, "fov_mm": None, "seed": seed}
    recipe |= {} if is_random else {"motion": truth.motion}
    recipe |= {"frames": Frames(*recipe["frames"])} if isinstance(recipe["frames"], list) else {}
    drawn = simulate(replace(phantom, fov_mm=None), **recipe)
    assert drawn.truth
    then, now = truth.image.values, drawn.truth.image.values
    if then.shape != now.shape or not np.allclose(then, now, rtol=1e-3, atol=1e-4 * then.max()):
        raise InputError("was made from another phantom, or other frames, than its record gives; simulate it again")
    return drawn


def draw_delayeds(scan: Scan, seed: int = 0) -> Counts:
    """The delayed coincidences that the scanner would have measured beside a simulated scan."""
    layout, rng = scan.layout.without_tof(), np.random.default_rng([seed, 2**20])
    pattern = np.asarray(efficiency_of(scan))
    means = (pattern * (total / pattern.sum(dtype=float)) for total in scan.metadata["Simulation"]["randoms"])
    frames = [SparseSinogram.from_dense(rng.poisson(mean)) for mean in means]
    return Counts((scan.n_frames, *layout.shape), frames.__getitem__)
