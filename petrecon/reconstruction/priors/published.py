"""The prior of Pustelnik 2010, chapter 7."""

import numpy as np

from petrecon.data import DynamicImage
from petrecon.proximal import Functional, Operator, Term, TotalVariation, Wavelet, fit_subband_prior
from petrecon.reconstruction.pilot.whitening import Whitening

_TV_WEIGHT = 0.15  # in whitened units, for a frame of middling noise


def space_time_wavelets(shape: tuple[int, ...]) -> tuple[Operator, np.ndarray]:
    """Three levels of symlets in space times two of interval wavelets in time, and the subband of each coefficient."""
    in_space, in_time = Wavelet(shape, axes=(1, 2, 3), levels=3), Wavelet(shape, axes=(0,), name="db3", levels=2)
    return in_time @ in_space, in_time.subbands * (in_space.subbands.max() + 1) + in_space.subbands


def published_prior(reference: DynamicImage, tv_weight: float, *, strength: float = 1.0) -> list[Term | Functional]:
    """Roberts TV per frame, and ℓ1 on space-time wavelets with maximum-likelihood weights per subband.

    The weights are fitted on `reference`, an image on the reconstruction's grid. `tv_weight` multiplies gradients
    in the image's unit per mm. Pass the list to `reconstruct` as its `prior`.
    """
    values = np.asarray(reference.values, np.float32)
    transform, subbands = space_time_wavelets(values.shape)
    terms: list[Term | Functional] = [
        Term(strength * fit_subband_prior(transform.forward(values), subbands), transform)
    ]
    spacing = reference.voxel_size_mm[values.shape[1] == 1 :]
    return terms + [TotalVariation(values.shape, strength * tv_weight, spacing=spacing)] * (tv_weight > 0)


def rule_tv_weight(whitening: Whitening) -> float:
    """One weight for all frames, as published, but from the noise instead of by hand."""
    return _TV_WEIGHT * whitening.cell_mm / (whitening.voxels_per_cell * float(np.median(whitening.noise)))
