"""How much each frame counts in a fit."""

import numpy as np

from petrecon.data import Nuclide
from petrecon.errors import InputError, unknown
from petrecon.geometry import Frames
from petrecon.kinetics.models.problem import Array

WEIGHT_SCHEMES = ("uniform", "duration", "decay", "decay-squared", "activity", "counts")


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
