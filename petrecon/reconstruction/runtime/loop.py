"""Running a solver for a reconstruction: progress, checkpoints, the user's callback and the record."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np

from petrecon.errors import warn
from petrecon.progress import task
from petrecon.proximal import solve
from petrecon.proximal.driver import Solver
from petrecon.reconstruction.runtime.checkpoint import Arrays, Checkpoint
from petrecon.reconstruction.settings import Settings


def iterate(
    solver: Solver,
    settings: Settings,
    checkpoint: Checkpoint,
    images: Callable[[], np.ndarray],
    *,
    iterations: int,
    tolerance: float | None = None,
    least_iterations: int = 0,
    arrays: Callable[[], Arrays] | None = None,
) -> dict[str, Any]:
    """Iterate, and return the history and the reason for stopping. Without a tolerance, all iterations run."""
    limit = settings.iterations or iterations
    history = list(checkpoint.stages.residuals) if arrays else []
    target = -1.0 if tolerance is None else tolerance if settings.tolerance is None else settings.tolerance

    done = 0.0  # the share of the run, which never falls

    def after_each(_: np.ndarray, residuals: list[float]) -> None:
        nonlocal done
        done = max(done, len(residuals) / limit)
        if target > 0 and residuals[-1] > 0:  # residuals fall about as the square of the iteration
            done = max(done, min(math.sqrt(target / residuals[-1]), len(residuals) / max(least_iterations, 1), 0.99))
        update(done)
        if settings.callback:
            settings.callback(len(residuals), images())
        if arrays and len(residuals) < limit:
            checkpoint.stages.residuals = residuals
            checkpoint.offer(arrays)

    reason = "iteration limit"
    with task("Reconstructing") as update, checkpoint.deferring_signals() if arrays else nullcontext():
        # The criterion is not final before the prior has settled, so the residual does not count until then.
        for end, allowed in ((min(least_iterations - 1, limit), -1.0), (limit, target)):
            if len(history) < end:
                result = solve(solver, tolerance=allowed, max_iterations=end, callback=after_each, history=history)
                history, reason = result.residuals, result.reason
    if tolerance is None:
        return {"iterations": len(history), "stopped": "the iterations asked for"}
    if reason != "converged" and target > 0:
        warn(
            f"the solver stopped unconverged after {limit} iterations (residual {history[-1]:.2g}, "
            f"tolerance {target:g}); raise --iterations"
        )
    return {
        "iterations": len(history),
        "stopped": reason,
        "tolerance": target,
        "residuals": [float(f"{each:.4g}") for each in history],
    }
