"""The activity of ordinary tissue in a finished image, which has no μ-map to say where the patient is."""

import numpy as np

from petrecon.corrections.motion.registration import object_mask

_FAR_BELOW = 1 / 8
_OUTLINE_LEVELS = 0.1, 0.2  # of a body's median. Its outline is sharp, so nearly the same voxels lie above both
_SAME_VOLUME = 0.85
_WHOLE_FIELD = 0.9  # of the image's width


def tissue_level(smooth: np.ndarray) -> float:
    """The median in the patient, of a smooth image (z, y, x).

    What is brightest may be a head in a haze of scatter, or a full bladder that outshines its body. They are told apart
    by what lies far below: a body has a sharp outline within the field, whereas haze fades away or fills the field.
    """
    bright = smooth[object_mask(smooth)]
    level = float(np.median(bright)) if bright.size else float(smooth.max())
    faint = np.sort(smooth[(smooth > 0) & (smooth < _FAR_BELOW * level)])
    if not faint.size:
        return level
    # The median by activity, which the air hardly moves; and from there the median by volume.
    sums = np.cumsum(faint, dtype=float)
    lower = float(faint[np.searchsorted(sums, sums[-1] / 2)])
    for _ in range(2):
        lower = float(np.median(smooth[smooth > _OUTLINE_LEVELS[1] * lower]))
    outer, inner = (smooth > each * lower for each in _OUTLINE_LEVELS)
    fills_field = min(outer.any(axis=(0, axis)).mean() for axis in (1, 2)) > _WHOLE_FIELD
    return lower if inner.sum() > _SAME_VOLUME * outer.sum() and not fills_field else level
