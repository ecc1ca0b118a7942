"""The delay of the blood: one for all curves, with what it adds to their errors, or one for each."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from petrecon.errors import InputError
from petrecon.geometry import Frames
from petrecon.kinetics.inputs.function import InputFunction
from petrecon.kinetics.models.compartments import PlasmaCompartments
from petrecon.kinetics.models.problem import Array, Linearised, Model, Problem

_USUAL_DELAY_S, MAX_DELAY_S = 40.0, 240.0

_STEP_S = 0.25
_NEARBY_S = tuple(range(-4, 5))  # a second apart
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

    The delay is fitted again to each replicate of that curve. A later input is the same as earlier curves.
    """
    plain = replace(problem, weights=np.ones(len(problem.frames)), fixed={}, bounds={}, thorough=False)
    tissue, curves = delay_model(model), np.nan_to_num(curves)
    found = tissue.estimate(plain, np.vstack([shares @ curves, curves]))[0]
    slopes, mean = _slopes(tissue, plain, found[1:]), tissue.predict(plain, found[:1])

    def further(moves: Array) -> Array:
        means, trials = mean + shares @ np.nan_to_num(moves), [plain.delayed(each) for each in _NEARBY_S]
        costs = np.array(
            [np.square(tissue.predict(each, tissue.estimate(each, means)[0]) - means).sum(axis=1) for each in trials]
        )
        fine_s = np.linspace(_NEARBY_S[0], _NEARBY_S[-1], 401)
        nearest = np.abs(fine_s[:, None] - _NEARBY_S).argmin(axis=1).clip(1, len(_NEARBY_S) - 2)
        u, (left, middle, right) = (
            (fine_s - np.take(_NEARBY_S, nearest))[:, None],
            (costs[nearest + k] for k in (-1, 0, 1)),
        )
        parabolas = middle + u * (right - left) / 2 + u**2 * (left + right - 2 * middle) / 2
        return -fine_s[parabolas.argmin(axis=0)][:, None, None] * slopes

    return further


def delay_model(model: Model) -> PlasmaCompartments:
    """The one with which the delay is fitted."""
    is_irreversible = isinstance(model, PlasmaCompartments) and model.absent == ("k4",)
    return PlasmaCompartments("2tcm", ("k4",) * is_irreversible)


def fit_delay_s(source: InputFunction, frames: Frames, curve: Array, model: Model, averaged: bool) -> float:
    """Search a grid on one low-noise curve, unweighted: weights often hide the rise, which is what fixes the delay."""
    tissue = delay_model(model)
    if frames.start_s[0] > 60 or len(frames) < 8:
        raise InputError("the tracer's arrival was not scanned, so the delay cannot be fitted; give --delay")

    def cost(delay_s: float) -> float:
        moved = source.delayed(delay_s)
        blood = moved.whole_blood.on_frames(frames, averaged=averaged)
        problem = Problem(
            frames=frames,
            weights=np.ones(len(frames)),
            driver=moved.plasma,
            blood=blood,
            averaged=averaged,
            thorough=False,
        )
        return float(np.square(tissue.predict(problem, tissue.estimate(problem, curve[None])[0])[0] - curve).sum())

    def nearest(centre: float, reach: float, step: float) -> float:
        return float(min(centre + np.arange(-reach, reach + step / 2, step), key=cost))

    best = nearest(0.0, _USUAL_DELAY_S, 2.0)
    if abs(best) >= _USUAL_DELAY_S and abs(best := nearest(0.0, MAX_DELAY_S, 4.0)) >= MAX_DELAY_S:
        raise InputError(
            f"the blood fits no delay within {MAX_DELAY_S:g} s, so it is on another clock than the scan; "
            "correct that with --injection-time or --time-unit, or give --delay"
        )
    best = nearest(nearest(best, 2.0, 0.5), 0.4, 0.1)
    return round(float(best), 1) + 0.0
