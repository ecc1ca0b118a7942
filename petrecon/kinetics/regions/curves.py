"""Regional curves from a dynamic image."""

from dataclasses import replace
from typing import Any

import numpy as np

from petrecon.data import DynamicImage, Tacs, Volume
from petrecon.data.timeline import INJECTION_UNKNOWN
from petrecon.errors import InputError, unknown, warn
from petrecon.geometry import Frames
from petrecon.geometry.blur import Fwhm, fwhm_text
from petrecon.kinetics.regions.basis import named_regions
from petrecon.kinetics.regions.partial_volume import part_values
from petrecon.kinetics.regions.slice_times import at_frame_times

_LEAST_PROBABILITY = 0.5
_JOINT_METHODS = ("ppxa", "pca-em", "fb-dr")
CURVES_WARNING = "a warning came with the curves: "  # starts a note
SHARED_NOISE = "the image's frames were reconstructed together"  # starts a note
_WITHOUT_DEBIASED = (
    f"{SHARED_NOISE}, and it has no debiased frames, so small regions lean towards their neighbours and fits get no "
    "errors; keep the _debiased file beside an unchanged image of the default method, or take curves from the scan"
)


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


def warnings_of(image: DynamicImage) -> list[str]:
    """Those that its record holds. A map's are among its fit's settings, with those of the image that was fitted."""
    record = image.metadata.get("petrecon", {})
    settings = record["settings"] if isinstance(record.get("settings"), dict) else {}
    direct = settings["reconstruction"] if isinstance(settings.get("reconstruction"), dict) else {}
    lists = (record.get("warnings"), settings.get("warnings"), settings.get("image_warnings"), direct.get("warnings"))
    return list(dict.fromkeys(str(message) for each in lists if isinstance(each, list) for message in each))


def shares_noise(image: DynamicImage) -> bool:
    """Whether its frames were reconstructed together, so that the scatter of a curve does not show its noise."""
    record = image.metadata.get("petrecon", {})
    settings = record.get("settings")
    is_joint = "denoising" in record or (isinstance(settings, dict) and settings.get("method") in _JOINT_METHODS)
    return is_joint and len(image.values) > 1 and not record.get("is_debiased")


def tacs(image: DynamicImage, labels: Volume, *, pvc: str | None = None, psf_fwhm_mm: Fwhm | None = None) -> Tacs:
    """The mean curve of each label but 0. The labels are matched to the image by affine; NaN voxels are left out.

    The image's debiased frames are used, if it has them.
    Labels that share a name are one region. `pvc="gtm"` corrects for partial volume, given the image's resolution.
    """
    frames = require_quantitative(image)
    check_corrections(image)
    image = at_frame_times(image.debiased or image)
    notes = (*(f"{CURVES_WARNING}{each}" for each in warnings_of(image)), *[_WITHOUT_DEBIASED] * shares_noise(image))
    if shares_noise(image):
        warn(_WITHOUT_DEBIASED)
    empty = Tacs(frames, ("",), np.zeros((1, len(frames))), image.unit, bool(image.decay_corrected), image.nuclide)
    empty = replace(empty, is_timed=not image.metadata.get(INJECTION_UNKNOWN))
    if pvc is not None:
        if pvc.lower() != "gtm":
            raise unknown("correction for curves", pvc, ["gtm"])
        basis, by_part = part_values(image, labels, psf_fwhm_mm)
        notes += (
            f"partial volume was corrected by the geometric transfer matrix, for {fwhm_text(psf_fwhm_mm or 0)} mm FWHM",
        )
        known: dict[str, Any] = {"volumes_ml": basis.volumes_ml, "labels": basis.regions, "notes": notes}
        return replace(empty, names=tuple(basis.regions), values=basis.to_regions @ by_part.T, **known)
    if psf_fwhm_mm is not None:
        raise InputError("an image's resolution is used only to correct it; add --pvc gtm, or drop --psf")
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
    volumes = dict(zip(names, (np.bincount(index) * abs(np.linalg.det(image.affine)) / 1000).tolist()))
    return replace(
        empty, names=names, values=means, notes=notes, volumes_ml=volumes, labels=named_regions(labels, found)
    )
