"""From the images of the pools to those of their frames, by each frame's own counts."""

import numpy as np

from petrecon.kernels.filters import mix
from petrecon.reconstruction.likelihood.sinogram_model import SinogramModel
from petrecon.reconstruction.parameters import PARAMETERS
from petrecon.reconstruction.pooling.pools import Pools


def _components(images: np.ndarray, counts: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrix from the pools' images to their leading components, (component, pool), and the one back."""
    flat = images.reshape(len(images), -1)
    gram = (flat @ flat.T).astype(float)
    weights = np.sqrt(np.maximum(counts, 1) / np.maximum(np.diag(gram), 1e-12 * gram.max() + 1e-30))
    vectors = np.linalg.eigh(weights[:, None] * gram * weights)[1][:, ::-1][:, :rank]
    return vectors.T * weights, vectors / weights[:, None]


def _projections(pools: Pools, model: SinogramModel, components: np.ndarray) -> list[np.ndarray]:
    """For each pooled acquisition, the trues per unit of scale that each component gives: (block, component)."""
    lines, found = model.projector.without_tof(), {}
    for a in dict.fromkeys(model.first_alike):
        moved = (model.in_scanner(np.broadcast_to(each, (len(model.scales), *each.shape)), a) for each in components)
        sums = [pools.blocks.of_lines(lines.forward(each) * model.factors(a)) for each in moved]
        found[a] = np.array(sums, float).T
    return [found[a] for a in model.first_alike]


def _without_noise(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Shrink (frame, direction) scores of unit variance, whose means are `weights` x a smooth curve, and drop its mean.

    They are written in polynomials of time that are orthonormal under these weights. Each coefficient c of degree 1 or
    more is multiplied by max(1 - λ² / c², 0): the non-negative garrote (Breiman 1995).
    """
    n = len(scores)
    polynomials = np.linalg.qr(weights[:, None] * np.polynomial.legendre.legvander(np.linspace(-1, 1, n), n - 1))[0][
        :, 1:
    ]
    coefficients = polynomials.T @ scores
    kept = np.maximum(1 - PARAMETERS.curve_threshold**2 / np.maximum(np.square(coefficients), 1e-30), 0)
    return polynomials @ (kept * coefficients)


def _within_pool(
    pools: Pools, own: np.ndarray, projections: list[np.ndarray], mean: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's level, and its departure from level x the pool's image, in components: (frame,), (frame, component).

    `own` are the pool's original acquisitions, and `mean` is its image in components. Both are weighted least squares
    on the blocks, with the pool's modelled counts as the variance. Weighted by their scales, the frames average to the
    pool's image.
    """
    summed_into, scales, frame = pools.summed_into[own], pools.scales[own], pools.frame[own] - pools.frame[own[0]]
    net, background_rate = pools.counts[own] - pools.background[own], pools.background[own].sum(axis=0) / scales.sum()
    found, expected = np.zeros((2, frame[-1] + 1, len(mean)))
    information = np.zeros((len(mean), len(mean)))
    for j in np.unique(summed_into):
        trues, chosen = projections[j] @ mean, summed_into == j
        rate = np.maximum(trues, 0) + background_rate
        weighted = projections[j] / (rate + 0.02 * rate.mean() + 1e-30)[:, None]
        np.add.at(found, frame[chosen], net[chosen] @ weighted)
        np.add.at(expected, frame[chosen], np.outer(scales[chosen], trues @ weighted))
        information += scales[chosen].sum() * projections[j].T @ weighted
    shares = np.bincount(frame, scales) / scales.sum()
    levels = np.maximum(found @ mean, 0) / np.maximum(expected @ mean, 1e-30)
    prompts = np.bincount(frame, pools.counts[own].sum(axis=1))
    if not levels.any():
        return prompts / max(prompts.sum(), 1e-30) / shares, np.zeros_like(found)

    variances, directions = np.linalg.eigh(information)
    whiten = directions / np.sqrt(np.maximum(variances, 1e-9 * variances[-1]))
    noise = np.sqrt((prompts + 1) / (prompts + 1).sum())[:, None]
    scores = (found - levels[:, None] * expected) @ whiten / noise
    levels /= shares @ levels
    departures = noise * _without_noise(scores, shares * levels / noise[:, 0]) @ whiten.T / shares[:, None]
    departures[levels == 0] = 0
    return levels, departures - np.outer(levels, shares @ departures)


def frame_mixing(pools: Pools, model: SinogramModel, images: np.ndarray, rank: int) -> np.ndarray:
    """The (frame, pool) matrix that makes the frames of the pools' `images`, which have `rank` components."""
    pool = pools.of_frame[pools.frame]
    to_components, to_pools = _components(images, np.bincount(pool, pools.counts.sum(axis=1)), rank)
    projections = _projections(pools, model, mix(to_components, images))
    matrix = np.eye(len(images))[pools.of_frame]
    for g in np.flatnonzero(np.bincount(pools.of_frame) > 1):
        levels, departures = _within_pool(pools, np.flatnonzero(pool == g), projections, to_pools[g])
        matrix[pools.of_frame == g] = levels[:, None] * matrix[pools.of_frame == g] + departures @ to_components
    return matrix
