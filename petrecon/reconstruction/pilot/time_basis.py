"""An orthonormal basis for time, learned from the scan."""

from dataclasses import dataclass

import numpy as np

from petrecon.reconstruction.parameters import DEFAULTS, Parameters
from petrecon.reconstruction.pilot.whitening import Whitening

FRAMES_TO_SEE_NOISE = 6  # with fewer, the later components do not show how large noise is


@dataclass(frozen=True)
class TimeBasis:
    """Columns of `vectors`, (frame, component), are curves, with their RMS `amplitudes` in the object.

    The first `rank` stand out from the noise, as far as the frames can tell.
    """

    vectors: np.ndarray
    amplitudes: np.ndarray
    rank: int

    @property
    def n_solved(self) -> int:
        """The components that are solved for: the signal, or all where the frames are too few to test the rest."""
        return self.rank if len(self.amplitudes) >= FRAMES_TO_SEE_NOISE else len(self.amplitudes)


def learn_basis(
    pilot: np.ndarray, whitening: Whitening, p: Parameters = DEFAULTS, subspace: np.ndarray | None = None
) -> TimeBasis:
    """The eigenvectors of Σⱼ uⱼuⱼᵀ / N, where uⱼ is the whitened curve of one of the object's N voxels.

    `pilot` is (frame, z, y, x). With `subspace`, (frame, curve) in units of activity, the basis spans only that.
    Components whose variance stands out from the median of the later ones are the signal.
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
    rank = len(variances)
    if subspace is None and rank >= FRAMES_TO_SEE_NOISE:
        rank = max(int((variances > p.signal_variance * np.median(variances[rank // 3 :])).sum()), 2)
    return TimeBasis(vectors, np.sqrt(variances), rank)
