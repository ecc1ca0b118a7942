"""A reconstruction's record, as a figure and a methods paragraph."""

from typing import Any

import numpy as np

from petrecon.data import DynamicImage
from petrecon.report.drawing import Figure, log_y, panels, styled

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
        "total variation and wavelet sparsity of the components of an orthonormal time basis learned from the scan"
    ),
    "published": "total variation of each frame and sparsity of space-time wavelet coefficients",
}


@styled
def quality_figure(record: dict[str, Any]) -> Figure:
    parts = [key for key in ("counts", "profiles", "residuals", "time_basis") if record.get(key)]
    weights = record.get("weights", {})
    figure, axes = panels(len(parts) + ("trials" in weights) + ("time_basis" in parts), 3, (3.5, 2.6))
    panel = iter(axes)
    if "counts" in parts:
        each = next(panel)
        each.bar(np.arange(len(record["counts"])) + 1, record["counts"])
        each.set(title="Counts per frame", xlabel="frame")
        each.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    if "profiles" in parts:
        each, profile = next(panel), record["profiles"]
        each.plot(profile["radial_mm"], profile["measured"], ".", color="0.55", label="measured")
        for name, colour in (("modelled", "C3"), ("background", "C0")):
            each.plot(profile["radial_mm"], profile[name], color=colour, linewidth=1, label=name)
        each.set(title="Sinogram profile, first views", xlabel="radial position (mm)", ylabel="counts")
        each.legend(fontsize=7)
    if "residuals" in parts:
        each = next(panel)
        each.plot(np.arange(len(record["residuals"])) + 1, np.maximum(record["residuals"], 1e-12))
        each.axhline(record["tolerance"] or np.nan, color="0.5", linestyle=":")
        log_y(each)
        each.set(title=f"Convergence: {record['stopped']}", xlabel="iteration", ylabel="residual")
    if "time_basis" in parts:
        each, basis = next(panel), record["time_basis"]
        each.plot(np.arange(len(basis["components"][0])) + 1, np.transpose(basis["components"]), ".-")
        each.set(title="Time basis: signal components", xlabel="frame")
        each = next(panel)
        each.bar(
            np.arange(len(basis["amplitudes"])) + 1,
            basis["amplitudes"],
            color=[f"C{k}" if k < basis["rank"] else "0.7" for k in range(len(basis["amplitudes"]))],
        )
        log_y(each)
        each.set(title="Their amplitudes, in noise units", xlabel="component")
    if "trials" in weights:
        each, order = next(panel), np.argsort(weights["trials"])
        each.plot(
            np.array(weights["trials"])[order],
            np.array(weights["held_out_divergence"])[order] - min(weights["held_out_divergence"]),
            "o-",
        )
        each.axvline(weights["factor"], color="0.5", linestyle=":")
        each.set(title="Held-out misfit, and the choice", xlabel="factor on the rule's weights")
    return figure


def methods_paragraph(image: DynamicImage, record: dict[str, Any]) -> tuple[str, list[str]]:
    """A paragraph for a paper, and its references."""
    settings, (nz, ny, nx), (dz, dy, dx) = record["settings"], image.values.shape[1:], image.voxel_size_mm
    how, references = _METHODS[settings["method"]]
    text = [
        f"The {len(image.values)} frame{'s were' if len(image.values) > 1 else ' was'} reconstructed with "
        f"petrecon {record['version']} {how}, on {nx} × {ny} × {nz} voxels of {dx:.3g} × {dy:.3g} × {dz:.3g} "
        "mm."
    ]
    if settings["method"] == "ppxa":
        prior = (
            _PRIORS.get(settings["prior"], "a prior of our own")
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
    done, missing = (
        [name for name, applied in record["corrections"].items() if applied == state] for state in (True, False)
    )
    text += [f"Corrections: {', '.join(done)}."] * bool(done) + [f"Not corrected: {', '.join(missing)}."] * bool(
        missing
    )
    return " ".join(text), references
