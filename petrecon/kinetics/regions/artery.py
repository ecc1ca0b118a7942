"""An input function from the image itself."""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
import scipy

from petrecon.data import Blood, DynamicImage, Volume
from petrecon.data.units import conversion
from petrecon.errors import InputError, require_non_negative, require_positive
from petrecon.kernels.filters import gaussian_blur
from petrecon.kinetics.inputs.blood import blood_from_frames
from petrecon.kinetics.regions.curves import as_mask, require_quantitative

_EARLY_S = 150.0
_REACH_MM = 6.0
_WIDTHS_MM = np.arange(0.0, 14.1, 0.5)


def _find_artery(early: np.ndarray, size_mm: tuple[float, ...], diameter_mm: float | None) -> np.ndarray:
    """The blob around the voxel that falls the most after the bolus: its upper half, or so many voxels per plane."""
    smooth = gaussian_blur(early, 3.0, size_mm)
    blobs, _ = scipy.ndimage.label(smooth > 0.5 * smooth.max())
    mask = blobs == blobs.flat[smooth.argmax()]
    if diameter_mm:
        n_voxels, near = (
            max(round(np.pi * diameter_mm**2 / 4 / (size_mm[1] * size_mm[2])), 1),
            scipy.ndimage.binary_dilation(mask, iterations=3),
        )
        for z in np.flatnonzero(mask.any(axis=(1, 2))):
            plane = np.where(near[z], smooth[z], -np.inf)
            mask[z] = near[z] & (plane >= np.sort(plane, axis=None)[-n_voxels])
    return mask


def image_derived_input(
    image: DynamicImage,
    mask: Volume | None = None,
    *,
    diameter_mm: float | None = None,
    fwhm_mm: float | None = None,
    samples: Blood | None = None,
) -> Blood:
    """Whole blood from an artery, corrected for partial volume.

    Around the artery each frame is fitted as blood times the blurred mask, plus a background that is quadratic in
    space. An artery often lies at the edge of a hotter tissue, which a plane cannot follow: late blood would read low.
    The blur is fitted at the bolus, with a plane, since a curved background would take part of the artery's width.

    Parameters
    ----------
    mask : the artery's true extent. Without it the brightest early blob is used, taken to run along the scanner
        with `diameter_mm`, if that is given.
    fwhm_mm : the image's resolution; by default, what best fits the bolus.
    samples : a few late blood samples. They fix what is left of the spill-in from tissue (Chen et al. 1998).
    """
    frames, size = require_quantitative(image), image.voxel_size_mm
    require_positive(diameter_mm=diameter_mm)
    require_non_negative(fwhm_mm=fwhm_mm)
    values, early = np.nan_to_num(image.values), np.flatnonzero(frames.start_s < _EARLY_S)
    if not len(early) or len(frames) < 4:
        raise InputError("the scan misses the bolus, so it holds no input function; give blood samples")
    later = values[min(early[-1] + 2, len(frames) - 1)]
    peak = max(early, key=lambda t: gaussian_blur(values[t] - later, 6.0, size).max())
    artery = (
        as_mask(mask, "artery").resampled(image.affine, values.shape[1:], labels=True) > 0
        if mask
        else _find_artery(values[peak] - later, size, diameter_mm)
    )
    if not artery.any() or artery.mean() > 0.25:
        raise InputError("no artery was found, or its mask holds no voxel of the image; give a mask of it")
    box = scipy.ndimage.find_objects(
        scipy.ndimage.binary_dilation(artery, iterations=int(3 * _REACH_MM / min(size))).astype(np.uint8)
    )[0]
    # The artery is found in the quiet image, and measured in the frames that the prior has not shrunk.
    artery, values = artery[box], np.nan_to_num((image.debiased or image).values[:, *box])
    near = scipy.ndimage.distance_transform_edt(~artery, size) <= max(_REACH_MM, 1.5 * max(size[1:]))
    offsets = np.argwhere(near) - np.argwhere(near).mean(axis=0)
    curved = np.column_stack([offsets, *(a * b for a, b in combinations_with_replacement(offsets.T, 2))])

    def fitted(width_mm: float, frame_values: np.ndarray, shapes: np.ndarray) -> tuple[np.ndarray, float]:
        inside = gaussian_blur(artery.astype(np.float32), width_mm, size)[near]
        design = np.column_stack([inside, 1 - inside, (1 - inside)[:, None] * shapes])
        solution = np.linalg.lstsq(design, frame_values[..., near].T.astype(float), rcond=None)[0]
        return solution, float(np.square(design @ solution - frame_values[..., near].T).sum())

    if fwhm_mm is None:
        fwhm_mm = float(min(_WIDTHS_MM, key=lambda each: fitted(each, values[peak], offsets)[1]))
    blood, tissue = fitted(fwhm_mm, values, curved)[0][:2]
    note = f"image-derived input from {artery.sum()} voxels, corrected for a resolution of {fwhm_mm:g} mm"
    if samples is not None:
        time_s, measured = samples.whole_blood or samples.plasma or samples.curves["parent_plasma"]
        excess = np.interp(time_s, frames.mid_s, blood) - measured * conversion(samples.unit, image.unit)
        around = np.interp(time_s, frames.mid_s, tissue)
        blood = blood - tissue * (around @ excess) / (around @ around)
        note += f" and matched to {len(time_s)} samples"
    return replace(blood_from_frames(frames, blood, image.unit), notes=(note,))
