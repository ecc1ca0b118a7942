"""A reconstruction's methods paragraph, with its references."""

from typing import Any

from petrecon.data import DynamicImage
from petrecon.data.scan import applied_and_missing

_PPXA = (
    "Combettes PL, Pesquet JC. A proximal decomposition method for solving convex variational inverse problems. "
    "Inverse Problems 24:065014 (2008)."
)
_THESIS = (
    "Pustelnik N. Méthodes proximales pour la résolution de problèmes inverses. "
    "Application à la Tomographie par Émission de Positrons. PhD thesis, Université Paris-Est (2010)."
)
_MLEM = (
    "Shepp LA, Vardi Y. Maximum likelihood reconstruction for emission tomography. IEEE Trans Med Imaging 1:113 (1982)."
)
_METHODS = {
    "ppxa": ("jointly, by the parallel proximal algorithm (PPXA) [1, 2]", [_PPXA, _THESIS]),
    "fb-dr": (
        "jointly, by nested forward-backward and Douglas-Rachford iterations with a space-time wavelet prior [1]",
        [_THESIS],
    ),
    "mlem": ("by ML-EM [1]", [_MLEM]),
    "sieves": ("by ML-EM [1]", [_MLEM]),
    "osem": (
        "by OSEM [1]",
        [
            "Hudson HM, Larkin RS. Accelerated image reconstruction using ordered subsets of projection "
            "data. IEEE Trans Med Imaging 13:601 (1994)."
        ],
    ),
    "kernel-em": (
        "by kernel EM [1]",
        ["Wang G, Qi J. PET image reconstruction using kernel method. IEEE Trans Med Imaging 34:61 (2015)."],
    ),
    "fbp": ("by filtered back-projection after single-slice rebinning", []),
}
_PRIORS = {
    "learned": (
        "total variation and wavelet sparsity of the components of an orthonormal time basis learned from the scan, "
        "adapted to the edges found in early iterations"
    ),
    "published": "total variation of each frame and sparsity of space-time wavelet coefficients",
}


def methods_paragraph(image: DynamicImage, record: dict[str, Any]) -> tuple[str, list[str]]:
    """A paragraph for a paper, and its references."""
    settings, (nz, ny, nx), (dz, dy, dx) = record["settings"], image.values.shape[1:], image.voxel_size_mm
    how, references = _METHODS[settings["method"]]
    subject, priors = f"The {len(image.values)} frames were", _PRIORS
    if len(image.values) == 1:
        subject, how = "The image was", how.removeprefix("jointly, ")
        priors = _PRIORS | {"learned": "total variation and wavelet sparsity"}
    text = [
        f"{subject} reconstructed with petrecon {record['version']} {how}, "
        f"on {nx} × {ny} × {nz} voxels of {dx:.3g} × {dy:.3g} × {dz:.3g} mm."
    ]
    if settings["method"] == "ppxa":
        prior = (
            priors.get(settings["prior"], "a prior of our own")
            + ", guided by an anatomical image" * settings["anatomy"]
        )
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
    if record.get("filter_fwhm_mm"):
        text.append(f"The images were smoothed with a Gaussian of {record['filter_fwhm_mm']:g} mm FWHM.")
    text.append("Corrections applied: {}. Not applied: {}.".format(*applied_and_missing(record["corrections"])))
    return " ".join(text), references
