"""Which neighbours in time share one pose."""

import numpy as np


def held_within(parameters: np.ndarray, metric: np.ndarray, tolerance_mm: float) -> np.ndarray:
    """A group number per row of known poses (row, 6). A new group starts where one has moved so far from its first."""
    groups, first = np.zeros(len(parameters), int), parameters[0]
    for row in range(1, len(parameters)):
        change = parameters[row] - first
        has_moved = change @ metric @ change > tolerance_mm**2
        groups[row], first = groups[row - 1] + has_moved, parameters[row] if has_moved else first
    return groups


def shared_poses(parameters: np.ndarray, precisions: np.ndarray, penalty: float) -> tuple[np.ndarray, ...]:
    """Cut a series of estimates p (row, 6) into runs that each have one pose, by optimal partitioning.

    The runs minimise Σ (p - m)ᵀ P (p - m) + penalty x their number, where m is a run's mean, weighted by the precisions
    P (row, 6, 6) (Jackson et al. 2005). Returns each row's run, and each run's m and its covariance.
    """
    n, weighted = len(parameters), np.einsum("nij,nj->ni", precisions, parameters)
    information, score, energy = (
        np.concatenate([0 * each[:1], np.cumsum(each, axis=0)])
        for each in (precisions, weighted, np.einsum("ni,ni->n", weighted, parameters))
    )
    least, starts = np.zeros(n + 1), np.zeros(n + 1, int)
    for stop in range(1, n + 1):
        sums = score[stop] - score[:stop]
        means = np.linalg.solve(information[stop] - information[:stop], sums[..., None])[..., 0]
        costs = least[:stop] + energy[stop] - energy[:stop] - np.einsum("ni,ni->n", sums, means) + penalty
        starts[stop], least[stop] = costs.argmin(), costs.min()
    edges = [n]
    while edges[0]:
        edges.insert(0, int(starts[edges[0]]))
    covariances = np.linalg.inv(np.diff(information[edges], axis=0))
    means = np.einsum("nij,nj->ni", covariances, np.diff(score[edges], axis=0))
    return np.repeat(np.arange(len(means)), np.diff(edges)), means, covariances
