"""The parallel proximal algorithm and its extensions."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from petrecon.errors import InputError
from petrecon.kernels.compiling import in_runs, kernel
from petrecon.proximal.driver import Solver, check_range, relative
from petrecon.proximal.operators import Identity
from petrecon.proximal.protocols import Array, Functional, Operator, as_operator, floats
from petrecon.proximal.smooth import has_prox, prox_by_gradient

_CHUNK = 4096  # values that give one partial sum, so that the whole does not depend on the threads


def _shares(weights: Sequence[float] | None, n: int) -> list[float]:
    shares = np.ones(n) if weights is None else np.asarray(weights, float)
    if shares.shape != (n,) or not np.all(shares > 0):
        raise InputError(f"there are {n} functionals; give each a weight above 0")
    return (shares / shares.sum()).tolist()


class Term:
    """The term f(L x) of a criterion. f needs a prox, or a gradient with its Lipschitz constant.

    `step` is the step size η of PPXA+: it sets the speed, not the minimiser. To weigh the term, multiply f by a number.
    `weight` is another name for `step`.
    """

    def __init__(
        self, functional: Functional, operator: Any = None, *, weight: float = 1.0, step: float | None = None
    ) -> None:
        if step is not None and weight != 1:
            raise InputError("step and weight are two names of one number; give only step")
        self.functional, self.weight = functional, weight if step is None else step
        check_range("weight" if step is None else "step", self.weight, 0, np.inf)
        self.operator: Operator | None = None if operator is None else as_operator(operator)

    @property
    def step(self) -> float:
        return self.weight

    def __call__(self, x: Array) -> float:
        return self.functional(x if self.operator is None else self.operator.forward(x))


class Block(Protocol):
    """A term of PPXA+ with its variable v. It keeps s = v - λ p, so that one prox per iteration is enough."""

    def start(self, x: Array, relaxation: float) -> None:
        """Set s so that the first step, with e = x, finds v = L x (or a better guess)."""

    def step(self, e: Array, relaxation: float, rhs: Array) -> float:
        """v = s + λ L e; p = prox(v); s = v - λ p; rhs += η Lᵀ(p - v).

        `rhs` is the right-hand side of the linear system Q g = rhs. Returns ‖p - L e‖ / ‖v‖, or 0.
        """


class TermBlock:
    """Any `Term`, times `strength`, as a block.

    The prox of a smooth function is found by gradient steps from its last value, which is kept as `last_prox`.
    """

    def __init__(self, term: Term) -> None:
        self.term, self.strength = term, 1.0
        self.state = np.zeros(0)
        self.last_prox: Array | None = None

    def start(self, x: Array, relaxation: float) -> None:
        self.operator = self.term.operator or Identity(x.shape)
        image = self.operator.forward(x)
        self.state = (1 - relaxation) * image
        self.last_prox = None if has_prox(self.term.functional, image) else image.copy()

    def step(self, e: Array, relaxation: float, rhs: Array) -> float:
        image, functional, size = self.operator.forward(e), self.term.functional, self.strength / self.term.step
        v = self.state + relaxation * image
        if self.last_prox is None:
            p = functional.prox(v, size)
        else:
            p = self.last_prox = prox_by_gradient(functional, v, size, self.last_prox)
        self.state = (v - relaxation * p).astype(v.dtype, copy=False)
        rhs += self.term.step * self.operator.adjoint((p - v).astype(v.dtype, copy=False))
        return relative(p - image, v)


def _advance(x: Array, e: Array, g: Array, relaxation: float) -> float:
    """e = x + 2 g, and x += λ g. Returns ‖g‖ / ‖x‖, up to 1."""
    sums = np.empty((-(-len(x) // _CHUNK), 2))
    in_runs(_advance_chunks, len(sums), len(x), x, e, g, relaxation, sums)
    moved, size = sums.sum(axis=0).tolist()
    return 0.0 if moved == 0 else np.sqrt(moved / max(size, moved))


@kernel(allocates=False)
def _advance_chunks(first: int, end: int, x: Array, e: Array, g: Array, relaxation: float, sums: Array) -> None:
    for chunk in range(first, end):
        xs, es, gs = x[chunk * _CHUNK :][:_CHUNK], e[chunk * _CHUNK :], g[chunk * _CHUNK :]
        moved, size = 0.0, 0.0
        for i in range(len(xs)):
            es[i] = xs[i] + gs[i] + gs[i]
            xs[i] += relaxation * gs[i]
            moved += np.float64(gs[i]) ** 2
            size += np.float64(xs[i]) ** 2
        sums[chunk, 0], sums[chunk, 1] = moved, size


def run_blocks(
    blocks: Sequence[Block], inverse: Callable[[Array], Array], x: Array, e: Array, relaxation: float
) -> Solver:
    """PPXA+ on started blocks. `x` and the extrapolated point `e`, at first a copy of x, change in place."""
    rhs = np.empty_like(x)
    while True:
        rhs[...] = 0
        gaps = [block.step(e, relaxation, rhs) for block in blocks]
        g = np.ascontiguousarray(inverse(rhs), x.dtype)
        yield x, float(np.max([_advance(x.ravel(), e.ravel(), g.ravel(), x.dtype.type(relaxation)), *gaps]))


def ppxa_plus(
    terms: Sequence[Term], x0: Array, *, inverse: Callable[[Array], Array] | None = None, relaxation: float = 1.5
) -> Solver:
    """Minimise Σ fᵢ(Lᵢ x) by PPXA+ (Pesquet 2010; Pustelnik 2010, Algorithm 13).

        pᵢ = prox of fᵢ/ηᵢ at vᵢ;   g = Q⁻¹ Σ ηᵢ Lᵢᵀ(pᵢ - vᵢ);   vᵢ += λ (Lᵢ(x + 2g) - pᵢ);   x += λ g

    `inverse` applies Q⁻¹ for any Q ⪰ Σ ηᵢ LᵢᵀLᵢ: the excess acts as one more term, the zero function. The closer
    Q is, the faster. The default is the multiple of the identity Σ ηᵢ ‖Lᵢ‖². The relaxation λ lies in (0, 2).
    """
    check_range("relaxation", relaxation, 0, 2)
    x = np.array(floats(x0), order="C")
    blocks = [TermBlock(term) for term in terms]
    for block in blocks:
        block.start(x, relaxation)
    bound = 1.0 if inverse else sum(block.term.step * block.operator.norm_squared() for block in blocks)
    return run_blocks(blocks, inverse or (lambda rhs: rhs / bound), x, x.copy(), relaxation)


def ppxa(
    functionals: Sequence[Functional],
    x0: Array,
    *,
    step: float = 1.0,
    weights: Sequence[float] | None = None,
    relaxation: float = 1.5,
) -> Solver:
    """Minimise Σ fⱼ(x) by PPXA (Combettes and Pesquet 2008, Algorithm 3.1).

        pⱼ = prox of γ fⱼ/ωⱼ at uⱼ;   p = Σ ωⱼ pⱼ;   uⱼ += λ (2p - x - pⱼ);   x += λ (p - x)

    Any step γ > 0 converges. The iterate meets constraints only in the limit.
    """
    check_range("step", step, 0, np.inf)
    terms = [Term(f, step=share / step) for f, share in zip(functionals, _shares(weights, len(functionals)))]
    return ppxa_plus(terms, x0, relaxation=relaxation)


def accelerated_ppxa(
    on_image: Sequence[Functional],
    on_coefficients: Sequence[Functional],
    frame: Operator,
    image0: Array,
    *,
    step: float = 1.0,
    weights: Sequence[float] | None = None,
    relaxation: float = 1.5,
) -> Solver:
    """Minimise Σ gⱼ(Fᵀx) + Σ fⱼ(x) over the coefficients x of a tight frame (Pustelnik 2010, Algorithm 8).

    The iterates are PPXA's, for three frame transforms per iteration however many image terms there are.
    """
    check_range("step", step, 0, np.inf)
    check_range("relaxation", relaxation, 0, 2)
    bound = frame.frame_bound
    if not bound:
        raise InputError("accelerated PPXA needs a tight frame; use ppxa_plus for other operators")
    shares = _shares(weights, len(on_image) + len(on_coefficients))
    image_shares, coefficient_shares = shares[: len(on_image)], shares[len(on_image) :]

    def iterates() -> Solver:
        x = frame.forward(floats(image0)) / bound
        v, u, null = [floats(image0)] * len(on_image), [x] * len(on_coefficients), np.zeros_like(x)
        while True:
            q = [g.prox(vj, bound * step / share) for g, vj, share in zip(on_image, v, image_shares)]
            r = [f.prox(uj, step / share) for f, uj, share in zip(on_coefficients, u, coefficient_shares)]
            mean_image = sum((share * qj for share, qj in zip(image_shares, q)), np.zeros(frame.input_shape))
            p = sum(image_shares) * null + frame.forward(mean_image) / bound
            p = sum((share * rj for share, rj in zip(coefficient_shares, r)), p)
            d = 2 * p - x
            e = frame.adjoint(d)
            v = [vj + relaxation * (e - qj) for vj, qj in zip(v, q)]
            u = [uj + relaxation * (d - rj) for uj, rj in zip(u, r)]
            null = null + relaxation * (d - frame.forward(e) / bound - null)
            x = x + relaxation * (p - x)
            yield x, max([relative(e - qj, e) for qj in q] + [relative(d - rj, d) for rj in r])

    return iterates()
