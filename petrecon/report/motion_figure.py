"""The poses of a reconstruction or a realignment, against time."""

from typing import Any

import numpy as np

from petrecon.geometry.poses import PARAMETER_NAMES
from petrecon.report.drawing import Figure, panels, styled


@styled
def motion_figure(poses: dict[str, Any]) -> Figure:
    """The shifts and rotations that were applied, and the displacement that was measured in each span."""
    figure, (shifts, rotations, *measured) = panels(2 + ("measured_mm" in poses), 3, (3.5, 2.6))
    when = np.divide(poses["time"], 60) if "time" in poses else np.arange(len(poses["trans_x"])) + 1
    for name, direction in zip(PARAMETER_NAMES, ("right", "front", "up", "nod", "tilt", "turn")):
        axes, scale = (shifts, 1) if name.startswith("trans") else (rotations, 180 / np.pi)
        axes.step(when, np.multiply(poses[name], scale), ".-", where="post", label=f"{name[-1]}, {direction}")
    for axes, title, unit in ((shifts, "Shifts applied", "mm"), (rotations, "Rotations applied", "degrees")):
        axes.set(title=title, ylabel=unit)
        axes.legend(fontsize=7)
    for axes in measured:
        errors = np.array(poses["error_mm"])
        shown = errors < max(5 * np.median(errors), 1e-9)
        axes.errorbar(when[shown], np.array(poses["measured_mm"])[shown], errors[shown], fmt="o")
        axes.set(title="Displacement measured", ylabel="mm, RMS over the object", ylim=(0, None))
    for axes in (shifts, rotations, *measured):
        axes.set_xlabel("time from the start of the scan (min)" if "time" in poses else "frame")
    return figure
