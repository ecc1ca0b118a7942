"""The prior of Pustelnik 2010, chapter 7."""

from dataclasses import replace

import numpy as np

from petrecon.data import DynamicImage
from petrecon.proximal import Functional, Operator, Term, TotalVariation, Wavelet, fit_subband_prior
from petrecon.reconstruction.likelihood.em import em_image
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.pilot.whitening import Whitening
from petrecon.reconstruction.priors.recipe import PriorInputs, PriorRecipe
from petrecon.reconstruction.priors.terms import TermsPrior

_TV_WEIGHT = 0.15  # in whitened units, for a frame of middling noise
_REFERENCE_ITERATIONS = 20  # of ML-EM, on which the wavelets' weights are fitted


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
    return _TV_WEIGHT * whitening.cell_mm / (whitening.likelihood_weight * float(np.median(whitening.noise)))


def reference_image(data: PoissonData) -> np.ndarray:
    return em_image(data, _REFERENCE_ITERATIONS, ordered=False)


def _build(inputs: PriorInputs) -> TermsPrior:
    tv_weight, strength = rule_tv_weight(inputs.whitening), inputs.strength
    reference = DynamicImage(reference_image(inputs.data), inputs.data.grid.affine(np.eye(4)), None, None, None)
    by = f"maximum likelihood per subband on {_REFERENCE_ITERATIONS} ML-EM iterations"
    return TermsPrior(
        published_prior(reference, tv_weight, strength=strength),
        replace(inputs, strength=1.0),
        record={"by": by, "tv_weights": [strength * tv_weight]},
    )


PUBLISHED = PriorRecipe(
    build=_build,
    description="total variation of each frame and sparsity of space-time wavelet coefficients",
    solvers=("circulant", "row-groups"),
)
