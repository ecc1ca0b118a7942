"""One step back towards the counts, at the scale of regions, after the solver.

A penalty on gradients shrinks every contrast a little: a hot structure loses activity to its surroundings, and an
organ's curve leans towards its neighbours'. Over a few resolution elements the counts measure that loss with little
noise, so it can be given back without touching the finer detail that the penalty has cleaned.
"""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np

from petrecon.kernels.filters import gaussian_blur, mix
from petrecon.reconstruction.likelihood.em import EM_RATIO
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.parameters import PARAMETERS
from petrecon.reconstruction.pilot.whitening import Whitening

_MEDIAN_CHI_SQUARED = 0.455  # with one degree of freedom


def _departure(
    image: np.ndarray, back: np.ndarray, sensitivity: np.ndarray, blur: Callable, inside: np.ndarray
) -> np.ndarray:
    """d of one frame, (z, y, x), from its back-projected ratios.

    The variance of the numerator is taken as proportional to G(x² s), with the factor that its median in the object
    gives. The non-negative garrote (Breiman 1995) then leaves only what stands out from that noise.
    """
    level = np.float32(1) / max(image.max(), np.float32(1e-30))  # keeps the squares within float32
    x, s = image * level, sensitivity / max(sensitivity.max(), np.float32(1e-30))
    ratio = np.divide(back, sensitivity, out=np.ones_like(back), where=sensitivity > 0)
    excess, expected, spread = blur(np.stack([x * s * (ratio - 1), x * s, x * x * s]))
    squared = np.square(excess) / np.maximum(spread, 1e-20)
    noise = np.median(squared[inside]) / _MEDIAN_CHI_SQUARED
    return excess / np.maximum(expected, 1e-10) * np.maximum(squared - noise, 0) / np.maximum(squared, 1e-20)


def refit_regions(
    images: np.ndarray, data: PoissonData, whitening: Whitening, span: np.ndarray | None, max_activity: float | None
) -> None:
    """Change `images` x, (frame, z, y, x), in place by an EM step on the scale of each voxel's neighbourhood.

        x ← x (1 + γ d),      d = G(x (Aᵀ(f y / ȳ) - s)) / G(x s)

    G is a Gaussian and s the sensitivity, so 1 + d is the counts that EM gives a neighbourhood over those that x
    expects of it. Where a model confines the whitened curves to the `span` of orthonormal columns, (frame, component),
    they are projected back on that.
    """
    blur = partial(
        gaussian_blur, fwhm_mm=PARAMETERS.refit_cells * whitening.cell_mm, voxel_size_mm=data.grid.voxel_size_mm
    )
    inside = whitening.inside
    for image, back, sensitivity in zip(images, data.sweep(EM_RATIO, images), itertools.cycle(data.sensitivity)):
        departure = _departure(image, back, sensitivity, blur, inside)
        image *= np.maximum(1 + np.float32(PARAMETERS.refit_relaxation) * departure, 0)
    if span is not None:
        mix(span * whitening.noise[:, None], mix(span.T / whitening.noise, images), out=images)
    np.clip(images, 0, max_activity, out=images)
