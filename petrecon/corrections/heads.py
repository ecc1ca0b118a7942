"""Whether an image shows a head, which moves and registers as one rigid body."""

import numpy as np
from scipy import ndimage

from petrecon.corrections.motion.registration import object_mask
from petrecon.corrections.tissue import tissue_level
from petrecon.data import DynamicImage, Volume
from petrecon.kernels.filters import gaussian_blur

_LEAST_MM = 60.0  # across a monkey's brain
_MOST_MM = 250.0, 290.0  # from side to side, which a trunk exceeds, and from a large man's nose to the back of his head
_HOTTEST = 3.0  # times the usual tissue
_LONGEST_MM = 400.0  # with the neck. A child's or a rabbit's body is longer


def summed(image: DynamicImage) -> Volume:
    """The mean over time."""
    durations = image.frames.duration_s if image.frames else np.ones(len(image.values))
    total = sum(
        np.float32(share) * np.nan_to_num(each, posinf=0, neginf=0)
        for share, each in zip(durations / durations.sum(), image.values)
    )
    return Volume(np.asarray(total), image.affine)


def is_head(image: DynamicImage) -> bool:
    """By the sidecar's BodyPart if it names one, and else by the size of the object's top 15 cm."""
    part = str(image.metadata.get("BodyPart") or "").strip().lower()
    if part and part not in ("n/a", "unknown", "other"):
        return "brain" in part or "head" in part
    smooth = np.maximum(gaussian_blur(summed(image).values, 8.0, image.voxel_size_mm), 0)
    # A full bladder is as large as a small head, and must not outshine its body.
    body = object_mask(np.minimum(smooth, _HOTTEST * tissue_level(smooth)), 0.1)
    pieces, n = ndimage.label(body)
    if not n:
        return False
    sizes = np.bincount(pieces.ravel())[1:]
    indices = np.argwhere(np.isin(pieces, 1 + np.flatnonzero(sizes > 0.3 * sizes.max())))
    return is_head_sized(indices[:, ::-1] @ image.affine[:3, :3].T)


def is_head_sized(ras_mm: np.ndarray) -> bool:
    """For an object's points, (n, 3)."""
    widths_mm = np.ptp(ras_mm[ras_mm[:, 2] > ras_mm[:, 2].max() - 150, :2], axis=0)
    return bool(widths_mm.max() > _LEAST_MM and (widths_mm < _MOST_MM).all() and np.ptp(ras_mm[:, 2]) < _LONGEST_MM)
