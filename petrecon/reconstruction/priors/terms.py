"""Any list of terms of `petrecon.proximal`, as a prior."""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from petrecon.errors import InputError
from petrecon.kernels.filters import mix
from petrecon.proximal import Functional, Term, TotalVariation
from petrecon.proximal.parallel import TermBlock
from petrecon.proximal.smooth import has_prox
from petrecon.reconstruction.priors.recipe import PriorInputs, PriorRecipe
from petrecon.reconstruction.solvers.prior import Prior

PriorTerms = Sequence[Term | Functional]

_SHARE_OF_Q = 0.15  # that each term takes, in whitened units


class _Mixed(TermBlock):
    """A term on the frames `mixing` @ the solver's variable."""

    def __init__(self, term: Term, mixing: np.ndarray) -> None:
        super().__init__(term)
        self.mixing = mixing

    def start(self, x: np.ndarray, relaxation: float) -> None:
        super().start(mix(self.mixing, x), relaxation)

    def step(self, e: np.ndarray, relaxation: float, rhs: np.ndarray) -> float:
        frames = mix(self.mixing, e)
        own = np.zeros_like(frames)
        gap = super().step(frames, relaxation, own)
        mix(self.mixing.T, own, out=rhs, adds=True)
        return gap


def _blocks(listed: list[Term], mixing: np.ndarray, weight: float) -> tuple[list[_Mixed], np.ndarray]:
    """With each component's bound on what they add to Q, by Gershgorin's theorem."""
    blocks, typical = [], float(np.median(np.linalg.norm(mixing, axis=0)))
    for term in listed:
        step = _SHARE_OF_Q * term.step / (typical**2 * (term.operator.norm_squared() if term.operator else 1.0))
        blocks.append(_Mixed(Term(weight * term.functional, term.operator, step=step), mixing))
    return blocks, _SHARE_OF_Q * sum(term.step for term in listed) * np.abs(mixing.T @ mixing).sum(axis=1) / typical**2


def add_terms(prior: Prior, terms: PriorTerms, inputs: PriorInputs) -> None:
    """Add Σ fᵢ(Lᵢ x) of the activity x to the criterion that `prior` is a part of."""
    whitening, listed = inputs.whitening, _listed(terms, inputs.data.shape, split_tv=False)
    blocks, constant = _blocks(listed, whitening.noise[:, None] * prior.basis, whitening.likelihood_weight)
    prior.blocks, prior.constant = [*prior.blocks, *blocks], prior.constant + constant


def _listed(terms: PriorTerms, shape: tuple[int, ...], split_tv: bool) -> list[Term]:
    listed: list[Term] = []
    for each in terms:
        if isinstance(each, TotalVariation):
            blocks = each.blocks() if split_tv else []
            listed += [Term(block, step=1 / len(blocks)) for block in blocks] or [each.term()]
        elif isinstance(each, Term | Functional):
            listed.append(each if isinstance(each, Term) else Term(each))
        else:
            raise InputError(
                f"the prior holds a {type(each).__name__}; list Term and Functional objects of petrecon.proximal"
            )
    for term in listed:
        if term.operator and tuple(term.operator.input_shape) != shape:
            raise InputError(
                f"a prior term acts on {term.operator.input_shape}; make it for (frame, z, y, x) = {shape}"
            )
    return listed


class TermsPrior(Prior):
    """strength x Σ fᵢ(Lᵢ x), where x is (frame, z, y, x) and each fᵢ has a prox or a gradient.

    By default x is the activity, and the sum is added to the Poisson divergence. If `whitened`, x is the activity over
    each frame's noise and the sum is added to the weighted divergence, so that one weight serves every count level.
    A term's step size follows from the noise and its operator's norm, times its own `step`.
    """

    checks_gaps = True

    def __init__(
        self, terms: PriorTerms, inputs: PriorInputs, *, whitened: bool = False, record: dict[str, Any] | None = None
    ) -> None:
        whitening, shape, self._record = inputs.whitening, inputs.data.shape, record or {}
        listed = _listed(terms, shape, split_tv=inputs.solver == "row-groups")
        units, weight = (np.ones(shape[0]), 1.0) if whitened else (whitening.noise, whitening.likelihood_weight)
        self.blocks, self.constant = _blocks(listed, np.diag(units), weight)
        self.basis, self.laplacian = np.eye(shape[0]), np.zeros(shape[0])
        self.rescale(inputs.strength)

    def rescale(self, factor: float) -> None:
        for block in self.blocks:
            block.strength *= factor

    def arrays(self) -> dict[str, np.ndarray]:
        return {f"last_prox{i}": each.last_prox for i, each in enumerate(self.blocks) if each.last_prox is not None}

    def weights(self) -> dict[str, Any]:
        return self._record


def recipe_of_terms(terms: PriorTerms) -> PriorRecipe:
    """A user's own list. It is made for one grid, so the strength cannot be searched on a smaller problem."""
    return PriorRecipe(
        build=lambda inputs: TermsPrior(terms, inputs),
        description="a prior of our own",
        solvers=("circulant", "row-groups"),
    )


def fingerprint_of_terms(terms: PriorTerms, shape: tuple[int, ...]) -> str:
    """For a checkpoint: it changes with what the terms do to a random image, over twelve decades of its size."""
    probe, checksum = np.random.default_rng(0).standard_normal(shape, np.float32), 0
    for term in _listed(terms, shape, split_tv=False):
        image = term.operator.forward(probe) if term.operator else probe
        for size in (1e-6, 1e-3, 1.0, 1e3, 1e6):
            f, x = term.functional, size * image
            answer = f.prox(x, 1 / term.step) if has_prox(f, x) else f.gradient(x) / term.step
            checksum = zlib.crc32(np.ascontiguousarray(answer).data, checksum)
    return f"{checksum:08x}"
