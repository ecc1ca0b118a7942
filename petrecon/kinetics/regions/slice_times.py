"""Images whose slices have their own times, as those of passes over several beds do."""

from dataclasses import replace

import numpy as np
import scipy

from petrecon.data import DynamicImage
from petrecon.data.image import SLICE_TIMES
from petrecon.errors import InputError
from petrecon.geometry import Frames
from petrecon.kinetics.inputs.function import InputFunction
from petrecon.kinetics.models.graphical import Patlak
from petrecon.kinetics.models.problem import MIN_FRAMES, Array, Problem


def slice_times_s(data: object) -> Array | None:
    """(frame, z), with NaN where a frame did not see a slice; or None if the slices share their frames' times."""
    if not isinstance(data, DynamicImage) or SLICE_TIMES not in data.metadata:
        return None
    try:
        return np.array(data.metadata[SLICE_TIMES], float).reshape(data.values.shape[:2])
    except (ValueError, TypeError):
        raise InputError(f"its {SLICE_TIMES} are not a time per frame and slice; restore the sidecar") from None


def at_common_times(problem: Problem, source: InputFunction, curves: Array, planes: Array, times_s: Array) -> Array:
    """Each curve's Patlak line, fitted at its slice's own times and evaluated at the frames'.

    `curves` are (voxel, frame), and `planes` their slices. A slice that too few frames saw gets NaN.
    """
    model, vB, out = Patlak(), problem.fixed.get("vB", 0.0), np.full(curves.shape, np.nan, curves.dtype)
    mid_min = problem.frames.mid_s / 60
    lines = (1 - vB) * np.array([problem.driver.integral(mid_min), problem.driver(mid_min)])
    for z in np.unique(planes):
        weights, rows = problem.weights * np.isfinite(times_s[:, z]), planes == z
        if np.count_nonzero(weights) >= MIN_FRAMES:
            mid_s = np.where(np.isfinite(times_s[:, z]), times_s[:, z], problem.frames.mid_s)
            own = Frames(mid_s - 0.005, np.full(len(mid_s), 0.01))
            at_own = replace(problem, frames=own, weights=weights, blood=source.whole_blood(mid_s / 60))
            out[rows] = model.estimate(at_own, curves[rows])[0] @ lines + vB * problem.blood
    return out


def at_frame_times(image: DynamicImage) -> DynamicImage:
    """Each slice at the middles of the passes, by straight lines through its own times. A region can then span beds."""
    times_s = slice_times_s(image)
    if times_s is None or image.frames is None or len(times_s) < 2:
        return image
    values, mid_s = image.values.copy(), image.frames.mid_s
    for z in np.flatnonzero((np.diff(times_s, axis=0) > 0).all(axis=0)):
        matrix = scipy.interpolate.make_interp_spline(times_s[:, z], np.eye(len(mid_s)), k=1)(mid_s)
        values[:, z] = np.tensordot(matrix, image.values[:, z], 1)
    return replace(
        image, values=values, metadata={key: each for key, each in image.metadata.items() if key != SLICE_TIMES}
    )
