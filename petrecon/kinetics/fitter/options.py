"""Whether a fit's options suit its model."""

from collections.abc import Mapping
from typing import Any

from petrecon.errors import InputError, require_positive, unknown
from petrecon.kinetics.models.compartments import PlasmaCompartments, Srtm
from petrecon.kinetics.models.problem import Model
from petrecon.kinetics.models.uptake import Uptake


def check_options(
    model: Model,
    blood: Any,
    reference: Any,
    fixed: dict,
    bounds: dict,
    t_star: Any,
    delay: Any,
    window: Any,
    sampling: str,
    integration: str,
) -> None:
    given = {"plasma": blood is not None, "reference": reference is not None}
    if given != {kind: kind == model.needs for kind in given}:
        cure = {
            "plasma": "--input and no --reference",
            "reference": "--reference and no --input",
            None: "neither --input nor --reference",
        }
        raise InputError(
            f"{model.name} takes {'a ' + model.needs if model.needs else 'no'} curve; give {cure[model.needs]}"
        )
    for name in (*fixed, *bounds):
        if name not in model.fixable or (name in bounds and not isinstance(model, PlasmaCompartments | Srtm)):
            raise InputError(
                f"{model.name} cannot fix or bound {name}; it can fix {', '.join(model.fixable) or 'nothing'}"
            )
    require_positive(k2prime=fixed.get("k2prime"))
    if not 0 <= fixed.get("vB", 0) < 1:
        raise InputError(f"vB is {fixed['vB']:g}; give a fraction from 0 to below 1")
    for name, value, applies in (
        ("t*", t_star, model.default_t_star or isinstance(model, Uptake)),
        ("a delay", delay, blood is not None),
        ("a window", window, isinstance(model, Uptake)),
    ):
        if value is not None and not applies:
            raise InputError(f"{model.name} has no use for {name}; drop it")
    if delay == "each" and not isinstance(model, PlasmaCompartments):
        raise InputError(f"{model.name} cannot fit a delay for each curve; use 1tcm or 2tcm, or --delay fit")
    if delay not in (None, "fit", "each") and (isinstance(delay, str) or not abs(delay) <= 600):
        raise InputError(f"the delay is {delay!r}; give up to 600 seconds either way, 'fit' or 'each'")
    for kind, name, known in (
        ("sampling", sampling, ("average", "mid")),
        ("integration", integration, ("trapezoid", "frames")),
    ):
        if name not in known:
            raise unknown(kind, name, known)


def options_for(model: Model, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those keywords of `fit` that this model can use, where several models share them."""
    applies = {
        "t_star_min": model.default_t_star is not None,
        "delay_s": model.needs == "plasma",
        "window_min": isinstance(model, Uptake),
    }
    own = {name: value for name, value in options.items() if applies.get(name, True)}
    return own | {"fixed": {name: value for name, value in own.get("fixed", {}).items() if name in model.fixable}}
