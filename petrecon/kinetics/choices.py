"""What a fit needs decided before it starts: frame weights, the delay and k2'."""

import numpy as np

from petrecon.data import Nuclide
from petrecon.errors import InputError, unknown
from petrecon.geometry import Frames
from petrecon.kinetics.compartments import PlasmaCompartments, Srtm
from petrecon.kinetics.graphical import Mrtm
from petrecon.kinetics.inputs import InputFunction
from petrecon.kinetics.problem import Array, Model, Problem

WEIGHT_SCHEMES = ("uniform", "duration", "decay", "decay-squared", "activity", "counts")
_USUAL_DELAY_S, MAX_DELAY_S = 40.0, 240.0


def frame_weights(scheme: str, frames: Frames, nuclide: Nuclide | None, overall: Array, trues: Array | None) -> Array:
    """With D the duration and F the decay correction: 1, D, D/F, D/F², D/(F C) or D²/(F² trues).

    C is the mean curve of all regions or voxels, never a curve's own noisy values.
    """
    if scheme not in WEIGHT_SCHEMES:
        raise unknown("weights", scheme, WEIGHT_SCHEMES)
    duration = frames.duration_s
    if scheme in ("uniform", "duration"):
        return duration if scheme == "duration" else np.ones(len(frames))
    if nuclide is None:
        raise InputError(f"{scheme} weights need the nuclide; give --nuclide")
    left = nuclide.mean_decay(frames)
    if scheme == "counts":
        if trues is None or len(trues) != len(frames) or not np.any(trues > 0):
            raise InputError("counts weights need the true counts of every frame; give a SIF that has them")
        return (duration * left) ** 2 / np.maximum(trues, 1e-3 * np.max(trues))
    activity = np.maximum(overall, 0.1 * np.abs(overall).max()) if scheme == "activity" else 1
    return duration * left ** (2 if scheme == "decay-squared" else 1) / activity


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


def estimate_k2prime(model: Model, problem: Problem, curves: Array) -> float:
    """The median of a first, unconstrained pass over the curves with the most binding.

    Only curves that wash out count: k2a x the scan's length must reach 1, with k2a = R1 k2' / (1 + BPND). Scalp, bone
    and glands that keep filling have much late activity, but say nothing of the reference region.
    """
    late = curves @ (problem.frames.duration_s * (problem.frames.mid_s > problem.frames.end_s[-1] / 3)).astype(
        curves.dtype
    )
    late = np.nan_to_num(late, nan=-np.inf)
    n = max(1, len(curves) // 3) if problem.thorough else min(max(len(curves) // 200, 1), 2000)
    high = curves[np.argsort(-late)[: len(curves) if problem.thorough else 10 * n]].astype(float)
    high = high[np.isfinite(high).all(axis=1) & (high != problem.blood).any(axis=1)]
    first: Model = Mrtm("mrtm") if isinstance(model, Mrtm) else Srtm("srtm")
    found = first.parameters(problem, first.estimate(problem, high)[0]) if len(high) else {}
    if not np.any(found.get("k2prime", 0) > 0):
        raise InputError("k2' could not be estimated from these curves; give --k2prime")
    k2prime, k2a = found["k2prime"], found["R1"] * found["k2prime"] / (1 + found["BPND"])
    washes_out = (k2prime > 0) & (found["BPND"] > -1) & (k2a * problem.frames.end_s[-1] / 60 >= 1)
    if not washes_out.any():
        raise InputError("no region washes out within the scan, so k2' cannot be estimated; give --k2prime")
    return float(np.median(k2prime[washes_out][:n]))
