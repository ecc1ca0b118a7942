"""Compartment models as sums of convolved exponentials, and their bounded least-squares fit to many curves."""

import math
from typing import Any

import numpy as np
from numba import prange

from petrecon.kernels.compiling import kernel

Array = np.ndarray

PLASMA, REFERENCE = 0, 1  # parameters (K1, k2, k3, k4, vB) and (R1, k2', BPND)
TABLE_SIZE = 768
_RATE_SCALE = 0.02  # per minute: the table is even in ln(1 + rate / scale)
_MAX_ITERATIONS = 150


@kernel(inline=True, allocates=False)
def modes(family: int, p: Array) -> tuple[float, float, float, float, float]:
    """The curve is a exp(-r t) * input + b exp(-s t) * input + c blood. Returns (a, r, b, s, c)."""
    if family == REFERENCE:
        apparent = p[0] * p[1] / (1 + p[2])
        return p[0] * (p[1] - apparent), apparent, 0.0, 0.0, p[0]
    k2, k3, k4, scale = p[1], p[2], p[3], (1 - p[4]) * p[0]
    gap = math.sqrt((k2 - k4) ** 2 + k3 * (k3 + 2 * (k2 + k4)))
    fast = (k2 + k3 + k4 + gap) / 2
    slow = k2 * k4 / fast if fast > 0 else 0.0
    share = (k3 + k4 - slow) / gap if gap > 1e-12 else 0.5
    return scale * share, slow, scale * (1 - share), fast, p[4]


@kernel()
def modes_of(family: int, parameters: Array) -> Array:
    out = np.empty((len(parameters), 5))
    for i in range(len(parameters)):
        out[i, 0], out[i, 1], out[i, 2], out[i, 3], out[i, 4] = modes(family, parameters[i])
    return out


def table_rates(highest: float) -> tuple[Array, float]:
    """The rates at which convolutions are tabulated, and their step in ln(1 + rate / scale)."""
    step = math.log1p(highest / _RATE_SCALE) / (TABLE_SIZE - 4)
    return _RATE_SCALE * np.expm1((np.arange(TABLE_SIZE) - 1) * step), step


@kernel(inline=True, allocates=False)
def _interpolate(table: Array, step: float, rate: float, out: Array, row: int) -> None:
    """Cubic interpolation of the convolution into out[row], and of its derivative by the rate into out[row + 1]."""
    position = math.log1p(rate / _RATE_SCALE) / step
    i = min(max(int(position), 0), TABLE_SIZE - 4)
    u, chain = position - i, 1 / (step * (rate + _RATE_SCALE))
    for t in range(table.shape[1]):
        a, b, c, d = table[i, t], table[i + 1, t], table[i + 2, t], table[i + 3, t]
        square, cube = (a + c) / 2 - b, (d - a) / 6 + (b - c) / 2
        linear = c - b - square - cube
        out[row, t] = b + u * (linear + u * (square + u * cube))
        out[row + 1, t] = (linear + u * (2 * square + 3 * u * cube)) * chain


@kernel(inline=True, allocates=False)
def _residual(family: int, p: Array, y: Array, model: Any, basis: Array, residual: Array) -> float:
    table, step, blood = model
    a, r, b, s, c = modes(family, p)
    _interpolate(table, step, r, basis, 0)
    _interpolate(table, step, s, basis, 2)
    cost = 0.0
    for t in range(len(y)):
        residual[t] = y[t] - a * basis[0, t] - b * basis[2, t] - c * blood[t]
        cost += residual[t] ** 2
    return cost


@kernel(inline=True, allocates=False)
def _normal_equations(
    family: int, p: Array, free: Array, blood: Array, basis: Array, residual: Array, work: Any
) -> None:
    """JᵀJ and Jᵀr over the free parameters. Only the five numbers of `modes` are differenced."""
    jacobian, normal, gradient = work
    a, r, b, s, c = modes(family, p)
    for i in range(len(free)):
        kept = p[free[i]]
        h = 1e-7 * (abs(kept) + 1e-2)
        p[free[i]] = kept + h
        a2, r2, b2, s2, c2 = modes(family, p)
        p[free[i]] = kept
        da, dr, db, ds, dc = (a2 - a) / h, a * (r2 - r) / h, (b2 - b) / h, b * (s2 - s) / h, (c2 - c) / h
        total = 0.0
        for t in range(len(blood)):
            jacobian[i, t] = da * basis[0, t] + dr * basis[1, t] + db * basis[2, t] + ds * basis[3, t] + dc * blood[t]
            total += jacobian[i, t] * residual[t]
        gradient[i] = total
        for j in range(i + 1):
            total = 0.0
            for t in range(len(blood)):
                total += jacobian[i, t] * jacobian[j, t]
            normal[i, j] = total


@kernel(inline=True, allocates=False)
def _damped_step(normal: Array, gradient: Array, held: Array, damping: float, factor: Array, move: Array) -> None:
    """Marquardt's step by an LDLᵀ factorisation. Held parameters make the moves that `move` already has."""
    n = len(gradient)
    for i in range(n):
        if not held[i]:
            move[i] = gradient[i]
            for j in range(n):
                if held[j]:
                    move[i] -= normal[max(i, j), min(i, j)] * move[j]
    for i in range(n):
        for j in range(i + 1):
            total = 0.0 if held[i] or held[j] else normal[i, j]
            if i == j:
                total = 1.0 if held[i] else total * (1 + damping) + 1e-200
            for k in range(j):
                total -= factor[i, k] * factor[j, k] * factor[k, k]
            factor[i, j] = total if i == j else total / factor[j, j]
        for k in range(i):
            move[i] -= factor[i, k] * move[k]
    for i in range(n - 1, -1, -1):
        move[i] /= factor[i, i]
        for k in range(i + 1, n):
            move[i] -= factor[k, i] * move[k]


@kernel(allocates=False)
def _descend(
    family: int, p: Array, y: Array, model: Any, free: Array, bounds: Array, tolerance: float, scratch: Any
) -> Any:
    """Levenberg-Marquardt within bounds, from p and in place. Returns the cost and whether it converged."""
    basis, residual, work, factor, move, held, trial = scratch
    normal, gradient = work[1], work[2]
    cost, damping = _residual(family, p, y, model, basis, residual), 1e-2
    for _ in range(_MAX_ITERATIONS):
        _normal_equations(family, p, free, model[2], basis, residual, work)
        while True:
            for i, k in enumerate(free):
                held[i] = p[k] <= bounds[0, k] if gradient[i] <= 0 else p[k] >= bounds[1, k]
                move[i] = 0
            for _ in range(len(free)):  # a parameter that crosses a bound stops on it, and the rest move again
                _damped_step(normal, gradient, held, damping, factor, move)
                worst, shortest = -1, 1.0
                for i, k in enumerate(free):
                    room = (bounds[0, k] if move[i] < 0 else bounds[1, k]) - p[k]
                    if not held[i] and abs(room) < shortest * abs(move[i]):
                        worst, shortest = i, abs(room / move[i])
                if worst < 0:
                    break
                held[worst], move[worst] = True, move[worst] * shortest
            for k in range(len(p)):
                trial[k] = p[k]
            for i, k in enumerate(free):
                trial[k] = p[k] + move[i]
                if trial[k] < bounds[0, k] + 1e-14:
                    trial[k] = bounds[0, k]
                elif trial[k] > bounds[1, k] - 1e-14:
                    trial[k] = bounds[1, k]
            new = _residual(family, trial, y, model, basis, residual)
            if new <= cost:
                break
            damping = max(damping * 6, 1e-5)
            if damping > 1e8:
                return cost, True
        for k in range(len(p)):
            p[k] = trial[k]
        if cost - new <= tolerance * cost and damping < 0.1 or cost == new:
            return new, True
        cost, damping = new, max(damping / 4, 1e-9)
    return cost, False


@kernel()
def _fit_chunk(
    family: int, curves: Array, model: Any, starts: Any, free: Array, bounds: Array, tolerance: float, out: Array
) -> None:
    n, m, n_frames = len(free), bounds.shape[1], curves.shape[1]
    work = (np.empty((n, n_frames)), np.empty((n, n)), np.empty(n))
    scratch = (
        np.empty((4, n_frames)),
        np.empty(n_frames),
        work,
        np.empty((n, n)),
        np.empty(n),
        np.empty(n, np.bool_),
        np.empty(m),
    )
    p = np.empty(m)
    for voxel in range(len(curves)):
        out[voxel, m] = np.inf
        for start in starts[voxel]:
            for k in range(m):
                p[k] = start[k]
            cost, converged = _descend(family, p, curves[voxel], model, free, bounds, tolerance, scratch)
            if cost < out[voxel, m]:
                for k in range(m):
                    out[voxel, k] = p[k]
                out[voxel, m], out[voxel, m + 1] = cost, converged


@kernel(parallel=True)
def fit_curves(
    family: int,
    curves: Array,
    table: Array,
    step: float,
    blood: Array,
    starts: Array,
    free: Array,
    bounds: Array,
    tolerance: float,
) -> Array:
    """Per curve: the parameters, the cost and a convergence flag, for the best of its starts. Inputs are weighted."""
    out = np.full((len(curves), bounds.shape[1] + 2), np.nan)
    for chunk in prange(-(-len(curves) // 16)):
        part = slice(16 * chunk, 16 * chunk + 16)
        _fit_chunk(family, curves[part], (table, step, blood), starts[part], free, bounds, tolerance, out[part])
    return out


@kernel(parallel=True)
def best_single_basis(curves: Array, bases: Array) -> Array:
    """For (frame, voxel) curves and unit-norm bases: the fractional index of the best basis, and its coefficient."""
    out = np.empty((2, curves.shape[1]))
    for chunk in prange(-(-curves.shape[1] // 128)):
        start = 128 * chunk
        n = min(128, curves.shape[1] - start)
        block, products = np.zeros((len(curves), 128)), np.zeros((len(bases), 128))
        best, index = np.full(128, -np.inf), np.zeros(128, np.int64)
        for t in range(len(curves)):
            source, target = curves[t, start:], block[t]
            for v in range(n):
                target[v] = source[v]
        for j in range(len(bases)):
            product = products[j]
            for t in range(len(curves)):
                weight, line = bases[j, t], block[t]
                for v in range(128):
                    product[v] += weight * line[v]
            for v in range(128):
                index[v] = j if product[v] > best[v] else index[v]
                best[v] = max(best[v], product[v])
        for v in range(n):
            j, shift = index[v], 0.0
            if 0 < j < len(bases) - 1:  # the top of the parabola through three neighbours
                left, right = products[j - 1, v], products[j + 1, v]
                shift = (right - left) / (2 * (2 * best[v] - left - right) + 1e-300)
                best[v] += shift * (right - left) / 4
            out[0, start + v], out[1, start + v] = j + shift, best[v]
    return out
