"""An orthonormal basis for time, learned from the scan."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from petrecon._filters import gaussian_blur, mix
from petrecon.geometry import ImageGrid
from petrecon.reconstruction.whitening import Whitening

_SIGNAL_OVER_NOISE = 2.9  # in variance: the noise components' own spread stays below it
_FRAMES_TO_SEE_NOISE = 6
_USUAL_NOISE_VARIANCE = 0.25  # of a whitened pilot, for scans with too few frames to measure it
_MAX_SIGNAL_COMPONENTS = 8
_MAX_RARE_COMPONENTS = 3
_FALSE_ALARMS = 0.05  # per scan, were the noise level known; one costs about 1 % in MSE, and a miss erases a lesion
_TRANSIENT_FRAMES = (2, 3, 4, 6)
_CANDIDATES = 4000
_GAUSSIAN_AMPLITUDE = 1.5  # weaker frames have so few counts per cell that their noise comes in spikes


@dataclass(frozen=True)
class TimeBasis:
    """Columns of `vectors` are the components, strongest first, with their RMS `amplitudes` in the object.

    The first `rank` stand out from the noise, over the whole object or in one spot. The rest are kept too.
    """

    vectors: np.ndarray
    amplitudes: np.ndarray
    rank: int


def learn_basis(
    pilot: np.ndarray, whitening: Whitening, grid: ImageGrid, subspace: np.ndarray | None = None
) -> TimeBasis:
    """The principal components of the whitened pilot's curves, within the span of `subspace` if that is given."""
    gram = np.zeros((len(pilot), len(pilot)))
    for plane, inside in zip(pilot.swapaxes(0, 1), whitening.inside):
        curves = plane[:, inside] / whitening.noise[:, None]
        gram += curves @ curves.T / whitening.inside.sum()
    span = np.eye(len(pilot)) if subspace is None else np.linalg.qr(subspace / whitening.noise[:, None])[0]
    variances, rotation = np.linalg.eigh(span.T @ gram @ span)
    variances, vectors = np.maximum(variances[::-1], 1e-6), span @ rotation[:, ::-1]
    vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(variances))])
    rank = len(variances)
    if rank < _FRAMES_TO_SEE_NOISE and subspace is None:
        rank = max(int((variances > _SIGNAL_OVER_NOISE * _USUAL_NOISE_VARIANCE).sum()), 1)
    elif subspace is None:
        standing_out = int((variances > _SIGNAL_OVER_NOISE * np.median(variances[rank // 3 :])).sum())
        rank = min(max(standing_out, 2), _MAX_SIGNAL_COMPONENTS)
        busy = np.diag(gram) > _GAUSSIAN_AMPLITUDE**2
        for _ in range(_MAX_RARE_COMPONENTS):
            rare = _rare_curve(pilot, whitening, grid, vectors[:, :rank], busy)
            if rare is None:
                break
            rest = vectors[:, rank:]
            vectors[:, rank:] = rest @ np.linalg.qr((rest.T @ rare)[:, None], mode="complete")[0]
            rank += 1
        variances = np.maximum(np.einsum("tk,ts,sk->k", vectors, gram, vectors), 1e-6)
    return TimeBasis(vectors, np.sqrt(variances), rank)


def _rare_curve(
    pilot: np.ndarray, whitening: Whitening, grid: ImageGrid, known: np.ndarray, busy: np.ndarray
) -> np.ndarray | None:
    """The unexplained curve of the spot where it is least likely to be noise, if there is one.

    A small lesion or a transient is too little of the whole variance to be a principal component. Chi-squared tests
    look for any curve at all, and with more power for a step up or down that lasts a few frames.
    """
    others = np.linalg.qr(known[busy], mode="complete")[0][:, known.shape[1] :]
    n, cell, size, inside = others.shape[1], whitening.cell_mm, grid.voxel_size_mm, whitening.inside
    if n < 2:
        return None
    directions = np.zeros((len(pilot), n))
    directions[busy] = others
    residuals = gaussian_blur(mix(directions.T / whitening.noise, pilot), 0.7 * cell, size)
    energy = np.einsum("k...,k...->...", residuals, residuals)

    def local_mean(values: np.ndarray) -> np.ndarray:
        wide = [
            gaussian_blur(each, 5 * cell, (size[0] * 4, *size[1:]))
            for each in (values * inside, inside.astype(np.float32))
        ]
        return wide[0] / np.maximum(wide[1], 1e-6)

    # The noise follows the activity, and beyond that changes slowly; a spot must not raise its own threshold.
    energy /= np.maximum(whitening.level, np.float32(0.3))
    noise = local_mean(np.minimum(energy, 2.5 * local_mean(energy))) / n
    statistic = np.where(inside, energy / np.maximum(noise, 1e-12), 0).ravel()
    spots = np.argsort(statistic)[-_CANDIDATES:]
    curves = residuals.reshape(n, -1)[:, spots] * np.sqrt(
        statistic[spots] / np.maximum(np.square(residuals.reshape(n, -1)[:, spots]).sum(axis=0), 1e-30)
    )
    frame = np.arange(len(pilot))
    steps = (
        np.array(
            [
                known[:, 0] * ((frame >= first) & (frame < first + length))
                for length in _TRANSIENT_FRAMES
                for first in frame
            ]
        )
        @ directions
    )
    steps /= np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1e-6)
    matches = np.square(steps @ curves).max(axis=1)
    # Overlapping steps are far from independent: they count as about two tests per frame.
    any_curve, a_step = chdtrc(n, statistic.max()), 2 * n * chdtrc(1, matches.max())
    if min(any_curve, a_step) * max(inside.sum() / whitening.voxels_per_cell, 10) > _FALSE_ALARMS:
        return None
    return directions @ (curves[:, -1] if any_curve < a_step else steps[matches.argmax()])
