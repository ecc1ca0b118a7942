"""The delay of the blood: one of its own for each curve, and what a shared one adds to the errors."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from petrecon.kinetics.choices import MAX_DELAY_S, delay_model
from petrecon.kinetics.problem import Array, Linearised, Model, Problem

_STEP_S = 0.25
_SEARCH_S = ((MAX_DELAY_S, 4.0), (3.0, 1.0), (0.75, _STEP_S))  # the reach and step of each round


class OwnDelay(Model):
    """A compartment model with the delay as one more coefficient, found on ever finer grids."""

    needs, leaves_noise, is_slow, needs_uptake = "plasma", True, True, True

    def __init__(self, model: Model) -> None:
        self.model, self.name, self.fixable = model, model.name, model.fixable

    def estimate(self, problem: Problem, curves: Array) -> tuple[Array, Array]:
        costs, codes = np.full(len(curves), np.inf), np.zeros(len(curves), np.uint8)
        best = np.full((len(curves), self.model.estimate(problem, curves[:1])[0].shape[1] + 1), 0.0)
        for reach, step in _SEARCH_S:
            trials = best[:, -1:] + np.arange(-reach, reach + step / 2, step)
            trials[np.abs(trials) > MAX_DELAY_S] = MAX_DELAY_S
            for delay_s in np.unique(trials).tolist():
                rows = np.flatnonzero((trials == delay_s).any(axis=1))
                moved = replace(problem.delayed(delay_s), thorough=problem.thorough and step == _STEP_S)
                found, code = self.model.estimate(moved, curves[rows])
                cost = np.square(self.model.predict(moved, found) - curves[rows]) @ problem.weights
                wins = cost < costs[rows]
                best[rows[wins]] = np.column_stack([found, np.full(len(rows), delay_s)])[wins]
                costs[rows[wins]], codes[rows[wins]] = cost[wins], 0 if code is None else code[wins]
        return best, codes | (np.abs(best[:, -1]) == MAX_DELAY_S)

    def limits(self, problem: Problem) -> dict[str, tuple[float, float]]:
        return self.model.limits(problem) | {"delay": (-MAX_DELAY_S, MAX_DELAY_S)}

    def free(self, problem: Problem, coefficients: Array) -> Array:
        return np.r_[self.model.free(problem, coefficients[:-1]), len(coefficients) - 1]

    def parameters(self, problem: Problem, coefficients: Array) -> dict[str, Array]:
        return self.model.parameters(problem, coefficients[:, :-1]) | {"delay": coefficients[:, -1]}

    def linearise(self, problem: Problem, coefficients: Array, curve: Array) -> Linearised:
        moved = problem.delayed(float(np.nan_to_num(coefficients[-1])))
        line = self.model.linearise(moved, coefficients[:-1], curve)
        return line._replace(
            jacobian=np.column_stack([line.jacobian, _slopes(self.model, moved, coefficients[None, :-1])[0]])
        )


def _slopes(model: Model, problem: Problem, coefficients: Array) -> Array:
    """(curve, frame): how the fitted curves change per second of delay."""
    later, earlier = (model.predict(problem.delayed(s), coefficients) for s in (_STEP_S, -_STEP_S))
    return (later - earlier) / (2 * _STEP_S)


def through_delay(model: Model, problem: Problem, curves: Array, shares: Array) -> Callable[[Array], Array]:
    """For a delay that was fitted to the mean curve `shares @ curves`: moves of the curves that stand for its change.

    To first order, noise e changes it by the delay's row of the pseudo-inverse of the Jacobian, times `shares @ e`.
    A later input is the same as earlier curves.
    """
    plain = replace(problem, weights=np.ones(len(problem.frames)), fixed={}, bounds={}, thorough=False)
    tissue, curves = delay_model(model), np.nan_to_num(curves)
    found = tissue.estimate(plain, np.vstack([shares @ curves, curves]))[0]
    slopes, line = _slopes(tissue, plain, found), tissue.linearise(plain, found[0], shares @ curves)
    columns = np.nan_to_num(np.column_stack([line.jacobian[:, tissue.free(plain)], slopes[0]]))
    norms = np.linalg.norm(columns, axis=0) + 1e-300
    influence = np.linalg.pinv(columns / norms, 1e-6)[-1] / norms[-1]
    return lambda moves: -(shares @ np.nan_to_num(moves) @ influence)[:, None, None] * slopes[1:]
