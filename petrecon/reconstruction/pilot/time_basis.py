"""An orthonormal basis for time, learned from the scan."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from petrecon.geometry import ImageGrid
from petrecon.reconstruction.parameters import PARAMETERS
from petrecon.reconstruction.pilot.outlier_curves import OutlierCurves
from petrecon.reconstruction.pilot.whitening import Whitening


@dataclass(frozen=True)
class TimeBasis:
    """Columns of `vectors` are the components, with their RMS `amplitudes` in the object.

    The first `rank` stand out from the noise, over the whole object or in one spot; where one spot is far
    more unusual than all others, the second component completes its curve. `spots` pairs the
    voxel (z, y, x) of each outlier curve with the share of that curve in every signal component.
    """

    vectors: np.ndarray
    amplitudes: np.ndarray
    rank: int
    spots: Sequence[tuple[Sequence[int], Sequence[float]]] = ()

    @property
    def n_solved(self) -> int:
        """The components that are solved for: the signal, or all where the frames are too few to test the rest."""
        return self.rank if len(self.amplitudes) >= PARAMETERS.frames_to_see_noise else len(self.amplitudes)

    def grown(self, curves: np.ndarray, amplitudes: np.ndarray) -> "TimeBasis":
        """With orthonormal `curves`, (frame, curve), from outside the signal as further signal components."""
        vectors, sizes, rank = self.vectors.copy(), self.amplitudes.copy(), self.rank
        for k, curve in enumerate(curves.T, rank):
            vectors[:, k:] = _led_by(curve, vectors[:, k:])
        sizes[rank : rank + len(amplitudes)] = amplitudes
        return replace(self, vectors=vectors, amplitudes=sizes, rank=rank + len(amplitudes))


def _led_by(curve: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the same span, whose first vector is the nearest to `curve`."""
    return vectors @ np.linalg.qr((vectors.T @ curve)[:, None], mode="complete")[0]


def learn_basis(
    pilot: np.ndarray, whitening: Whitening, grid: ImageGrid, subspace: np.ndarray | None = None
) -> TimeBasis:
    """The eigenvectors of Σⱼ uⱼuⱼᵀ / N, where uⱼ is the whitened curve of one of the object's N voxels.

    `pilot` is (frame, z, y, x). With `subspace`, (frame, curve) in units of activity, the basis spans only that.
    Components whose variance stands out from the median of the later ones are the signal. Outlier curves then join it.
    """
    gram = np.zeros((len(pilot), len(pilot)))
    for plane, weights in zip(pilot.swapaxes(0, 1), whitening.voxel_weights):
        curves = plane[:, weights > 0] * weights[weights > 0] / whitening.noise[:, None]
        gram += curves @ curves.T
    gram /= whitening.inside.sum()
    span = np.eye(len(pilot)) if subspace is None else np.linalg.qr(subspace / whitening.noise[:, None])[0]
    variances, rotation = np.linalg.eigh(span.T @ gram @ span)
    variances, vectors = np.maximum(variances[::-1], 1e-6), span @ rotation[:, ::-1]
    vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(variances))])
    rank, found = len(variances), []
    if rank < PARAMETERS.frames_to_see_noise and subspace is None:
        rank = max(int((variances > PARAMETERS.signal_variance * PARAMETERS.usual_noise_variance).sum()), 1)
    elif subspace is None:
        noise_variance = np.median(variances[rank // 3 :])
        standing_out = int((variances > PARAMETERS.signal_variance * noise_variance).sum())
        rank = max(standing_out, 2)
        search = OutlierCurves(pilot, whitening, grid)
        for _ in range(PARAMETERS.max_outliers):
            outlier = search.most_significant(vectors[:, :rank])
            if outlier is None:
                break
            vectors[:, rank:] = _led_by(outlier[0], vectors[:, rank:])
            found.append((outlier[1], vectors[:, rank].copy()))
            rank += 1
        # Mixed with larger regions in a principal component, an artery would lose a fifth of its peak.
        if rank < len(vectors) - 1 and (curve := search.most_unusual(vectors[:, :rank])) is not None:
            rest = _led_by(curve, vectors[:, rank:])
            # If the signal holds the curve already, all that is left of it lies in nearly empty frames.
            if rest[:, 0] @ gram @ rest[:, 0] > PARAMETERS.empty_variance * noise_variance:
                vectors[:, rank:], rank = rest, rank + 1
            others = vectors[:, 1:rank]
            vectors[:, 1:rank] = others @ np.linalg.qr(np.column_stack([others.T @ curve, np.eye(rank - 1)]))[0]
            vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(variances))])
        variances = np.maximum(np.einsum("tk,ts,sk->k", vectors, gram, vectors), 1e-6)
    spots = [(voxel.tolist(), np.square(curve @ vectors[:, :rank]).tolist()) for voxel, curve in found]
    return TimeBasis(vectors, np.sqrt(variances), rank, spots)
