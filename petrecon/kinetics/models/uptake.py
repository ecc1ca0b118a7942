"""Uptake over a window of time: SUV and SUVR."""

import numpy as np

from petrecon.kinetics.models.problem import Array, Linearised, Model, Problem


class Uptake(Model):
    """The weights are each frame's time within the window."""

    needs_uptake = False

    def __init__(self, name: str, needs: str | None) -> None:
        self.name, self.needs = name, needs

    def estimate(self, problem: Problem, curves: Array) -> tuple[Array, None]:
        return np.average(curves[:, problem.used], axis=1, weights=problem.weights[problem.used])[:, None], None

    def free(self, problem: Problem, coefficients: Array) -> Array:
        """The curve's slope over the window is no misfit, so there is no AIC to give."""
        return np.zeros(0, int)

    def parameters(self, problem: Problem, coefficients: Array) -> dict[str, Array]:
        if self.needs:
            return {"SUVR": coefficients[:, 0] / self.estimate(problem, problem.blood[None])[0][0, 0]}
        return {"SUV": coefficients[:, 0] * problem.suv_scale}

    def linearise(self, problem: Problem, coefficients: Array, curve: Array) -> Linearised:
        return Linearised(
            problem.frames.mid_s / 60, curve, np.full_like(curve, coefficients[0]), np.ones((len(curve), 1))
        )
