"""The one loop that runs every solver. A solver is a generator of (iterate, residual)."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from petrecon.errors import InputError
from petrecon.plottable import Plottable
from petrecon.proximal.protocols import Array

Solver = Iterator[tuple[Array, float]]

# A splitting method's iterate can pause while its other variables move, so one small residual is not enough.
_QUIET_ITERATIONS = 3


@dataclass(frozen=True, eq=False, repr=False)
class Result(Plottable):
    """The last iterate, the history, and why the solver stopped: "converged", "iteration limit" or "stopped"."""

    x: Array
    reason: str
    residuals: list[float]
    objectives: list[float]

    @property
    def converged(self) -> bool:
        return self.reason == "converged"

    def __repr__(self) -> str:
        return f"Result({self.reason} after {len(self.residuals)} iterations, residual {self.residuals[-1]:.2g})"


def solve(
    solver: Solver,
    *,
    tolerance: float = 1e-6,
    max_iterations: int = 1000,
    objective: Callable[[Array], float] | None = None,
    callback: Callable[[Array, list[float]], bool | None] | None = None,
    history: list[float] | None = None,
) -> Result:
    """Run a solver until its relative residual stays below `tolerance` for three iterations.

    `objective` is recorded at every iterate. `callback(x, residuals)` stops the run by returning True; solvers
    may reuse `x`, so copy it to keep it. A solver can be passed again to go on, with the residuals so far as
    `history`. A residual that is not finite raises `FloatingPointError`.
    """
    if max_iterations < 1:
        raise InputError(f"the number of iterations is {max_iterations}; give 1 or more")
    residuals, objectives, reason = list(history or []), [], "iteration limit"
    for x, residual in itertools.islice(solver, max(max_iterations - len(residuals), 1)):
        if not math.isfinite(residual):
            raise FloatingPointError(f"the solver diverged at iteration {len(residuals) + 1}; lower its step size")
        residuals.append(float(residual))
        if objective:
            objectives.append(objective(x))
        asks_to_stop = callback and callback(x, residuals)
        if len(residuals) >= _QUIET_ITERATIONS and max(residuals[-_QUIET_ITERATIONS:]) <= tolerance:
            reason = "converged"
            break
        if asks_to_stop:
            reason = "stopped"
            break
    return Result(x, reason, residuals, objectives)


def relative(change: Array, reference: Array) -> float:
    """‖change‖ / ‖reference‖, and at most 1, which also serves a reference of zero."""
    size = float(np.linalg.norm(change))
    return size and size / max(float(np.linalg.norm(reference)), size)


def check_range(name: str, value: float, low: float, high: float, *, closed: bool = False) -> None:
    """Refuse a parameter outside the range in which a solver is proved to converge."""
    if not (low < value < high or (closed and value == high)):
        raise InputError(f"{name} is {value:g}; convergence needs {low:g} < {name} {'<=' if closed else '<'} {high:g}")
