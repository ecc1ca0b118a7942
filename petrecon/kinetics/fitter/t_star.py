"""The time t* from which a graphical model is fitted.

Such a plot looks straight long before its slope has settled. So t* is the earliest start from which the outcome no
longer changes with the start: every later start gives the same to within 1 %, or to within what noise explains.
"""

from dataclasses import replace

import numpy as np

from petrecon.data.levels import above_mean
from petrecon.errors import InputError
from petrecon.kinetics.models.problem import MIN_FRAMES, Array, Model, Problem

_SAME, _SIGMAS = 0.01, 2.5
_LEAST_OUTCOME = {"VT": 0.0, "BPND": 0.5, "Ki": 0.002}  # smaller ones are judged as if they were this large
_LATEST = 2 / 3  # of the scan: in a map, whose voxels are far noisier than the means that choose t*
_MOST_STARTS, _N_GROUPS, _N_DRAWS = 24, 4, 32


def kinds_of_curve(problem: Problem, curves: Array, *, is_image: bool) -> Array:
    """A few mean curves, from the fastest kinetics to the slowest. An image's are of its brighter half alone."""
    curves = curves[:: len(curves) // 50000 + 1].astype(float)
    curves = curves[np.isfinite(curves).all(axis=1) & (curves != problem.blood).any(axis=1)]
    areas = curves @ problem.frames.duration_s
    if is_image and len(curves):
        # A voxel's own shape is mostly noise, and sorting by it would bend the means. Its level tells the binding.
        is_bright = above_mean(areas)
        curves, areas = curves[is_bright], areas[is_bright]
        order = np.argsort(areas)
    else:
        order = np.argsort(curves @ (problem.frames.duration_s * problem.frames.mid_s) / areas)
    groups = np.array_split(curves[order], max(min(_N_GROUPS, len(curves)), 1))
    return np.array([each.mean(axis=0) for each in groups if len(each)]).reshape(-1, len(problem.frames))


def _with_noise(problem: Problem, curves: Array) -> Array:
    """(1 + draw, curve, frame): the curves, and copies with as much noise again as their late scatter shows."""
    frames = problem.frames
    late = problem.used & (frames.mid_s >= min(frames.end_s[-1] / 6, frames.mid_s[-min(8, len(frames))]))
    basis = np.polynomial.legendre.legvander(np.sqrt(np.abs(frames.mid_s / frames.end_s[-1])), min(late.sum() // 2, 5))
    root = np.sqrt(problem.frames.duration_s)
    weighted, y = (basis * root[:, None])[late], (curves * root).T[late]
    residuals = y - weighted @ np.linalg.lstsq(weighted, y, rcond=None)[0]
    sigmas = np.sqrt(np.square(residuals).sum(axis=0) / max(late.sum() - basis.shape[1], 1))
    draws = np.random.default_rng(0).standard_normal((1 + _N_DRAWS, *curves.shape))
    draws[0] = 0
    return curves + draws * sigmas[:, None] / root


def automatic_t_star_min(model: Model, problem: Problem, curves: Array) -> float:
    """The latest that any of these curves needs."""
    frames = problem.frames
    starts = frames.start_s[problem.used][: 1 - MIN_FRAMES]
    if not len(starts):
        raise InputError(f"{model.name} needs {MIN_FRAMES} frames; give a longer series")
    starts = starts[np.unique(np.searchsorted(starts, np.linspace(starts[0], starts[-1], _MOST_STARTS) - 1e-6))]
    latest_s = _LATEST * frames.end_s[-1] if problem.is_map else np.inf
    last = max(int(np.searchsorted(starts, latest_s, "right")) - 1, 0)
    if not len(curves):
        return float(starts[last]) / 60
    noisy, outcomes = _with_noise(problem, curves), []
    for start_s in starts:
        trial = replace(problem, weights=problem.weights * (frames.start_s >= start_s))
        found = model.parameters(trial, model.estimate(trial, noisy.reshape(-1, len(frames)))[0])
        name = next(each for each in _LEAST_OUTCOME if each in found)
        outcomes.append(found[name].reshape(noisy.shape[:2]))
    for i in range(last):
        changes = np.array(outcomes[i + 1 :]) - outcomes[i]  # (later start, draw, curve)
        allowed = _SAME * np.maximum(np.abs(outcomes[i][0]), _LEAST_OUTCOME[name])
        if np.isfinite(outcomes[i][0]).all() and not np.any(
            np.abs(changes[:, 0]) > np.maximum(allowed, _SIGMAS * changes[:, 1:].std(axis=1))
        ):
            return float(starts[i]) / 60
    return float(starts[last]) / 60
