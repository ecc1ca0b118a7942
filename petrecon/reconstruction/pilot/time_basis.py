"""An orthonormal basis for time, learned from the scan."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from petrecon.geometry import ImageGrid
from petrecon.reconstruction.pilot.outlier_curves import RareCurves
from petrecon.reconstruction.pilot.whitening import Whitening

_SIGNAL_OVER_NOISE = 2.9  # in variance: the noise components' own spread stays below it
_EMPTY_OVER_NOISE = 0.2
_FRAMES_TO_SEE_NOISE = 6
_USUAL_NOISE_VARIANCE = 0.25  # of a whitened pilot, for scans with too few frames to measure it
_MAX_SIGNAL_COMPONENTS = 8
_MAX_RARE_COMPONENTS = 3


@dataclass(frozen=True)
class TimeBasis:
    """Columns of `vectors` are the components, with their RMS `amplitudes` in the object.

    The first `rank` stand out from the noise, over the whole object or in one spot; where one spot is far
    more unusual than all others, the second component completes its curve. The rest are kept too. `spots` pairs the
    voxel (z, y, x) of each rare curve with the share of that curve in every signal component.
    """

    vectors: np.ndarray
    amplitudes: np.ndarray
    rank: int
    spots: Sequence[tuple[Sequence[int], Sequence[float]]] = ()


def _led_by(curve: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the same span, whose first vector is the nearest to `curve`."""
    return vectors @ np.linalg.qr((vectors.T @ curve)[:, None], mode="complete")[0]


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
    rank, found = len(variances), []
    if rank < _FRAMES_TO_SEE_NOISE and subspace is None:
        rank = max(int((variances > _SIGNAL_OVER_NOISE * _USUAL_NOISE_VARIANCE).sum()), 1)
    elif subspace is None:
        noise_variance = np.median(variances[rank // 3 :])
        standing_out = int((variances > _SIGNAL_OVER_NOISE * noise_variance).sum())
        rank = min(max(standing_out, 2), _MAX_SIGNAL_COMPONENTS)
        search = RareCurves(pilot, whitening, grid)
        for _ in range(_MAX_RARE_COMPONENTS):
            rare = search.strongest(vectors[:, :rank])
            if rare is None:
                break
            vectors[:, rank:] = _led_by(rare[0], vectors[:, rank:])
            found.append((rare[1], vectors[:, rank].copy()))
            rank += 1
        # Mixed with larger regions in a principal component, an artery would lose a fifth of its peak.
        if rank < len(vectors) - 1 and (curve := search.most_unusual(vectors[:, :rank])) is not None:
            rest = _led_by(curve, vectors[:, rank:])
            # If the signal holds the curve already, all that is left of it lies in nearly empty frames.
            if rest[:, 0] @ gram @ rest[:, 0] > _EMPTY_OVER_NOISE * noise_variance:
                vectors[:, rank:], rank = rest, rank + 1
            others = vectors[:, 1:rank]
            vectors[:, 1:rank] = others @ np.linalg.qr(np.column_stack([others.T @ curve, np.eye(rank - 1)]))[0]
            vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(variances))])
        variances = np.maximum(np.einsum("tk,ts,sk->k", vectors, gram, vectors), 1e-6)
    spots = [(voxel.tolist(), np.square(curve @ vectors[:, :rank]).tolist()) for voxel, curve in found]
    return TimeBasis(vectors, np.sqrt(variances), rank, spots)
