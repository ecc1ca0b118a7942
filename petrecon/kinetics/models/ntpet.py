"""lp-ntPET: a reference model whose washout rises for a while, as when a neurotransmitter displaces the tracer."""

import itertools
from functools import lru_cache

import numpy as np
import scipy

from petrecon.errors import InputError
from petrecon.kinetics.models.problem import Array, Linearised, Model, Problem

_RISES_MIN, _SHARPNESS = (1, 2, 3, 4, 6, 8, 11, 15, 20, 27), (0.25, 1.0, 4.0)
_N_ONSETS, _SAMPLES_PER_FRAME = 48, 8


def _responses(start_s: Array, duration_s: Array, shapes: Array) -> Array:
    """(shape, frame): the mean of h over each frame, for rows of (tD, tP, α)."""
    within, (tD, tP, alpha) = (np.arange(_SAMPLES_PER_FRAME) + 0.5) / _SAMPLES_PER_FRAME, shapes.T[..., None, None]
    u = np.maximum(((start_s[:, None] + duration_s[:, None] * within) / 60 - tD) / (tP - tD), 0)
    return (u**alpha * np.exp(alpha * (1 - u))).mean(axis=2)


@lru_cache(maxsize=1)
def _library(start_s: tuple[float, ...], duration_s: tuple[float, ...], *fixed: float | None) -> tuple[Array, Array]:
    """The rows of (tD, tP, α) that are tried, where these are not `fixed`; and their responses."""
    end, (tD, tP, alpha) = (start_s[-1] + duration_s[-1]) / 60, fixed
    onsets = np.linspace(0.1 * end, 0.8 * end, _N_ONSETS) if tD is None else [tD]
    tried = itertools.product(onsets, _RISES_MIN, _SHARPNESS if alpha is None else [alpha])
    shapes = np.unique([(onset, onset + rise if tP is None else tP, power) for onset, rise, power in tried], axis=0)
    shapes = shapes[(shapes > 0).all(axis=1) & (shapes[:, 0] < shapes[:, 1]) & (shapes[:, 1] < end)]
    if not len(shapes):
        raise InputError(f"lp-ntpet needs 0 < tD < tP < {end:.4g} min, and alpha above 0; correct --fix")
    return shapes, _responses(np.array(start_s), np.array(duration_s), shapes)


class LpNtpet(Model):
    """C = R1 Cr + k2 ∫Cr - k2a ∫C - γ ∫C h (Normandin et al. 2012), with the best response h of a library.

    h = u^α exp(α (1 - u)) for u = (t - tD) / (tP - tD) > 0: it starts at tD, and is 1 at its peak tP. The coefficients
    are (R1, k2, k2a, γ, tD, tP, α). Without a fixed tD, onsets from a tenth to eight tenths of the scan are tried.
    """

    name, needs, fixable = "lp-ntpet", "reference", ("tD", "tP", "alpha")
    is_slow, leaves_noise, most_replicates = True, True, 64

    @staticmethod
    def _steady(problem: Problem, curves: Array) -> Array:
        """(curve, frame, 3): the columns of R1, k2 and k2a."""
        return np.stack(
            np.broadcast_arrays(problem.blood, problem.integrals(problem.blood), -problem.integrals(curves)), -1
        )

    def limits(self, problem: Problem) -> dict[str, tuple[float, float]]:
        return dict.fromkeys(("R1", "k2", "k2a", "gamma"), (-np.inf, np.inf))

    def search(self, problem: Problem, curves: Array, *, has_offset: bool = False) -> tuple[Array, Array]:
        """The coefficients, and the share of the steady model's squared residuals that the response explains."""
        frames, root, found = problem.frames, np.sqrt(problem.weights), []
        fixed = map(problem.fixed.get, self.fixable)
        library, responses = _library(tuple(frames.start_s), tuple(frames.duration_s), *fixed)
        for curve in curves.astype(float):
            steady = np.nan_to_num(self._steady(problem, curve) * root[:, None])
            steady = np.column_stack([steady, root]) if has_offset else steady
            vectors, columns = np.linalg.qr(steady)[0], problem.integrals(responses * curve) * -root
            left = curve * root - vectors @ (vectors.T @ (curve * root))
            norms = np.einsum("st,st->s", columns, columns) - np.square(columns @ vectors).sum(axis=1)
            gains = np.square(products := columns @ left) / np.maximum(norms, 1e-300)
            gamma = products[best := gains.argmax()] / max(norms[best], 1e-300)
            rest = np.linalg.lstsq(steady, np.nan_to_num(curve * root - gamma * columns[best]), rcond=None)[0]
            found.append([*rest[:3], gamma, *library[best], gains[best] / (left @ left)])
        return np.array(found)[:, :-1], np.array(found)[:, -1]

    def estimate(self, problem: Problem, curves: Array) -> tuple[Array, None]:
        return self.search(problem, curves)[0], None

    def without_response(self, problem: Problem, curve: Array) -> Linearised:
        """The best noise-free curve that has no response."""
        root = np.sqrt(problem.weights)
        steady = np.linalg.lstsq(self._steady(problem, curve) * root[:, None], curve * root, rcond=None)[0]
        line = self.without_noise(problem, np.r_[steady, 0, 1, 2, 1], curve)
        return line._replace(jacobian=line.jacobian[:, :3])

    def free(self, problem: Problem, coefficients: Array) -> Array:
        return np.array([0, 1, 2, 3, *(i for i, name in enumerate(self.fixable, 4) if name not in problem.fixed)])

    def parameters(self, problem: Problem, coefficients: Array) -> dict[str, Array]:
        named = dict(zip(("R1", "k2", "k2a", "gamma", *self.fixable), coefficients.T))
        return named | {"BPND": named["k2"] / named["k2a"] - 1, "response": named["gamma"] / named["k2a"]}

    def linearise(self, problem: Problem, coefficients: Array, curve: Array) -> Linearised:
        shapes = coefficients[4:] + np.vstack([np.zeros(3), 0.01 * np.eye(3)])
        response, *moved = -problem.integrals(
            curve * _responses(problem.frames.start_s, problem.frames.duration_s, shapes)
        )
        by_shape = coefficients[3] * (np.array(moved) - response).T / 0.01
        columns = np.column_stack([self._steady(problem, curve), response, by_shape])
        return Linearised(problem.frames.mid_s / 60, curve, columns[:, :4] @ coefficients[:4], columns)

    def without_noise(self, problem: Problem, coefficients: Array, curve: Array) -> Linearised:
        """The equation solved for C. Its right side alone would carry the running integral of the curve's noise."""
        line, (k2a, gamma) = self.linearise(problem, coefficients, curve), coefficients[2:4]
        response = _responses(problem.frames.start_s, problem.frames.duration_s, coefficients[None, 4:])[0]
        left = np.eye(len(curve)) + problem.integrals(np.diag(k2a + gamma * response)).T
        solved = scipy.linalg.solve_triangular(
            left,
            np.column_stack([line.jacobian[:, :2] @ coefficients[:2], line.jacobian]),
            lower=True,
            check_finite=False,
        )
        return Linearised(line.x, curve, solved[:, 0], solved[:, 1:])
