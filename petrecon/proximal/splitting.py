"""Splitting methods for two terms, and for the prox of a sum. Run them with `solve`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from petrecon.errors import InputError
from petrecon.proximal.driver import Solver, check_range, relative
from petrecon.proximal.protocols import Array, Functional, as_operator, floats


def gradient_step(smooth: Functional, step: float | None, default: float = 1.9, limit: float = 2.0) -> float:
    """A checked step for a gradient method: `default` / β unless one is given, and below `limit` / β."""
    if not 0 < smooth.lipschitz < np.inf:
        raise InputError(f"{type(smooth).__name__} has no Lipschitz gradient; use its prox, or smooth it")
    step = default / smooth.lipschitz if step is None else step
    check_range("step", step, 0, limit / smooth.lipschitz, closed=default == limit)
    return step


def forward_backward(
    f: Functional, smooth: Functional, x0: Array, *, step: float | None = None, relaxation: float = 1.0
) -> Solver:
    """Minimise f + g, with ∇g β-Lipschitz (Combettes and Wajs 2005): x += λ (prox_γf(x - γ∇g(x)) - x), γ < 2/β."""
    gamma = gradient_step(smooth, step)
    check_range("relaxation", relaxation, 0, 1, closed=True)

    def iterates(x: Array) -> Solver:
        while True:
            move = f.prox(x - gamma * smooth.gradient(x), gamma) - x
            x = x + relaxation * move
            yield x, relative(move, x)

    return iterates(floats(x0))


def fista(f: Functional, smooth: Functional, x0: Array, *, step: float | None = None) -> Solver:
    """Forward-backward with momentum (Beck and Teboulle 2009), γ ≤ 1/β. The objective falls as 1/n²."""
    gamma = gradient_step(smooth, step, 1.0, 1.0)

    def iterates(x: Array) -> Solver:
        ahead, t = x, 1.0
        while True:
            new, next_t = f.prox(ahead - gamma * smooth.gradient(ahead), gamma), (1 + (1 + 4 * t * t) ** 0.5) / 2
            residual = relative(new - ahead, new)
            x, ahead, t = new, new + (t - 1) / next_t * (new - x), next_t
            yield x, residual

    return iterates(floats(x0))


def douglas_rachford(f: Functional, g: Functional, x0: Array, *, step: float = 1.0, relaxation: float = 1.5) -> Solver:
    """Minimise f + g (Combettes and Pesquet 2007): s = prox_γg(v); v += λ (prox_γf(2s - v) - s). It yields s."""
    check_range("step", step, 0, np.inf)
    check_range("relaxation", relaxation, 0, 2)

    def iterates(v: Array) -> Solver:
        while True:
            s = g.prox(v, step)
            move = f.prox(2 * s - v, step) - s
            v = v + relaxation * move
            yield s, relative(move, v)

    return iterates(floats(x0))


def dykstra(f: Functional, g: Functional, x: Array) -> Solver:
    """The prox of f + g at x (Bauschke and Combettes 2008, Theorem 3.3)."""
    r = floats(x)
    p = q = np.zeros_like(r)
    while True:
        s = f.prox(r + p, 1.0)
        new = g.prox(s + q, 1.0)
        # The iterate can rest at a wrong point; the corrections p and q cannot.
        residual = max(relative(r - s, x), relative(s - new, x))
        p, q, r = r + p - s, s + q - new, new
        yield r, residual


def parallel_dykstra(functionals: Sequence[Functional], x: Array) -> Solver:
    """The prox of Σ fⱼ at x, with all proxes of an iteration independent (Pustelnik 2010, Theorem 6.16)."""
    points = [floats(x)] * len(functionals)
    while True:
        proxes = [f.prox(point, len(functionals)) for f, point in zip(functionals, points)]
        mean = np.mean(proxes, axis=0)
        points = [mean + point - prox for point, prox in zip(points, proxes)]
        yield mean, max(relative(mean - prox, x) for prox in proxes)


def dual_forward_backward(f: Functional, operator: Any, x: Array, *, step: float | None = None) -> Solver:
    """The prox of f(L ·) at x, for any L (Combettes, Dũng and Vũ 2009), with a step below 2/‖L‖²."""
    operator = as_operator(operator)
    bound = operator.norm_squared()
    sigma = 1.9 / bound if step is None else step
    check_range("step", sigma, 0, 2 / bound)

    def iterates(u: Array) -> Solver:
        dual = np.zeros(operator.output_shape)
        while True:
            image = operator.forward(u)
            move = sigma * (image - f.prox(dual / sigma + image, 1 / sigma))
            dual = dual + move
            u = x - operator.adjoint(dual)
            yield u, relative(move, dual)

    return iterates(floats(x))
