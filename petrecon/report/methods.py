"""A reconstruction's methods paragraph, with its references."""

from typing import Any

from petrecon.data import DynamicImage
from petrecon.data.scan import applied_and_missing
from petrecon.reconstruction.methods import METHODS
from petrecon.reconstruction.priors import PRIORS


def methods_paragraph(image: DynamicImage, record: dict[str, Any]) -> tuple[str, list[str]]:
    """A paragraph for a paper, and its references."""
    settings, (nz, ny, nx), (dz, dy, dx) = record["settings"], image.values.shape[1:], image.voxel_size_mm
    method, is_static = METHODS[settings["method"]], len(image.values) == 1
    subject, how = f"The {len(image.values)} frames were", method.description
    if is_static:
        subject, how = "The image was", how.removeprefix("jointly, ")
    text = [
        f"{subject} reconstructed with petrecon {record['version']} {how}, "
        f"on {nx} × {ny} × {nz} voxels of {dx:.3g} × {dy:.3g} × {dz:.3g} mm."
    ]
    if "prior" in method.options:
        prior = "a prior of our own"
        if settings["prior"] in PRIORS:
            recipe = PRIORS[settings["prior"]]
            prior = (recipe.static_description if is_static else None) or recipe.description
        prior += ", guided by an anatomical image" * settings["anatomy"]
        text.append(f"The criterion was the Poisson likelihood plus {prior}, with non-negative activity.")
    if "weights" in record:
        text.append(f"The weights were set by {record['weights']['by']}, at a strength of {settings['strength']:g}.")
    if "iterations" in record:
        subsets = f" of {record['subsets']} subsets" if "subsets" in record else ""
        text.append(
            f"It {'converged in' if record['stopped'] == 'converged' else 'ran for'} {record['iterations']} "
            f"iterations{subsets}."
        )
        if settings["psf_fwhm_mm"]:
            text.append(f"The system model included a Gaussian resolution of {settings['psf_fwhm_mm']:.3g} mm FWHM.")
    if record.get("motion", {}).get("corrected"):
        text.append(
            f"Rigid head motion, taken from {record['motion']['source']}, was included in the system model, "
            "with the attenuation following the head."
        )
    if record.get("filter_fwhm_mm"):
        text.append(f"The images were smoothed with a Gaussian of {record['filter_fwhm_mm']:g} mm FWHM.")
    text.append("Corrections applied: {}. Not applied: {}.".format(*applied_and_missing(record["corrections"])))
    return " ".join(text), list(method.references)
