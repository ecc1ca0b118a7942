"""A sinogram of one layout in another that has more mashing, more span or a smaller ring difference."""

import numpy as np

from petrecon.geometry.crystals import plane_of_ring_pair
from petrecon.geometry.layout import SinogramLayout


def can_reduce(source: SinogramLayout, target: SinogramLayout) -> bool:
    """Whether every bin of the target is made of the source's: no plane of the source is split between two."""
    if (source.scanner.n_rings, source.n_bins) != (
        target.scanner.n_rings,
        target.n_bins,
    ) or source.n_views % target.n_views:
        return False
    old, new = (plane_of_ring_pair(each)[plane_of_ring_pair(target) >= 0] for each in (source, target))
    return bool(old.min() >= 0 and len(np.unique(old)) == np.unique([old, new], axis=1).shape[1])


def reduced(sinogram: np.ndarray, source: SinogramLayout, target: SinogramLayout, *, adds: bool) -> np.ndarray:
    """(plane, view, bin) in the target layout: the sums, as of efficiencies, if it `adds`; and else the means.

    A plane that the target's ring difference cuts gives the share of its ring pairs that are kept.
    """
    old, new = plane_of_ring_pair(source), plane_of_ring_pair(target)
    pairs = np.zeros((target.n_planes, source.n_planes))
    np.add.at(pairs, (new[new >= 0], old[new >= 0]), 1)
    mashed = sinogram.reshape(source.n_planes, target.n_views, -1, source.n_bins).sum(axis=2)
    weights = pairs / (
        np.bincount(old[old >= 0]) if adds else pairs.sum(axis=1, keepdims=True) * source.n_views / target.n_views
    )
    return np.array([np.tensordot(row[row > 0], mashed[row > 0], 1) for row in weights], np.float32)
