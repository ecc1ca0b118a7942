"""Partial-volume correction of a finished image, whose resolution is a Gaussian."""

from dataclasses import replace

import numpy as np

from petrecon.data import DynamicImage, Volume
from petrecon.errors import InputError
from petrecon.geometry.blur import Fwhm, along_zyx, fwhm_text
from petrecon.kernels.filters import gaussian_blur
from petrecon.kinetics.regions.basis import RegionBasis, inverse, leading_components
from petrecon.progress import track

_PARTS_AT_ONCE = 8


def part_values(image: DynamicImage, labels: Volume, psf_fwhm_mm: Fwhm | None) -> tuple[RegionBasis, np.ndarray]:
    """The activity of each part, (frame, part), by the symmetric geometric transfer matrix (Sattarivand et al. 2012).

    With R the parts and G the blur, it is the least-squares solution θ of G R θ = image.
    """
    if psf_fwhm_mm is None or not 0 < along_zyx(psf_fwhm_mm).max() <= 30:
        raise InputError("partial-volume correction needs the image's resolution; give its FWHM in mm as --psf")
    known, values = np.isfinite(image.values).all(axis=0), np.nan_to_num(image.values, posinf=0, neginf=0)
    known &= values.any(axis=0)  # where an image was masked, 0 is no measurement
    durations = image.frames.duration_s if image.frames else np.ones(len(values))
    features = gaussian_blur(leading_components(values, durations), along_zyx(psf_fwhm_mm), image.voxel_size_mm)
    basis = RegionBasis(labels, image.affine, features)

    def blurred(images: np.ndarray) -> np.ndarray:
        return gaussian_blur(images.astype(np.float32, copy=False), along_zyx(psf_fwhm_mm), image.voxel_size_mm)

    groups = track(range(0, basis.n_parts, _PARTS_AT_ONCE), "Correcting partial volume")
    normal = np.vstack(
        [basis.sums(blurred(known * blurred(basis.images(slice(k, k + _PARTS_AT_ONCE))))) for k in groups]
    )
    return basis, np.vstack([basis.sums(blurred(known * frame[None])) for frame in values]) @ inverse(normal)


def partial_volume_corrected(image: DynamicImage, labels: Volume, psf_fwhm_mm: Fwhm) -> DynamicImage:
    """Region-based voxelwise correction (Thomas et al. 2011): the image times s / G s.

    G is the image's Gaussian blur, and s is the image of the regions' corrected means, frame by frame.
    """
    basis, by_part = part_values(image, labels, psf_fwhm_mm)
    values = np.empty_like(image.values)
    for t, means in enumerate(np.maximum(by_part, 0)):
        sharp = (basis.fractions @ means).astype(np.float32).reshape(basis.shape)
        blurred = gaussian_blur(sharp, along_zyx(psf_fwhm_mm), image.voxel_size_mm)
        values[t] = image.values[t] * np.divide(
            sharp, blurred, out=np.ones_like(sharp), where=blurred > 1e-3 * means.max()
        )
    return replace(
        image, values=values, metadata=image.metadata | {"PVCMethod": f"RBV, {fwhm_text(psf_fwhm_mm)} mm FWHM"}
    )
