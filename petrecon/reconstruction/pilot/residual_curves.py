"""A test, during the run, for curves that the counts hold and the time basis lacks."""

import numpy as np

from petrecon._filters import gaussian_blur
from petrecon.geometry import ImageGrid
from petrecon.reconstruction.parameters import PARAMETERS
from petrecon.reconstruction.pilot.time_basis import TimeBasis
from petrecon.reconstruction.pilot.whitening import Whitening


def with_residual_curves(basis: TimeBasis, residuals: np.ndarray, whitening: Whitening, grid: ImageGrid) -> TimeBasis:
    """The basis, grown by the principal components of the residuals that stand out from the others.

    `residuals`, (frame, z, y, x), are each whitened frame's Newton step. They are smoothed over a resolution element,
    and only their part outside the signal's span counts. Nearly empty frames are left out: their noise comes in spikes.
    """
    rest = basis.vectors[:, basis.n_solved :]
    signal = np.linalg.norm(basis.vectors[:, : basis.n_solved] * basis.amplitudes[: basis.n_solved], axis=1)
    is_busy = signal > PARAMETERS.gaussian_amplitude
    smooth = (gaussian_blur(each, whitening.cell_mm, grid.voxel_size_mm) for each in residuals)
    inside = whitening.inside
    curves = (rest.T * is_busy).astype(np.float32) @ np.array([each[inside] for each in smooth])
    variances, rotation = np.linalg.eigh((curves @ curves.T).astype(float) / curves.shape[1])
    noise = np.median(variances[-max(int(is_busy.sum()), 1) :])
    least = PARAMETERS.residual_variance * max(noise, PARAMETERS.usual_noise_variance)
    missing = np.flatnonzero(variances > least)[::-1]
    return basis.grown(rest @ rotation[:, missing], np.sqrt(variances[missing] - noise))
