"""Units of time and of activity concentration, as files spell them."""

import re

from petrecon.errors import InputError

_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_CURIES = {"n": 37.0, "u": 37e3, "m": 37e6}
_VOLUMES = {"ml": 1.0, "cc": 1.0, "ccm": 1.0, "cm3": 1.0, "l": 1e3}


def _plain(unit: str) -> str:
    text = re.sub(r"[\s^]", "", unit.lower()).replace("µ", "u").replace("μ", "u").replace("³", "3")
    return text.replace("_per_", "/").replace("per", "/").replace("_", "/")


def bq_per_ml(unit: str | None) -> float | None:
    """How many Bq/mL one of this unit is, or None if it is no activity concentration."""
    match = re.fullmatch(r"([a-z]?)(bq|ci)/?(ml|ccm|cc|cm3|l)", _plain(unit or ""))
    scale = match and (_PREFIXES if match[2] == "bq" else _CURIES).get(match[1])
    return scale / _VOLUMES[match[3]] if match and scale else None


def conversion(unit: str | None, target: str | None) -> float:
    """The factor from one concentration unit to another. Units that are not convertible must be the same."""
    have, want = bq_per_ml(unit), bq_per_ml(target)
    if have and want:
        return have / want
    if unit and target and _plain(unit) == _plain(target):
        return 1.0
    cure = "state the missing one with --units" if not (unit and target) else "give both as activity per volume"
    raise InputError(
        f"the blood's unit ({unit or 'not stated'}) cannot be converted to the tissue's ({target or 'not stated'}); "
        + ("calibrate the scan" if "uncalibrated" in (unit, target) else cure)
    )
