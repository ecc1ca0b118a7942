"""Regional curves from a dynamic image."""

import numpy as np

from petrecon.data import DynamicImage, Tacs, Volume
from petrecon.errors import InputError, warn
from petrecon.geometry import Frames


def require_quantitative(image: DynamicImage) -> Frames:
    """The image's frames, if it states its timing, unit and decay state."""
    stated = {"FrameTimesStart": image.frames, "Units": image.unit, "ImageDecayCorrected": image.decay_corrected}
    missing = [name for name, value in stated.items() if value is None]
    if missing or image.frames is None:
        raise InputError(f"the image does not state {', '.join(missing)}; add them to its JSON sidecar")
    return image.frames


def tacs(image: DynamicImage, labels: Volume) -> Tacs:
    """The mean curve of each label but 0. The labels are matched to the image by affine; NaN voxels are left out."""
    frames = require_quantitative(image)
    placed = np.rint(labels.resampled(image.affine, image.values.shape[1:], labels=True)).astype(np.int64)
    inside = np.flatnonzero(placed)
    found, index = np.unique(placed.ravel()[inside], return_inverse=True)
    if not len(found):
        raise InputError("no label lies within the image; register the labels to it")
    if lost := [
        labels.names.get(label, str(label)) for label in np.setdiff1d(labels.values, [0, *found]).astype(int).tolist()
    ]:
        warn(f"no voxel of the image lies in {', '.join(lost[:8])}{', ...' * (len(lost) > 8)}; left out")
    means = np.empty((len(found), len(frames)))
    for t, frame in enumerate(image.values):
        values = frame.ravel()[inside]
        finite = np.isfinite(values)
        with np.errstate(invalid="ignore"):
            means[:, t] = np.bincount(index, np.where(finite, values, 0)) / np.bincount(index, finite)
    names = distinct([labels.names.get(label, f"label-{label}") for label in found.tolist()])
    return Tacs(frames, names, means, image.unit, bool(image.decay_corrected), image.nuclide)


def distinct(names: list[str]) -> tuple[str, ...]:
    """Repeated names get a number."""
    seen: dict[str, None] = {}
    for name in names:
        candidate, n = name, 1
        while candidate in seen:
            candidate, n = f"{name}_{n + 1}", n + 1
        seen[candidate] = None
    return tuple(seen)
