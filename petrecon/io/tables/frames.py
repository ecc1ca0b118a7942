"""Frame schedules in files: STIR's .fdef, Turku's SIF, PMOD's .acqtimes and BIDS sidecars."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from petrecon.data import Nuclide, nuclide
from petrecon.errors import InputError, about, warn
from petrecon.files.names import PathLike
from petrecon.files.tables import Table, read_table
from petrecon.files.text import read_text
from petrecon.files.time_columns import in_seconds, seconds, stated_unit, time_column
from petrecon.geometry import Frames
from petrecon.io import sidecar
from petrecon.io.inheritance import metadata_of

_SIF_TITLE = re.compile(r"\s*\d+[/.-]\d+[/.-]\d+\s+\d+:\d+(?::\d+)?\s+(\d{1,9})\s+\d+\s+\d+(.*)")


def load_frames(schedule: Frames | PathLike) -> Frames:
    """From text such as "6x10,4x60" (seconds), or from a .fdef, .sif, .acqtimes or BIDS .json file."""
    if isinstance(schedule, Frames):
        return schedule
    if isinstance(schedule, str) and re.fullmatch(r"[\d\s.,x×*sX-]*", schedule) and not Path(schedule[:200]).is_file():
        return Frames.parse(schedule)
    with about(schedule):
        suffix = Path(schedule).suffix.lower()
        if suffix == ".json":
            content = metadata_of(schedule) or sidecar.read_json(schedule)
            return sidecar.read_frames(content).shifted(-sidecar.number(content, "ScanStart", 0.0))
        if suffix == ".sif" or _SIF_TITLE.match(read_text(schedule)):
            return read_sif(schedule)[0]
        if suffix == ".acqtimes":
            return _read_acqtimes(schedule)
        table = read_table(schedule)
        roles = {time_column(title)[0]: i for i, title in reversed(list(enumerate(table.header or ())))}
        if table.header and len(times := {role: i for role, i in roles.items() if role}) > 1:
            is_pmod = "end" in times and not seconds(time_column(table.header[times["end"]])[1] or "s")
            return frames_of_columns(table, table.header, times, is_pmod, metadata_of(schedule), None)[0]
        counts, durations = table.numbers(0), table.numbers(1)
        if (
            table.n_columns != 2
            or np.any(counts != np.rint(counts))
            or (suffix != ".fdef" and "start" in str(table.header).lower())
        ):
            raise InputError(
                "is not a frame definition; give frame_start with frame_duration, lines of 'frames, seconds', "
                "a SIF or a BIDS sidecar"
            )
        unit = seconds(time_column((table.header or ["", ""])[1])[1]) or 1.0
        return Frames.from_groups(zip(map(int, counts), durations * unit))


def frames_from_ends(start_s: np.ndarray, end_s: np.ndarray) -> tuple[Frames, int]:
    """The frames, and the first row that is one: a leading row from 0 to 0 is a known placeholder."""
    first = int(len(start_s) > 1 and start_s[0] == end_s[0] == 0)
    if first:
        warn("the first row, at time 0 with no duration, is a placeholder and was dropped")
    return Frames(start_s[first:], (end_s - start_s)[first:]), first


def read_sif(path: PathLike) -> tuple[Frames, np.ndarray, Nuclide | None]:
    """The frames, the true counts in each, and the nuclide if the title names one."""
    title = next(filter(None, map(_SIF_TITLE.match, re.sub(r"[,;\t]", " ", read_text(path)).split("\n"))), None)
    table = read_table(path)
    skipped = int(bool(re.search(r"\d:\d", " ".join(table.rows[0]))))
    if title is None or int(title[1]) != len(table.rows) - skipped or not table.rows[skipped:]:
        raise InputError(
            "the title line (date, time, frames, columns, version) is missing or counts other frames; correct it"
        )
    rows = table.without_first(skipped)
    frames, first = frames_from_ends(rows.numbers(0), rows.numbers(1))
    try:
        isotope = nuclide(title[2].split()[-1]) if title[2].strip() else None
    except InputError:
        isotope = None
    return frames, (np.nan_to_num(rows.numbers(2)) - np.nan_to_num(rows.numbers(3)))[first:], isotope


def _read_acqtimes(path: PathLike) -> Frames:
    table = read_table(path)
    unit = next(
        (
            seconds(word)
            for word in re.findall(r"[a-z]+", " ".join([*table.comments, *map(str, table.titles)]).lower())
            if seconds(word)
        ),
        None,
    )
    if unit is None:
        raise InputError("states no time unit; add a first line such as '# Acquisition times (start end) in seconds'")
    return frames_from_ends(unit * table.numbers(0), unit * table.numbers(1))[0]


def frames_of_columns(
    table: Table, header: list[str], times: dict[str, int], pmod: bool, content: dict[str, Any], time_unit: str | None
) -> tuple[Frames, int]:
    """As `frames_from_ends`. `times` are the columns by role. With `pmod`, the end's unit is that of the values."""
    if not ({"start", "end"} <= set(times) or ("duration" in times and len(times) > 1)):
        raise InputError(
            "does not give each frame's start with its end or duration; add frame_start and frame_duration, "
            "or give --frames"
        )
    stated = {
        role: (None if pmod and role == "end" else time_column(header[i])[1]) or stated_unit(content, header[i])
        for role, i in times.items()
    }
    shared = next(filter(None, stated.values()), None)
    largest = max(np.nan_to_num(table.numbers(i)).max() for i in times.values())
    found = {
        role: in_seconds(table.numbers(i), header[min(times.values())], stated[role] or shared, time_unit, largest)
        for role, i in times.items()
    }
    if "start" not in found:
        found["start"] = found["end"] - found["duration"] if "end" in found else found["mid"] - found["duration"] / 2
    return frames_from_ends(found["start"], found["start"] + found["duration"] if "duration" in found else found["end"])
