"""The width of a Gaussian resolution: one FWHM in mm, or one each along x, y and z."""

import numpy as np

from petrecon.errors import InputError

Fwhm = float | tuple[float, float, float]


def along_zyx(fwhm_mm: Fwhm) -> np.ndarray:
    """In the order of an image's axes."""
    widths = np.atleast_1d(np.asarray(fwhm_mm, float))
    if widths.shape not in ((1,), (3,)) or not np.all((widths >= 0) & (widths <= 100)):
        raise InputError(f"a resolution of {fwhm_mm} mm is no scanner's; give one FWHM in mm, or three as X,Y,Z")
    return np.resize(widths[::-1], 3)


def across_axis(fwhm_mm: Fwhm) -> float:
    """The one width that stands for all, where only the size of the blur matters: the transaxial one."""
    return float(along_zyx(fwhm_mm)[1:].mean())


def narrowed(fwhm_mm: Fwhm, by_mm2: float) -> Fwhm:
    """What is left if a blur with this squared FWHM is there already."""
    left = np.sqrt(np.maximum(np.square(fwhm_mm) - by_mm2, 0)).tolist()
    return left if isinstance(left, float) else (left[0], left[1], left[2])


def fwhm_text(fwhm_mm: Fwhm) -> str:
    return " x ".join(f"{each:.3g}" for each in np.atleast_1d(fwhm_mm))
