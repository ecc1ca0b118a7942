"""Spectral analysis (Cunningham and Jones 1993)."""

from contextlib import suppress

import numpy as np
import scipy

from petrecon.kinetics.models.problem import Array, Linearised, Model, Problem

_N_RATES = 100
_CLEARLY_BETTER = 4.0  # in χ²


class Spectral(Model):
    """A non-negative sum of the plasma convolved with many exponentials, plus whole blood."""

    name, needs, fixable, needs_uptake = "spectral", "plasma", ("vB",), False
    leaves_noise = is_slow = fits_delay = lies_on_bounds = True

    @staticmethod
    def _rates(problem: Problem) -> Array:
        rates = np.geomspace(60 / (3 * problem.frames.end_s[-1]), 60 * 3 / problem.frames.duration_s.min(), _N_RATES)
        return np.r_[0, rates] if problem.trapping else rates

    def limits(self, problem: Problem) -> dict[str, tuple[float, float]]:
        return {"rates": (float(self._rates(problem)[int(problem.trapping)]), float(self._rates(problem)[-1]))}

    def _design(self, problem: Problem) -> Array:
        return np.vstack(
            [problem.driver.convolved(self._rates(problem), problem.frames, averaged=problem.averaged), problem.blood]
        ).T

    def estimate(self, problem: Problem, curves: Array) -> tuple[Array, None]:
        root, vB = np.sqrt(problem.weights), problem.fixed.get("vB")
        design = (self._design(problem) * root[:, None])[problem.used, : None if vB is None else -1]
        norms = np.maximum(np.linalg.norm(design, axis=0), 1e-30)
        design, found = (
            np.ascontiguousarray(design / norms),
            np.full(
                (len(curves), len(norms) + (vB is not None)), vB or 0.0, np.float32 if len(curves) > 1000 else float
            ),
        )
        # Noise can only add to an amplitude, and VT divides the slowest ones by next to nothing. So a voxel gets the
        # rates that hardly decay within the scan only if they fit it clearly better.
        slow = self._rates(problem) * problem.frames.end_s[-1] / 60 < 1.5
        n_slow = int(slow.sum()) * (problem.is_map and not problem.trapping)
        for row, curve in enumerate(curves):
            found[row, : len(norms)], y = np.nan, ((curve - (vB or 0) * problem.blood) * root)[problem.used]
            with suppress(RuntimeError, ValueError):
                amplitudes, misfit = scipy.optimize.nnls(design, y, maxiter=3000)
                if amplitudes[:n_slow].any():
                    fewer, its_misfit = scipy.optimize.nnls(design[:, n_slow:], y, maxiter=3000)
                    variance = misfit**2 / max(len(y) - np.count_nonzero(amplitudes), 1)
                    if its_misfit**2 - misfit**2 < _CLEARLY_BETTER * variance:
                        amplitudes = np.r_[np.zeros(n_slow), fewer]
                found[row, : len(norms)] = amplitudes / norms
        return found, None

    def predict(self, problem: Problem, coefficients: Array) -> Array:
        return coefficients @ self._design(problem).T

    def free(self, problem: Problem, coefficients: Array) -> Array:
        return np.flatnonzero(coefficients[: -1 if "vB" in problem.fixed else None])

    def parameters(self, problem: Problem, coefficients: Array) -> dict[str, Array]:
        vB = coefficients[:, -1]
        amplitudes = coefficients[:, :-1] / (1 - vB[:, None])
        outcome = {"Ki": amplitudes[:, 0]} if problem.trapping else {"VT": amplitudes @ (1 / self._rates(problem))}
        return {"K1": amplitudes.sum(axis=1), "vB": vB} | outcome

    def linearise(self, problem: Problem, coefficients: Array, curve: Array) -> Linearised:
        design = self._design(problem)
        return Linearised(problem.frames.mid_s / 60, curve, design @ coefficients, design)
