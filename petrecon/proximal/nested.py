"""Nested algorithms for f + g + h, with g smooth and h usually a constraint (Chaux, Pesquet and Pustelnik 2009).

Each puts one solver of `splitting` inside another. The inner one stops at `inner_tolerance` or after
`inner_iterations`; its errors must stay summable, so tighten both for high accuracy.
"""

from collections.abc import Callable

from petrecon.proximal.calculus import PlusQuadratic
from petrecon.proximal.driver import Solver, solve
from petrecon.proximal.protocols import Array, Functional
from petrecon.proximal.splitting import douglas_rachford, dykstra, forward_backward


class _InexactProx(Functional):
    def __init__(self, solver: Callable[[Array, float], Solver], tolerance: float, iterations: int) -> None:
        self.solver, self.tolerance, self.iterations = solver, tolerance, iterations
        self.last: Array | None = None

    def prox(self, x: Array, step: float) -> Array:
        def settled(_: Array, residuals: list[float]) -> bool:
            return residuals[-1] <= self.tolerance

        self.last = solve(self.solver(x, step), tolerance=0, max_iterations=self.iterations, callback=settled).x
        return self.last


def fb_dr(
    f: Functional,
    smooth: Functional,
    h: Functional,
    x0: Array,
    *,
    step: float | None = None,
    inner_tolerance: float = 1e-6,
    inner_iterations: int = 100,
) -> Solver:
    """FB[DR]: forward-backward, with the prox of f + h by Douglas-Rachford. One gradient per outer iteration."""

    def inner(w: Array, gamma: float) -> Solver:
        pulled = PlusQuadratic(gamma * h, curvature=1.0, linear=-w)
        # From this start the inner loop ends at once if the prox of f already meets the constraint.
        return douglas_rachford(gamma * f, pulled, 2 * f.prox(w, gamma) - w)

    return forward_backward(_InexactProx(inner, inner_tolerance, inner_iterations), smooth, x0, step=step)


def fb_dykstra(
    f: Functional,
    smooth: Functional,
    h: Functional,
    x0: Array,
    *,
    step: float | None = None,
    inner_tolerance: float = 1e-6,
    inner_iterations: int = 100,
) -> Solver:
    """FB[Dykstra]: forward-backward, with the prox of f + h by Dykstra's algorithm."""
    both = _InexactProx(lambda w, gamma: dykstra(gamma * f, gamma * h, w), inner_tolerance, inner_iterations)
    return forward_backward(both, smooth, x0, step=step)


def dr_fb(
    f: Functional,
    smooth: Functional,
    h: Functional,
    x0: Array,
    *,
    step: float = 1.0,
    inner_tolerance: float = 1e-6,
    inner_iterations: int = 100,
) -> Solver:
    """DR[FB]: Douglas-Rachford, with the prox of g + h by warm-started forward-backward. Many gradients each."""

    def inner(v: Array, kappa: float) -> Solver:
        pulled = PlusQuadratic(kappa * h, curvature=1.0, linear=-v)
        return forward_backward(pulled, kappa * smooth, x0 if both.last is None else both.last)

    both: _InexactProx = _InexactProx(inner, inner_tolerance, inner_iterations)
    return douglas_rachford(f, both, x0, step=step)
