"""Which neighbours in time share one pose."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp, softmax


def held_within(parameters: np.ndarray, metric: np.ndarray, tolerance_mm: float) -> np.ndarray:
    """A group number per row of known poses (row, 6). A new group starts where one has moved so far from its first."""
    groups, first = np.zeros(len(parameters), int), parameters[0]
    for row in range(1, len(parameters)):
        change = parameters[row] - first
        has_moved = change @ metric @ change > tolerance_mm**2
        groups[row], first = groups[row - 1] + has_moved, parameters[row] if has_moved else first
    return groups


class _Runs:
    """Runs of neighbouring estimates p (row, 6), with precisions P (row, 6, 6), from cumulative sums."""

    def __init__(self, parameters: np.ndarray, precisions: np.ndarray) -> None:
        weighted = np.einsum("nij,nj->ni", precisions, parameters)
        self._sums = [
            np.concatenate([0 * each[:1], np.cumsum(each, axis=0)])
            for each in (precisions, weighted, np.einsum("ni,ni->n", weighted, parameters))
        ]

    def fitted(self, starts: ArrayLike, stops: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the rows from each start up to each stop: the weighted mean m, its precision, and Σ (p - m)ᵀ P (p - m)."""
        information, score, energy = (each[np.asarray(stops)] - each[np.asarray(starts)] for each in self._sums)
        means = np.linalg.solve(information, score[..., None])[..., 0]
        return means, information, energy - np.einsum("ni,ni->n", score, means)


def shared_poses(parameters: np.ndarray, precisions: np.ndarray, penalty: float) -> tuple[np.ndarray, ...]:
    """Cut a series of estimates p (row, 6) into runs that each have one pose, by optimal partitioning.

    The runs minimise Σ (p - m)ᵀ P (p - m) + penalty x their number, where m is a run's mean, weighted by the precisions
    P (row, 6, 6) (Jackson et al. 2005). Returns each row's run, and each run's m and its covariance.
    """
    n, runs = len(parameters), _Runs(parameters, precisions)
    least, starts = np.zeros(n + 1), np.zeros(n + 1, int)
    for stop in range(1, n + 1):
        costs = least[:stop] + runs.fitted(np.arange(stop), stop)[2] + penalty
        starts[stop], least[stop] = costs.argmin(), costs.min()
    edges = [n]
    while edges[0]:
        edges.insert(0, int(starts[edges[0]]))
    means, information, _ = runs.fitted(edges[:-1], edges[1:])
    return np.repeat(np.arange(len(means)), np.diff(edges)), means, np.linalg.inv(information)


def first_pose(
    parameters: np.ndarray, precisions: np.ndarray, penalty: float, mid_s: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The parameters (6,) of the pose at the series' start, and their covariance (6, 6).

    Every other pose counts from this one, yet the first rows are faint and unlike the rest, so the best cut of
    `shared_poses` often ends the first run too soon or too late. Here the first run's mean is averaged over all cuts,
    each with the weight exp(-cost / 2) (Barry and Hartigan 1992). A move is likelier the longer the time Δt between two
    rows' middles `mid_s`, so a run that starts after Δt costs penalty + 2 ln(mean Δt / Δt).
    """
    n, runs, gaps_s = len(parameters), _Runs(parameters, precisions), np.maximum(np.diff(mid_s), 1e-3)
    penalties = np.r_[0, penalty + 2 * np.log(gaps_s.mean() / gaps_s)]
    onwards = np.zeros(n + 1)  # ln of the summed weights of all cuts of the rows from this one on
    for start in reversed(range(n)):
        means, information, misfits = runs.fitted(start, np.arange(start + 1, n + 1))
        log_weights = onwards[start + 1 :] - (misfits + penalties[start]) / 2
        onwards[start] = logsumexp(log_weights)
    shares = softmax(log_weights)
    mean = shares @ means
    spreads = np.linalg.inv(information) + np.einsum("ni,nj->nij", means - mean, means - mean)
    return mean, np.tensordot(shares, spreads, 1)
