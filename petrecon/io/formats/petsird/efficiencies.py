"""PETSIRD's efficiencies of pairs of modules, which also say whether a pair is in coincidence."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from petrecon.geometry import SinogramLayout, crystals


@dataclass(frozen=True)
class ModulePairs:
    """`groups`, (module, module), indexes `values`, (group, element, element), for the later module's element first.

    The last group is of zeros, for modules that are not in coincidence. One element stands for all if they are alike.
    """

    groups: np.ndarray
    values: np.ndarray
    n_elements: int

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """For pairs of detecting elements, numbered through the whole scanner."""
        (later, a), (earlier, b) = (
            np.divmod(pick(first, second), self.n_elements) for pick in (np.maximum, np.minimum)
        )
        return self.values[self.groups[later, earlier], a % self.values.shape[1], b % self.values.shape[1]]


def module_pairs(information: Any) -> ModulePairs | None:
    """Averaged over the energy bins. None if the file states none."""
    stated, modules = information.detection_efficiencies, information.scanner_geometry.replicated_modules[0]
    rows = stated.module_pair_sgidlut[0][0] if stated.module_pair_sgidlut else []
    if not len(rows):
        return None
    n_modules, n = len(modules.transforms), len(modules.object.detecting_elements.transforms)
    groups = np.full((n_modules, n_modules), -1)
    for module, row in enumerate(rows):
        groups[module, : len(row)] = row
    vector = stated.module_pair_efficiencies_vectors[0][0] if stated.module_pair_efficiencies_vectors else []
    tables = [np.asarray(each.values, np.float32) for each in sorted(vector, key=lambda each: each.sgid)]
    values = [each.reshape(n, len(each) // n, n, -1).mean(axis=(1, 3)) for each in tables]
    values = values or [np.ones((1, 1), np.float32)] * (int(groups.max()) + 1)
    return ModulePairs(np.maximum(groups, -1), np.array([*values, 0 * values[0]]), n)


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
