"""Writing tab-separated tables."""

import csv
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.9g}" if math.isfinite(value) else "n/a"
    if isinstance(value, str):
        text = re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]", " ", value)
        # A spreadsheet would run text that starts like a formula; the apostrophe keeps it text.
        return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text or "n/a"
    return str(value)


def write_table(path: Path, columns: Mapping[str, Iterable[Any]]) -> None:
    """One header line, then a row per entry; what is missing is n/a."""
    with open(path, "w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerows([map(_cell, columns), *(map(_cell, row) for row in zip(*columns.values(), strict=True))])
