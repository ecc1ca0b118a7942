"""Whether lp-ntPET's response is more than noise.

The best of over a thousand responses always improves the fit, so neither AIC nor an F table can judge it. Instead the
same search runs on simulated curves that have no response, and p is the share of them in which it gains as much.
"""

from dataclasses import replace

import numpy as np

from petrecon.data import DynamicImage, Tacs
from petrecon.data.levels import above_mean
from petrecon.kinetics.models.noise import NoiseModel
from petrecon.kinetics.models.ntpet import LpNtpet
from petrecon.kinetics.models.problem import Array, Problem

_NULL_CURVES, _MOST_KINDS, _FIRST_PASS_S = 999, 200, 180.0


def p_values(model: LpNtpet, problem: Problem, data: Tacs | DynamicImage, curves: Array) -> Array:
    """One per curve, from 0.001 to 1. The gain is a share of a curve's own scatter, so all can use one null sample."""
    sound = np.isfinite(curves).all(axis=1) & curves.any(axis=1) & (curves != problem.blood).any(axis=1)
    found = np.full(len(curves), np.nan)
    if not sound.any():
        return found
    own = curves[sound].astype(float)
    areas = np.abs(own).sum(axis=1)
    kinds = own[above_mean(areas)] if problem.is_map else own
    kinds = kinds[:: len(kinds) // _MOST_KINDS + 1]
    lines = [model.without_response(problem, each) for each in kinds]
    centres, bases = np.array([each.fitted for each in lines]), np.array([each.jacobian for each in lines])
    weights, scatter = (data.weights if isinstance(data, Tacs) else None), (kinds, kinds - centres, bases, problem.used)
    sigmas = np.sqrt(NoiseModel(problem.frames, data.nuclide, weights, *scatter).variances(*scatter))
    rows = np.arange(_NULL_CURVES) % len(kinds)
    noise = np.nan_to_num(sigmas[rows]) * np.random.default_rng(0).standard_normal((_NULL_CURVES, len(problem.frames)))
    # Frames cannot follow the first pass, so the integrals miss a little there, and carry that through the scan. A
    # response must not get the credit for it: the test leaves those frames out, and allows any offset after them.
    later = replace(problem, weights=problem.weights * (problem.frames.start_s >= _FIRST_PASS_S))
    null = np.sort(model.search(later, centres[rows] + noise, has_offset=True)[1])
    found[sound] = 1 - np.searchsorted(null, model.search(later, own, has_offset=True)[1]) / (_NULL_CURVES + 1)
    return found
