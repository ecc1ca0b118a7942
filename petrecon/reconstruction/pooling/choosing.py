"""Which neighbouring frames differ so little in shape that they can be added up."""

import numpy as np

from petrecon.reconstruction.parameters import PARAMETERS


def _shape_curves(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The changes of shape that stand out from the noise, by correspondence analysis of (frame, block) counts y.

    With Nₜ a frame's total and π the mean shape, zₜ = (yₜ - Nₜ π) / √(Nₜ π) has unit noise in each of D blocks.
    Eigenvalues of z zᵀ, less the noise on its diagonal, stay under n + 2 √(n D) for pure noise (Marchenko and Pastur).
    Returns the eigenvectors of the larger ones, (frame, curve), and the share of each that lies below that edge.
    """
    totals, shape = np.maximum(counts.sum(axis=1), 1), counts.sum(axis=0) / counts.sum()
    precision = 1 / np.maximum(shape, 0.1 / len(shape))
    z = (counts - np.outer(totals, shape)) * np.sqrt(precision) / np.sqrt(totals)[:, None]
    variances, vectors = np.linalg.eigh(z @ z.T - np.diag(counts @ precision / totals))
    edge = len(z) + 2 * np.sqrt(len(z) * (shape @ precision))
    return vectors[:, variances > 1.5 * edge], edge / variances[variances > 1.5 * edge]


def choose_pools(counts: np.ndarray) -> np.ndarray:
    """Each frame's pool, numbered from 0, from the counts in blocks, (frame, block).

    Adding frames loses the part of each curve that varies among them. Neighbours are joined, the least loss first
    (Ward 1963), for as long as every curve keeps all but `pooling_loss` of its energy beyond the noise. No pool holds
    more than `largest_pool` of the counts or of the frames, so that long frames stay apart.
    """
    p, (vectors, noise) = PARAMETERS, _shape_curves(counts)
    totals = np.maximum(counts.sum(axis=1, dtype=float), 1)
    means = vectors / np.sqrt(np.outer(totals, p.pooling_loss + noise))  # each curve may now lose 1
    sizes, lost = np.ones(len(totals), int), np.zeros(len(noise))
    most_counts, most_frames = p.largest_pool * totals.sum(), p.largest_pool * len(totals)
    while len(sizes) > 1:
        together = totals[1:] + totals[:-1]
        losses = (totals[1:] * totals[:-1] / together)[:, None] * np.square(np.diff(means, axis=0))
        fits = (together <= most_counts) & (sizes[1:] + sizes[:-1] <= most_frames) & np.all(lost + losses <= 1, axis=1)
        if not fits.any():
            break
        # Where no curve tells them apart, the smallest pools are joined first.
        i = int(np.where(fits, losses.sum(axis=1) + 1e-3 * together / most_counts, np.inf).argmin())
        lost += losses[i]
        means[i] = np.average(means[i : i + 2], axis=0, weights=totals[i : i + 2])
        totals[i], sizes[i] = together[i], sizes[i] + sizes[i + 1]
        means, totals, sizes = (np.delete(each, i + 1, axis=0) for each in (means, totals, sizes))
    return np.repeat(np.arange(len(sizes)), sizes)
