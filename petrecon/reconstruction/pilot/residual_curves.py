"""A test, during the run, for curves that the counts hold and the time basis lacks."""

import numpy as np

from petrecon.geometry import ImageGrid
from petrecon.kernels.filters import gaussian_blur
from petrecon.reconstruction.parameters import PARAMETERS
from petrecon.reconstruction.pilot.time_basis import TimeBasis
from petrecon.reconstruction.pilot.whitening import Whitening


def with_residual_curves(
    basis: TimeBasis, residuals: np.ndarray, step: np.ndarray, whitening: Whitening, grid: ImageGrid
) -> TimeBasis:
    """The basis, grown by the principal components of the residuals that stand out from the others.

    `residuals`, (frame, z, y, x), are each whitened frame's Newton step. They are smoothed over a resolution element,
    and only their part outside the signal's span counts. Nearly empty frames are left out: their noise comes in spikes.

    `step`, (component, z, y, x), is the solver's current step. While the components still move, each frame's bins lag
    behind by their own amount, which looks like a missing curve. So the step's images are regressed out.
    Both arrays are overwritten.
    """
    rest = basis.vectors[:, basis.n_solved :]
    signal = np.linalg.norm(basis.vectors[:, : basis.n_solved] * basis.amplitudes[: basis.n_solved], axis=1)
    is_busy = signal > PARAMETERS.gaussian_amplitude
    inside = whitening.inside
    for image in (*residuals, *step):
        image[...] = gaussian_blur(image, whitening.cell_mm, grid.voxel_size_mm)
    gram, n = np.zeros((rest.shape[1] + len(step),) * 2), len(step)
    for z, own in enumerate(inside):
        rows = np.vstack([step[:, z, own], (rest.T * is_busy) @ residuals[:, z, own]])
        gram += rows @ rows.T / inside.sum()
    unexplained = gram[n:, n:] - gram[n:, :n] @ np.linalg.lstsq(gram[:n, :n], gram[:n, n:])[0]
    variances, rotation = np.linalg.eigh(unexplained)
    noise = np.median(variances[-max(int(is_busy.sum()), 1) :])
    least = PARAMETERS.residual_variance * max(noise, PARAMETERS.usual_noise_variance)
    missing = np.flatnonzero(variances > least)[::-1]
    return basis.grown(rest @ rotation[:, missing], np.sqrt(variances[missing] - noise))
