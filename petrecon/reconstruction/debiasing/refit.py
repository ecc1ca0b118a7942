"""Giving the image back what the counts clearly show.

A penalty shrinks every contrast, and a small lesion's most of all. The debiased frames hold what was lost, among noise.
So the image is tested against them everywhere, and takes their values where the difference is more than noise: the
penalty selects, and the counts set the size, as in the relaxed lasso (Meinshausen 2007).
"""

import math

import numpy as np
from scipy import ndimage
from scipy.special import ndtri

from petrecon.geometry import ImageGrid
from petrecon.kernels.filters import gaussian_blur, mix, per_frame
from petrecon.reconstruction.parameters import Parameters
from petrecon.reconstruction.pilot.time_basis import TimeBasis
from petrecon.reconstruction.pilot.whitening import Whitening

_NOISE_CELLS = 10.0  # the FWHM over which the noise level is taken as constant
_SMALL_CELLS = 3.0  # a feature of the image that is narrower than this may have been shrunk
_MOST_CHANCE = 0.025  # that noise passes in a cell: however small the object, two standard deviations are asked
_CLIP = 3.0  # standard deviations, at which a lesion stops raising its own noise level, or its own evidence


def refit(
    images: np.ndarray,
    debiased: np.ndarray,
    basis: TimeBasis,
    whitening: Whitening,
    grid: ImageGrid,
    p: Parameters,
    *,
    keeps_span: bool = False,
) -> None:
    """Change `images` x, (frame, z, y, x), in place towards the `debiased` frames d.

        r = Vᵀ (√G d - √G x) / its noise,      x ← x + σ V w u uᵀ Vᵀ G½ (d - x) / σ,      u = r / ‖r‖

    G is a Gaussian, G½ one of half its width, and the root makes Poisson noise the same in hot and cold places. V holds
    the curves of the time basis, and unless the image `keeps_span`, a trend that finds a spot with its own uptake. The
    weight w rises from 0 to 1 where ‖r‖² is too large for a χ² variable. Only the curve u that was found is changed.
    """
    cell_mm, size, inside = whitening.cell_mm, grid.voxel_size_mm, whitening.inside
    curves = basis.vectors[:, : basis.n_solved]
    if not keeps_span and curves.shape[1] < len(curves):
        curves = np.linalg.qr(np.column_stack([curves, curves[:, 0] * np.linspace(-1, 1, len(curves))]))[0]
    residuals, roots, changes = np.zeros((3, curves.shape[1], *grid.shape), np.float32)
    for x, d, curve, noise in zip(images, debiased, curves, whitening.noise):
        smooth = gaussian_blur(np.stack([x, d]), p.refit_cells * cell_mm, size)
        root, other = np.sqrt(np.maximum(smooth, 0) + np.float32(p.object_level) * x[inside].mean())
        if spread := _spread(other - root, inside):
            mix(curve[:, None] / spread, (other - root)[None], out=residuals, adds=True)
            mix(curve[:, None] / spread, root[None], out=roots, adds=True)
            mix(curve[:, None] / noise, (d - x)[None], out=changes, adds=True)
    weights = _weights(residuals, roots, p.false_refits * len(images), whitening, grid, p)
    changes = gaussian_blur(changes, p.refit_cells / 2 * cell_mm, size)
    residuals /= np.maximum(np.linalg.norm(residuals, axis=0), 1e-20)
    residuals *= weights * np.einsum("k...,k...->...", residuals, changes)
    mix(curves * whitening.noise[:, None], residuals, out=images, adds=True)


def _spread(values: np.ndarray, inside: np.ndarray) -> float:
    """The standard deviation of noise in the object, from the median size."""
    return float(np.median(np.abs(values[inside])) / ndtri(0.75))


def _weights(
    residuals: np.ndarray, roots: np.ndarray, n_false: float, whitening: Whitening, grid: ImageGrid, p: Parameters
) -> np.ndarray:
    """(z, y, x): w, from r and from Vᵀ √G x in the same units, which are both (curve, z, y, x).

    A small feature that the image holds in part has left less in r. So r is tested a second time, with such features
    added: what counts is the evidence for the whole lesion, and not for the part that was lost.

    Noise alone passes in `n_false` places. That may grow with the frames: such a place gets the noise of their sum,
    which stands out the less in any one of them.
    """
    cell_mm, size, inside = whitening.cell_mm, grid.voxel_size_mm, whitening.inside

    def box(cells: float) -> list[int]:
        return [min(2 * round(cells * cell_mm / each / 2) + 1, n) for each, n in zip(size, grid.shape)]

    residuals /= per_frame(np.array([_spread(each, inside) or 1.0 for each in residuals]))
    # Each plane has its own noise level: the end planes are far noisier than their neighbours.
    energy = np.minimum(np.square(residuals), _CLIP**2).mean(axis=0)
    total, share = gaussian_blur(
        np.stack([energy * inside, inside], dtype=np.float32), _NOISE_CELLS * cell_mm, size[1:]
    )
    noise = np.sqrt(np.maximum(total / np.maximum(share, 1e-3), 0.5))
    alone, with_features = np.zeros((2, *grid.shape), np.float32)
    for residual, root in zip(residuals / noise, roots / noise):
        broad = ndimage.grey_opening(root, box(_SMALL_CELLS)) + ndimage.grey_closing(root, box(_SMALL_CELLS))
        whole = residual + np.clip(2 * root - broad, -_CLIP, _CLIP)
        alone += np.square(residual)
        with_features += np.square(whole / max(_spread(whole, inside), 1))
    # The cube root of χ² is nearly normal (Wilson and Hilferty 1931).
    n, variance = len(residuals), 2 / (9 * len(residuals))
    scores = (np.cbrt(np.maximum(alone, with_features) / n) - 1 + variance) / math.sqrt(variance)
    chance = min(n_false * whitening.likelihood_weight / inside.sum(), _MOST_CHANCE)
    weights = np.clip(scores + np.float32(ndtri(chance)), 0, 1) * inside
    weights = ndimage.maximum_filter(weights, box(p.refit_cells))
    return np.float32(p.refit_gain) * gaussian_blur(weights, p.refit_cells / 2 * cell_mm, size)
