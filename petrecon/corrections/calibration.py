"""From count rates to Bq/mL: dead time, and the calibration factor."""

import numpy as np
from scipy import ndimage
from scipy.special import lambertw

from petrecon.data import DynamicImage
from petrecon.data.image import UNCALIBRATED
from petrecon.data.levels import above_mean
from petrecon.errors import InputError, require_non_negative, require_positive, warn


def dead_time_factors(rate_per_s: np.ndarray, dead_time_s: float, *, paralysable: bool = True) -> np.ndarray:
    """The true over the measured rate in each frame, given the whole scanner's dead time per count."""
    require_non_negative(dead_time_s=dead_time_s)
    load = np.asarray(rate_per_s, float) * dead_time_s
    if not np.all((load >= 0) & (load < (1 / np.e if paralysable else 1))):
        raise InputError(f"no true rate gives {np.max(rate_per_s):.3g} counts/s with this dead time; check its unit")
    return np.exp(-lambertw(-load).real) if paralysable else 1 / (1 - load)


def calibration_factor(image: DynamicImage, activity_bq_per_ml: float) -> float:
    """The `calibration` that makes a uniform cylinder read its known activity at the injection time.

    `image` is the cylinder, reconstructed without calibration and with the norm and corrections that patients get.
    Its inner part is averaged: within 0.7 of its radius, in the middle half of its planes.
    """
    require_positive(activity_bq_per_ml=activity_bq_per_ml)
    if image.unit != UNCALIBRATED:
        raise InputError(f"is in {image.unit or 'no stated unit'}; reconstruct the cylinder without --calibration")
    if not (image.decay_corrected and image.nuclide and image.frames):
        raise InputError("is not decay-corrected; reconstruct the cylinder with --nuclide and its frame times")
    applied = image.metadata.get("petrecon", {}).get("corrections", {})
    if applied.get("attenuation") is False:
        raise InputError("is not corrected for attenuation, so the factor would be wrong; reconstruct it with --mu-map")
    if applied.get("scatter") is False:
        warn("the cylinder is not corrected for scatter, so the factor does not suit scans that are")
    volume = np.average(image.values, axis=0, weights=image.frames.duration_s)
    per_plane = ndimage.uniform_filter1d(volume.sum(axis=(1, 2)), 3, mode="nearest")
    planes = np.flatnonzero(per_plane > 0.5 * np.median(per_plane[above_mean(per_plane)]))
    if not len(planes):
        raise InputError("holds no activity; give the image of a uniform cylinder")
    section = volume[planes[len(planes) // 4 : len(planes) - len(planes) // 4]].mean(axis=0)
    smooth = ndimage.gaussian_filter(section, 2)
    depth = ndimage.distance_transform_edt(smooth > 0.5 * np.median(smooth[above_mean(smooth)]))
    return activity_bq_per_ml * image.nuclide.positron_fraction / float(section[depth > 0.3 * depth.max()].mean())
