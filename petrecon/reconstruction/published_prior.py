"""The prior of Pustelnik 2010, chapter 7, and any other list of terms on the activity."""

import numpy as np

from petrecon.data import DynamicImage
from petrecon.errors import InputError
from petrecon.proximal import Functional, Operator, Term, TotalVariation, Wavelet, fit_subband_prior
from petrecon.proximal.parallel import TermBlock
from petrecon.reconstruction.data_term import per_frame
from petrecon.reconstruction.engine import Prior
from petrecon.reconstruction.settings import PriorTerms
from petrecon.reconstruction.whitening import Whitening

_TV_WEIGHT = 0.15  # in whitened units, for a frame of middling noise
_SHARE_OF_Q = 0.15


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


class _OnActivity(TermBlock):
    """A term on the activity, for a solver whose variable is whitened."""

    def __init__(self, term: Term, noise: np.ndarray) -> None:
        super().__init__(term)
        self.noise = per_frame(noise)

    def start(self, x: np.ndarray, relaxation: float) -> None:
        super().start(self.noise * x, relaxation)

    def step(self, e: np.ndarray, relaxation: float, pull: np.ndarray) -> float:
        own = np.zeros_like(pull)
        gap = super().step(self.noise * e, relaxation, own)
        pull += self.noise * own
        return gap


def terms_prior(terms: PriorTerms, whitening: Whitening, shape: tuple[int, ...], *, split_tv: bool = False) -> Prior:
    """The terms as blocks. Each one's step is derived from the noise and its operator's norm, times its `weight`."""
    listed: list[Term] = []
    for each in terms:
        if isinstance(each, TotalVariation):
            listed += (
                [Term(block, weight=1 / len(each.blocks())) for block in each.blocks()] if split_tv else [each.term()]
            )
        elif isinstance(each, Term | Functional):
            listed.append(each if isinstance(each, Term) else Term(each))
        else:
            raise InputError(
                f"the prior holds a {type(each).__name__}; list Term and Functional objects of petrecon.proximal"
            )
    blocks, typical = [], float(np.median(whitening.noise))
    for term in listed:
        if term.operator and tuple(term.operator.input_shape) != shape:
            raise InputError(
                f"a prior term acts on {term.operator.input_shape}; make it for (frame, z, y, x) = {shape}"
            )
        step = _SHARE_OF_Q * term.weight / (typical**2 * (term.operator.norm_squared() if term.operator else 1.0))
        blocks.append(
            _OnActivity(Term(whitening.voxels_per_cell * term.functional, term.operator, weight=step), whitening.noise)
        )
    constant = _SHARE_OF_Q * sum(term.weight for term in listed) * (whitening.noise / typical) ** 2
    return Prior(np.eye(shape[0]), blocks, np.zeros(shape[0]), constant, checks_gaps=True)
