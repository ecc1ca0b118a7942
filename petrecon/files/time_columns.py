"""Columns of times, under all the names that tables give them. Every reader of a table goes by these."""

import re
from typing import Any

import numpy as np

from petrecon.errors import InputError, unknown, warn
from petrecon.files.tables import plain, split_unit

_SECONDS = {"ms": 1e-3, "msec": 1e-3, "s": 1.0, "sec": 1.0, "second": 1.0, "min": 60.0, "minute": 60.0}
_SECONDS |= {"h": 3600.0, "hr": 3600.0, "hour": 3600.0}
# What is left of a name without "frame", "time" and "t" at its ends.
_ROLES = {
    "start": ("start", "begin", "onset"),
    "end": ("end", "stop"),
    "duration": ("duration", "dur", "length"),
    "mid": ("", "mid", "middle", "midpoint", "sample", "reference"),
}
_BIDS_TIMES = ("framestart", "frameend", "frameduration", "time", "onset", "frametimesstart", "frametimesend")


def seconds(unit: str | None) -> float | None:
    """How many seconds one of this unit is, or None if it is no time."""
    word = (unit or "").strip().lower().rstrip(".")
    return _SECONDS.get(word) or _SECONDS.get(word.removesuffix("s"))


def time_column(title: str) -> tuple[str | None, str | None]:
    """A column's role, if it is a time, and its unit, from brackets or a last word such as _min."""
    name, unit = split_unit(title)
    stem, _, last = re.sub(r"[\s/]+", "_", name).rpartition("_")
    if stem and unit is None and seconds(last):
        name, unit = stem, last
    word = plain(name)
    patterns = {role: rf"(frames?)?(times?|t)?({'|'.join(names)})(times?)?" for role, names in _ROLES.items()}
    role = next((role for role, pattern in patterns.items() if re.fullmatch(pattern, word)), None)
    is_time = role != "mid" or "time" in word or word in ("t", "mid", "framemid", "tmid")
    return role if is_time else None, unit


def stated_unit(sidecar: dict[str, Any], column: str) -> str | None:
    entry = sidecar.get(column)
    return str(entry["Units"]) if isinstance(entry, dict) and entry.get("Units") else None


def in_seconds(
    times: np.ndarray, title: str, stated: str | None, time_unit: str | None, largest: float | None = None
) -> np.ndarray:
    """What the file states wins over the option. With neither, BIDS' names are in seconds.

    So are others if the table's `largest` time would be over five hours in minutes. Otherwise the unit is asked for.
    """
    for unit in filter(None, (stated, time_unit)):
        if factor := seconds(unit):
            return times * factor
        raise unknown("time unit", unit, ["s", "min", "h", "ms"])
    if plain(title) not in _BIDS_TIMES:
        if (largest or np.nan_to_num(times).max()) <= 300:
            raise InputError(f"the column {title!r} may be in seconds or in minutes; give --time-unit")
        warn(f"the column {title!r} states no time unit: seconds are assumed (--time-unit)")
    return times
