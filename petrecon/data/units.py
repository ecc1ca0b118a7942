"""Units of time and of activity concentration, as files spell them."""

import re

from petrecon.errors import InputError

_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_CURIES = {"n": 37.0, "u": 37e3, "m": 37e6}
_VOLUMES = {"ml": 1.0, "cc": 1.0, "ccm": 1.0, "cm3": 1.0, "l": 1e3}
_SECONDS = {"ms": 1e-3, "msec": 1e-3, "s": 1.0, "sec": 1.0, "second": 1.0, "min": 60.0, "minute": 60.0}
_SECONDS |= {"h": 3600.0, "hr": 3600.0, "hour": 3600.0}


def _plain(unit: str) -> str:
    text = re.sub(r"[\s^]", "", unit.lower()).replace("µ", "u").replace("μ", "u").replace("³", "3")
    return text.replace("_per_", "/").replace("per", "/").replace("_", "/")


def bq_per_ml(unit: str | None) -> float | None:
    """How many Bq/mL one of this unit is, or None if it is no activity concentration."""
    match = re.fullmatch(r"([a-z]?)(bq|ci)/?(ml|ccm|cc|cm3|l)", _plain(unit or ""))
    scale = match and (_PREFIXES if match[2] == "bq" else _CURIES).get(match[1])
    return scale / _VOLUMES[match[3]] if match and scale else None


def seconds(unit: str | None) -> float | None:
    """How many seconds one of this unit is, or None if it is no time."""
    plain = (unit or "").strip().lower().rstrip(".")
    return _SECONDS.get(plain) or _SECONDS.get(plain.removesuffix("s"))


def conversion(unit: str | None, target: str | None) -> float:
    """The factor from one concentration unit to another. Units that are not convertible must be the same."""
    have, want = bq_per_ml(unit), bq_per_ml(target)
    if have and want:
        return have / want
    if unit and target and _plain(unit) == _plain(target):
        return 1.0
    raise InputError(
        f"the blood's unit ({unit or 'not stated'}) cannot be converted to the tissue's ({target or 'not stated'}); "
        "state missing units with --units, and calibrate uncalibrated scans"
    )
