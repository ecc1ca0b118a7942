"""How blurred a finished image is, from what its sidecar says."""

import re
from typing import NamedTuple

import numpy as np

from petrecon.data import DynamicImage
from petrecon.geometry.blur import Fwhm, across_axis, along_zyx, fwhm_text
from petrecon.geometry.models import known_model

_MODELS_RESOLUTION = r"psf|truex|true-x|sharp ?ir|q\.?clear|qc(fx|hd)|vp(fx|hd)-?s|resolution"
_LEFT_BY_MODEL = 0.3  # of the scanner's FWHM, after the usual few iterations with a resolution model


class ImageBlur(NamedTuple):
    """The whole `fwhm_mm`, (z, y, x); the `scanner_mm` that sets the resolution element; and their `source`."""

    fwhm_mm: np.ndarray
    scanner_mm: float
    source: str


def stated_blur(image: DynamicImage, psf_fwhm_mm: Fwhm | None) -> ImageBlur | None:
    """The one that is given; or else the scanner's with any filter, if the scanner is known."""
    facts, record = image.metadata, image.metadata.get("petrecon", {})
    filter_mm = _filter_mm(facts.get("ReconFilterSize"))
    if psf_fwhm_mm is not None:
        unfiltered_mm = np.sqrt(max(across_axis(psf_fwhm_mm) ** 2 - filter_mm**2, 0))
        return ImageBlur(
            along_zyx(psf_fwhm_mm), float(unfiltered_mm), f"{fwhm_text(psf_fwhm_mm)} mm FWHM, as was given"
        )
    model = known_model(str(facts.get("ManufacturersModelName", "")))
    scanner_mm = record.get("resolution_fwhm_mm") or (model and model.scanner.blur_fwhm_mm)
    if not isinstance(scanner_mm, int | float):
        return None
    scanner_mm = image.nuclide.resolution_mm(scanner_mm) if image.nuclide else scanner_mm
    settings = record.get("settings") if isinstance(record.get("settings"), dict) else {}
    is_modelled = settings.get("psf_fwhm_mm") or re.search(
        _MODELS_RESOLUTION, str(facts.get("ReconMethodName")).lower()
    )
    fwhm_mm = float(np.hypot(scanner_mm * (_LEFT_BY_MODEL if is_modelled else 1), filter_mm))
    source = f"{fwhm_mm:.1f} mm FWHM, from the scanner's {scanner_mm:.1f} mm"
    source += ", a resolution model" * bool(is_modelled) + f" and a filter of {filter_mm:g} mm" * (filter_mm > 0)
    return ImageBlur(np.full(3, fwhm_mm), scanner_mm, f"{source} (--psf)")


def _filter_mm(size: object) -> float:
    """BIDS allows a number, or a list of them."""
    first = size[0] if isinstance(size, list) and size else size
    return float(first) if isinstance(first, int | float) and 0 < first < 30 else 0.0
