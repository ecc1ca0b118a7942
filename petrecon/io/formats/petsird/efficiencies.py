"""PETSIRD's efficiencies of pairs of modules, which also say whether a pair is in coincidence."""

import numpy as np

from petrecon.geometry import SinogramLayout, crystals
from petrecon.geometry.crystal_table import ModulePairs


def summed_efficiencies(
    layout: SinogramLayout, efficiencies: np.ndarray, elements: np.ndarray, pairs: ModulePairs
) -> np.ndarray:
    """(plane, view, bin): the sum over each bin's crystal pairs of their two efficiencies times their modules'.

    `efficiencies` and `elements`, the number of a detecting element at each place, are (ring, crystal).
    """
    (first, second), planes = crystals.detector_pairs(layout), crystals.plane_of_ring_pair(layout)
    sums = np.zeros((layout.n_planes, layout.n_views, layout.n_bins), np.float32)
    starts = np.searchsorted(crystals.view_of_crystal_view(layout), np.arange(layout.n_views))
    for a, b in np.argwhere(planes >= 0):
        own = efficiencies[a][first] * efficiencies[b][second] * pairs.between(elements[a][first], elements[b][second])
        sums[planes[a, b]] += np.add.reduceat(own, starts, axis=0)
    return sums
