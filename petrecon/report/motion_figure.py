"""The poses or fields of a reconstruction or a realignment."""

from typing import Any

import numpy as np

from petrecon.data import DynamicImage, Fields, Volume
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


@styled
def fields_figure(record: dict[str, Any], image: DynamicImage | None) -> Figure:
    """The last two minutes of the breathing signal, the slow change by frame, and the largest field over the image."""
    fields = image.fields if image else None
    figure, axes = panels(("breathing" in record) + ("largest_mm" in record) + bool(fields), 3, (3.5, 2.6))
    if breathing := record.get("breathing"):
        axes[0].plot(breathing["time"][-360:], breathing["amplitude"][-360:], linewidth=0.8)
        axes[0].set(
            title="Breathing", xlabel="time from the start of the scan (s)", ylabel="amplitude; inspiration is up"
        )
    if sizes_mm := record.get("largest_mm"):
        own = axes[bool(breathing)]
        own.plot(np.arange(len(sizes_mm)) + 1, sizes_mm, ".-")
        own.set(title="Slow change", xlabel="frame", ylabel="largest displacement (mm)")
    if image and fields:
        _show_field(axes[-1], image, fields)
    return figure


def _show_field(axes: Any, image: DynamicImage, fields: Fields) -> None:
    """In the coronal plane through its largest vector, or in the only plane of a single ring."""
    sizes = np.linalg.norm(fields.values, axis=1)
    index, *voxel = np.unravel_index(sizes.argmax(), sizes.shape)
    up, through = (2, 1) if image.values.shape[1] > 1 else (1, 2)
    ends = np.sort(
        (image.affine[:3, :3] @ np.outer(np.array(image.values.shape[:0:-1]) - 1, [0, 1])).T + image.affine[:3, 3],
        axis=0,
    )
    step_mm, affine = float(np.ptp(ends[:, 0])) / 120, np.zeros((4, 4))
    affine[[0, up, through, 3], [0, 1, 2, 3]] = step_mm, step_mm, step_mm, 1
    affine[:3, 3] = ends[0]
    affine[through, 3] = (fields.affine @ [*voxel[::-1], 1])[through] if up == 2 else ends[0, 2]
    shape = (1, int(np.ptp(ends[:, up]) / step_mm) + 1, 121)
    plane = image.volume(len(image.values) - 1).resampled(affine, shape)[0]
    axes.imshow(plane, cmap="gray_r", origin="lower", vmin=0, vmax=np.nanpercentile(plane, 99.5))
    arrows = (
        Volume(fields.values[index, i], fields.affine).resampled(affine, shape)[0, 3::6, 3::6] / step_mm
        for i in (0, up)
    )
    axes.quiver(
        np.arange(3, shape[2], 6),
        np.arange(3, shape[1], 6),
        *arrows,
        color="C3",
        angles="xy",
        scale_units="xy",
        scale=1,
    )
    axes.set(title=f"Displacement, to scale (up to {sizes.max():.0f} mm)", xticks=[], yticks=[], xlabel="left to right")
