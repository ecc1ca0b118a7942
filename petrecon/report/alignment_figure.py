"""A scan's motion, and its labels on its image, for a look at a whole study."""

import numpy as np

from petrecon.corrections.heads import summed
from petrecon.data import DynamicImage, Volume
from petrecon.report.drawing import Figure, display_range, styled, upright


@styled
def alignment_figure(image: DynamicImage, labels: Volume) -> Figure:
    """Three planes of the mean image through the labels' centre, with their edges; and each frame's displacement."""
    figure = Figure(figsize=(10, 2.5), layout="constrained")
    *views, course = figure.subplots(1, 4)
    pet, affine = upright(summed(image).values, image.affine)
    size, top = np.linalg.norm(affine[:3, :3], axis=0)[::-1], display_range(pet)[1]
    finer = np.diag([0.5, 0.5, 0.5 if len(pet) > 1 else 1, 1.0])
    finer[:3, 3] = (np.diag(finer)[:3] - 1) / 2
    placed = labels.resampled(
        affine @ finer, tuple(np.rint(pet.shape / np.diag(finer)[2::-1]).astype(int)), labels=True
    )
    centre = np.median(np.argwhere(placed), axis=0).astype(int)
    for axis, (axes, title) in enumerate(zip(views, ("axial", "coronal", "sagittal"))):
        plane, own = (
            pet.take(centre[axis] * pet.shape[axis] // placed.shape[axis], axis),
            placed.take(centre[axis], axis),
        )
        edges = (own != np.roll(own, 1, 0)) | (own != np.roll(own, 1, 1))
        height, width = np.delete(size * pet.shape, axis)
        box = {"origin": "lower", "extent": (0, width, 0, height)}
        axes.imshow(plane, cmap="gray", vmin=0, vmax=top, **box)
        axes.imshow(np.where(edges, 1.0, np.nan), cmap="autumn", alpha=0.55, **box)
        axes.set(title=title + ", right on the left" * (axis < 2), xlim=(width, 0))
        axes.set_axis_off()
    record = image.metadata.get("petrecon", {})
    motion = record.get("realignment") or record.get("motion_seen") or record.get("motion") or {}
    if "measured_mm" in (poses := motion.get("poses", {})):
        errors = np.array(poses["error_mm"])
        shown = errors < max(5 * np.median(errors), 1e-9)
        course.errorbar(np.flatnonzero(shown) + 1, np.array(poses["measured_mm"])[shown], errors[shown], fmt="o")
    state = "corrected" if motion.get("corrected") else "left as it was" if poses else "not sought"
    course.set(
        title=f"Motion: {state}", xlabel="frame", ylabel="displacement (mm)", ylim=(0, max(course.get_ylim()[1], 2))
    )
    return figure
