"""Regional curves from a dynamic image."""

from dataclasses import replace

import numpy as np

from petrecon.data import DynamicImage, Tacs, Volume
from petrecon.data.image import SLICE_TIMES
from petrecon.errors import InputError, warn
from petrecon.geometry import Frames

_LEAST_PROBABILITY = 0.5


def require_quantitative(image: DynamicImage) -> Frames:
    """The image's frames, if it states its timing, unit and decay state."""
    stated = {"FrameTimesStart": image.frames, "Units": image.unit, "ImageDecayCorrected": image.decay_corrected}
    missing = [name for name, value in stated.items() if value is None]
    if missing or image.frames is None:
        raise InputError(f"the image does not state {', '.join(missing)}; add them to its JSON sidecar")
    return image.frames


def check_corrections(image: DynamicImage) -> None:
    """Warn of an image whose sidecar says that it was not corrected for attenuation."""
    stated = str(image.metadata.get("AttenuationCorrection", "")).strip().lower()
    if stated in ("none", "no", "false", "nac", "off", "not corrected", "uncorrected"):
        warn("the image is not corrected for attenuation, so deep regions read too low; reconstruct it with a μ-map")


def as_mask(volume: Volume, role: str, *, is_one_region: bool = True) -> Volume:
    """1 inside and 0 outside. A probability map counts from 0.5; several labels cannot be one region."""
    values = np.nan_to_num(volume.values)
    levels = np.unique(values[values > 0])
    is_probability = len(levels) > 1 and levels[-1] <= 1.001
    if len(levels) > 1 and not is_probability and is_one_region:
        raise InputError(
            f"the {role} has {len(levels)} values up to {levels[-1]:g}, so it is no mask; give one of 0 and 1, "
            "a probability map, or --labels with the region's name"
        )
    if is_probability and levels[-1] < _LEAST_PROBABILITY:
        raise InputError(f"the {role} is a probability map that stays below 0.5; give a mask of 0 and 1")
    inside = values >= _LEAST_PROBABILITY if is_probability else values > 0
    return replace(volume, values=inside.astype(np.int32), names={})


def tacs(image: DynamicImage, labels: Volume) -> Tacs:
    """The mean curve of each label but 0. The labels are matched to the image by affine; NaN voxels are left out.

    Labels that share a name are one region.
    """
    frames = require_quantitative(image)
    check_corrections(image)
    if SLICE_TIMES in image.metadata and len(frames) > 1:
        warn("the slices have their own times, and the curves get those of whole passes; fit the image for Patlak")
    placed = np.rint(labels.resampled(image.affine, image.values.shape[1:], labels=True)).astype(np.int64)
    inside = np.flatnonzero(placed)
    found, index = np.unique(placed.ravel()[inside], return_inverse=True)
    if not len(found):
        raise InputError("no label lies within the image; register the labels to it")
    if lost := [
        labels.names.get(label, str(label)) for label in np.setdiff1d(labels.values, [0, *found]).astype(int).tolist()
    ]:
        warn(f"no voxel of the image lies in {', '.join(lost[:8])}{', ...' * (len(lost) > 8)}; left out")
    named = [labels.names.get(label, f"label-{label}") for label in found.tolist()]
    names = tuple(dict.fromkeys(named))
    index = np.array([names.index(name) for name in named])[index]
    means = np.empty((len(names), len(frames)))
    for t, frame in enumerate(image.values):
        values = frame.ravel()[inside]
        finite = np.isfinite(values)
        with np.errstate(invalid="ignore"):
            means[:, t] = np.bincount(index, np.where(finite, values, 0)) / np.bincount(index, finite)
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
