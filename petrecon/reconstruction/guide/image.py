"""The guide: the solver's iterate, with its leading components corrected by the network."""

import numpy as np

from petrecon.reconstruction.guide.network import correction, shipped_layers
from petrecon.reconstruction.guide.peaks import lost_peaks
from petrecon.reconstruction.guide.pixels import GuidePixels, leading_pair, pair_units
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.pilot.whitening import Whitening

_LEAST_THIRD = 2.0  # the RMS, in σ, above which a third component is worth correcting


def learned_guide(data: PoissonData, whitening: Whitening, components: np.ndarray, strength: float) -> np.ndarray:
    """(component, z, y, x), from the whitened `components` that the default prior has found at this `strength`.

    The network takes a pair: the first component with the second, and then with the third if that is well above its
    noise. With a receptor ligand, one of those two shows the vessels and the other the binding.

    Only the correction passes through the network's pixels, so edges that are finer than those stay as sharp.
    """
    pixels = GuidePixels(data.grid, whitening, data.sensitivity.mean(axis=0))
    layers, wanted = shipped_layers(2 + (data.grid.shape[0] > 1)), pixels.near_object()

    def change(pair: np.ndarray) -> np.ndarray:
        units = pair_units(pair, whitening)
        facts = pixels.facts(units[0].item(), strength)
        return units * pixels.on_grid(correction(layers, pixels.from_grid(pair / units), facts, wanted)) * data.support

    guide = components.copy()
    guide[:2] += change(leading_pair(components))[: len(guide)]
    if len(guide) > 2 and np.square(components[2][whitening.inside]).mean() > _LEAST_THIRD**2:
        guide[2] += change(components[[0, 2]])[1]
    guide[0] += lost_peaks(components[0], guide[0], whitening.cell_mm, data.grid.voxel_size_mm) * whitening.inside
    np.maximum(guide[0], 0, out=guide[0])
    return guide
