"""How good a regional fit is: the residual, AIC and flags."""

import numpy as np

from petrecon.kinetics.models.problem import Array, Model, Problem
from petrecon.kinetics.result import CurveFit

OUTCOMES = ("VT", "BPND", "Ki", "MBF")  # a model's outcome is the first of these that it has
_POOR_RELATIVE_ERROR = 0.2
_SMALL_BINDING = 0.25  # a BPND near 0 is not poorly determined merely for being small


def diagnose(
    model: Model,
    problem: Problem,
    coefficients: Array,
    curve: Array,
    code: int,
    values: dict[str, float],
    errors: dict[str, float],
) -> CurveFit:
    """`values` and `errors` are the parameters'. AIC is n ln(WRSS / n) + 2p."""
    line, used, free = model.linearise(problem, coefficients, curve), problem.used, model.free(problem, coefficients)
    if not np.isfinite(coefficients).all():
        why = "the curve has missing values" if not np.isfinite(curve).all() else "the curve has no usable activity"
        return CurveFit(line.x, line.y, line.fitted, {}, np.nan, np.nan, (f"failed: {why}",))
    n, root = int(used.sum()), np.sqrt(problem.weights[used])
    wrss = float(np.square((line.y - line.fitted)[used] * root).sum())
    flags = [f"{name} at a bound" for name, limits in model.limits(problem).items() if values.get(name) in limits]
    flags += ["not converged"] * bool(code & 2)
    outcome = next((name for name in OUTCOMES if name in errors), None)
    if outcome and not errors[outcome] <= _POOR_RELATIVE_ERROR * max(
        abs(values[outcome]), _SMALL_BINDING * (outcome == "BPND")
    ):
        flags.append(f"{outcome} poorly determined")
    aic = n * np.log(max(wrss, 1e-300) / n) + 2 * len(free) if len(free) else np.nan
    return CurveFit(line.x, line.y, line.fitted, errors, wrss, float(aic), tuple(flags))
