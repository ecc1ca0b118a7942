"""What the columns of a blood table hold, from their names and units."""

import re

import numpy as np

from petrecon.data.units import bq_per_ml
from petrecon.errors import InputError
from petrecon.files.tables import plain

_PARENT = re.compile("parent|intact|unchanged|unmetaboli[sz]ed|authentic")
_PARENT_FRACTION = ("pf", "ppf", "fparent", "pfrac")
_PARENT_ACTIVITY = re.compile("metab(olite)?corr|^aif$|^input$|^inputfunction$|^cp$")
_PER_CENT = re.compile(r"%|per ?cent|\bpct\b|_pct|pct_", re.IGNORECASE)
_NOT_TRACER = re.compile(
    r"^#|^(sample|tube|draw)?[ _.]*(no|nr|number|id|index|row)?\.?$|volume|weight|mass|h(a?e)matocrit|^hct$|glucose"
    r"|pressure|free[ _]?frac|^fp$|recovery|polar|lipophilic|error|\b(sd|se|sem|cv)\b|_(sd|se|sem)$|flag|comment|time",
    re.IGNORECASE,
)


def is_bookkeeping(name: str) -> bool:
    """Whether a column is known to say nothing of the input, or was set aside by a # before its name."""
    return bool(_NOT_TRACER.search(name.strip()))


def is_per_cent(name: str, unit: str | None) -> bool:
    return bool(_PER_CENT.search(f"{name} {unit or ''}"))


def quantity_of(name: str, unit: str | None, values: np.ndarray | None = None) -> str | None:
    """One of `Blood.QUANTITIES`, "blood_to_plasma", or None if the name does not say.

    A column called "parent" without a unit may be a fraction or an activity. Its `values`, in order of time, settle
    that where they can: a fraction starts near 1, and an activity near 0.
    """
    words = plain(name)
    if is_bookkeeping(name):
        return None
    is_ratio = "ratio" in words.replace("concentration", "").replace("calibration", "")
    if words in ("pbr", "bpr") or (("plasma" in words and "blood" in words) and (is_ratio or re.search("/|to", name))):
        return (
            "blood_to_plasma"
            if words == "bpr" or -1 < words.find("blood") < words.find("plasma")
            else "plasma_to_blood"
        )
    if words in _PARENT_FRACTION:
        return "parent_fraction"
    if is_ratio or "frac" in words or (is_per_cent(name, unit) and "id" not in plain(unit or "")):
        return "parent_fraction" if _PARENT.search(words) else "plasma_to_blood" if words == "ratio" else None
    if _PARENT_ACTIVITY.search(words):
        return "parent_plasma"
    if _PARENT.search(words):
        if plain(unit or "x") in ("", "1", "11", "unitless", "fraction"):
            return "parent_fraction"
        return "parent_plasma" if bq_per_ml(unit) or unit or values is None else _parent_by_shape(name, values)
    if "metab" in words:
        return None
    return "plasma" if "plasma" in words else "whole_blood" if re.search("blood|^wb$|^cb$", words) else None


def _parent_by_shape(name: str, values: np.ndarray) -> str:
    values = values[np.isfinite(values)]
    if len(values) and values.max() <= 1.1 and values[0] >= 0.7:
        return "parent_fraction"
    if not len(values) or values[0] < 0.5 * values.max() or re.search("plasma|activity|conc", name.lower()):
        return "parent_plasma"
    raise InputError(
        f"the column {name!r} may be a fraction, a percentage or an activity; "
        "name it 'parent fraction', 'parent [%]' or 'parent [kBq/mL]'"
    )
