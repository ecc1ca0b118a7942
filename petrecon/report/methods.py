"""Methods paragraphs of reconstructions and fits, with their references."""

from itertools import groupby
from typing import Any

from petrecon.data import DynamicImage
from petrecon.data.scan import applied_and_missing
from petrecon.geometry import Frames
from petrecon.geometry.blur import fwhm_text
from petrecon.kinetics import Fit
from petrecon.reconstruction.methods import METHODS
from petrecon.reconstruction.priors import PRIORS

_RULE = "a fixed rule, which scales them by each frame's measured noise and by the scanner's resolution"
_PATLAK = "Patlak CS, Blasberg RG, Fenstermacher JD. J Cereb Blood Flow Metab 3:1 (1983)."
_INNIS = "Innis RB, et al. J Cereb Blood Flow Metab 27:1533 (2007)."
_ICHISE = "Ichise M, et al. J Cereb Blood Flow Metab 23:1096 (2003)."
_MODELS = {
    "1tcm": ("the one-tissue compartment model", _INNIS),
    "2tcm": ("the two-tissue compartment model", _INNIS),
    "2tcm-irreversible": ("the irreversible two-tissue compartment model", _INNIS),
    "patlak": ("the Patlak plot", _PATLAK),
    "logan": ("the Logan plot", "Logan J, et al. J Cereb Blood Flow Metab 10:740 (1990)."),
    "ma1": ("multilinear analysis (MA1)", "Ichise M, et al. J Cereb Blood Flow Metab 22:1271 (2002)."),
    "spectral": ("spectral analysis", "Cunningham VJ, Jones T. J Cereb Blood Flow Metab 13:15 (1993)."),
    "srtm": ("the simplified reference tissue model", "Lammertsma AA, Hume SP. NeuroImage 4:153 (1996)."),
    "srtm2": ("the simplified reference tissue model 2", "Wu Y, Carson RE. J Cereb Blood Flow Metab 22:1440 (2002)."),
    "mrtm": ("the multilinear reference tissue model", _ICHISE),
    "mrtm2": ("the multilinear reference tissue model 2", _ICHISE),
    "reference-logan": ("the reference Logan plot", "Logan J, et al. J Cereb Blood Flow Metab 16:834 (1996)."),
    "lp-ntpet": ("the linear parametric neurotransmitter model", "Normandin MD, et al. NeuroImage 59:2689 (2012)."),
    "cardiac-water": (
        "the one-tissue model of O-15 water, with spill-over",
        "Iida H, et al. J Nucl Med 33:1669 (1992).",
    ),
    "cardiac-rubidium": (
        "the one-tissue model of Rb-82, with spill-over",
        "Lortie M, et al. Eur J Nucl Med Mol Imaging 34:1765 (2007).",
    ),
}


def _schedule(frames: Frames) -> str:
    runs = (f"{len(list(run))} × {seconds:g} s" for seconds, run in groupby(frames.duration_s.round(3).tolist()))
    return ", ".join(runs) + f", from {frames.start_s[0] / 60:.3g} min after the injection" * bool(frames.start_s[0])


def fit_paragraph(result: Fit) -> tuple[str, list[str]]:
    """A paragraph for a paper, and its references."""
    settings, used = result.settings, result.weights > 0
    what = "Regional curves were" if result.regions else "Each voxel's curve was"
    span = f"{result.frames.start_s[used][0] / 60:.3g} to {result.frames.end_s[used][-1] / 60:.3g} min"
    model, *references = _MODELS.get(result.model, (result.model.upper(),))
    how = f"analysed by {model} [1]" if references else f"averaged to give the {model}"
    text = [f"{what} {how}, with petrecon {settings.get('version', '')}, over {used.sum()} frames from {span}."]
    if settings.get("direct"):
        text.append("The model was fitted to the sinograms, within the reconstruction.")
    if "reference" in settings:
        text.append(f"The reference region was {settings['reference']}.")
    if "delay_s" in settings:
        delay = "by a time fitted to each curve" if "delay" in result.parameters else f"by {settings['delay_s']:g} s"
        how = ", as fitted to the mean curve" * bool(settings.get("delay_fitted"))
        text.append(f"The input was the blood's curve, delayed {delay}{how}.")
    if fixed := settings.get("fixed"):
        text.append(f"Held fixed: {', '.join(f'{name} = {value:.3g}' for name, value in fixed.items())}.")
    if "weight_scheme" in settings:
        text.append(f"The frames' weights: {settings['weight_scheme']}.")
    return " ".join(text), references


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
    if "scanner" in record:
        timing = f", in frames of {_schedule(image.frames)}" if image.frames else ""
        text.insert(0, f"The data were acquired on the {record['scanner']}{timing}.")
    if "prior" in method.options:
        prior = "a prior of our own"
        if settings["prior"] in PRIORS:
            recipe = PRIORS[settings["prior"]]
            prior = (recipe.static_description if is_static else None) or recipe.description
        prior += ", guided by an anatomical image" * (settings["anatomy"] is True)
        if record.get("weights", {}).get("guide", {}).get("used"):
            prior += ", applied to the difference from a guide that a small neural network made from the same counts"
        text.append(f"The criterion was the Poisson likelihood plus {prior}, with non-negative activity.")
    if "weights" in record:
        by = record["weights"].get("by", "the prior's own estimate").replace("the rule", _RULE, 1)
        text.append(f"The weights were set by {by}, at a strength of {settings['strength']:g}.")
    if "iterations" in record:
        subsets = f" of {record['subsets']} subsets" if "subsets" in record else ""
        text.append(
            f"It {'converged in' if record['stopped'] == 'converged' else 'ran for'} {record['iterations']} "
            f"iterations{subsets}."
        )
        if settings["psf_fwhm_mm"]:
            text.append(
                f"The system model included a Gaussian resolution of {fwhm_text(settings['psf_fwhm_mm'])} mm FWHM."
            )
    if record.get("motion", {}).get("is_rigid") is False:
        text.append(
            f"Displacement fields, taken from {record['motion']['source']}, were included in the system model, "
            "with the attenuation following the body."
        )
    elif record.get("motion", {}).get("corrected"):
        text.append(
            f"Rigid head motion, taken from {record['motion']['source']}, was included in the system model, "
            "with the attenuation following the head."
        )
    if record.get("filter_fwhm_mm"):
        text.append(f"The images were smoothed with a Gaussian of {record['filter_fwhm_mm']:g} mm FWHM.")
    text.append("Corrections applied: {}. Not applied: {}.".format(*applied_and_missing(record["corrections"])))
    return " ".join(text), list(method.references)
