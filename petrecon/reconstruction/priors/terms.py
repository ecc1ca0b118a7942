"""Any list of terms on the activity, as a prior for the engine."""

import numpy as np

from petrecon.errors import InputError
from petrecon.proximal import Functional, Term, TotalVariation
from petrecon.proximal.parallel import TermBlock
from petrecon.reconstruction.likelihood.poisson import per_frame
from petrecon.reconstruction.pilot.whitening import Whitening
from petrecon.reconstruction.settings import PriorTerms
from petrecon.reconstruction.solvers.circulant import Prior

_SHARE_OF_Q = 0.15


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
