"""Time-activity curves in text: plain and BIDS tables, PMOD's .tac and .voistat, and Turku's DFT."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from petrecon.data import Tacs
from petrecon.data.timeline import InjectionTime, settle
from petrecon.data.units import bq_per_ml, conversion
from petrecon.errors import InputError, about, warn
from petrecon.files.names import PathLike
from petrecon.files.tables import Table, distinct, is_missing, plain, read_table, split_unit
from petrecon.files.text import read_text
from petrecon.files.time_columns import seconds, stated_unit, time_column
from petrecon.geometry import Frames
from petrecon.io import sidecar
from petrecon.io.inheritance import common_clock, metadata_of, scans_beside
from petrecon.io.tables.curve_companions import with_companions, write_companions
from petrecon.io.tables.frames import frames_of_columns
from petrecon.io.tables.voistat import is_voistat, read_voistat
from petrecon.io.tables.writing import write_table

# Brackets also hold sides and atlases, as in "Putamen [L]".
_OTHER_UNITS = re.compile(r"bq|ci/|suv|count|cps|%|/(ml|cc|cm|k?g|s|min|1)|^a\.?u\.?$|unit|arbitrary", re.IGNORECASE)


def is_dft(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".dft" or read_text(path).lstrip().startswith("DFT")


def read_dft(path: PathLike) -> Table:
    """A DFT file as a table with an ordinary header. Its fourth title line holds numbers, the volumes."""
    table = read_table(path)
    lines = [*table.titles, *table.rows]
    fourth = next((i for i, cells in enumerate(lines[:8]) if cells[0].lower().startswith("time")), None)
    if fourth is None:
        return replace(table, titles=[["start", "end", *(f"curve{i}" for i in range(1, table.n_columns - 1))]])
    table = table.without_first(fourth + 1 - len(table.titles)) if fourth >= len(table.titles) else table
    first = next((i for i, cells in enumerate(lines[:fourth]) if cells[0].upper().startswith("DFT")), None)
    if first is None or not table.rows or fourth - first < 2:
        raise InputError("lacks the four title lines or the rows of a DFT file; correct it")
    label, time_unit = split_unit(
        " ".join(cell for cell in lines[fourth][:2] if not cell[:1].isdigit() and not is_missing(cell))
    )
    names, sides, unit = lines[first][1:], lines[first + 1][1:] if fourth - first == 3 else [], lines[fourth - 1][0]
    times = ["start", "end"] if label.lower() == "times" or table.n_columns == len(names) + 2 else ["time"]
    names = [
        name if side.strip() in ("", ".") or name.lower() == "weight" else f"{name}_{side}"
        for name, side in zip(names, sides + [""] * len(names))
    ]
    return replace(
        table,
        titles=[
            [
                *(f"{each} [{time_unit}]" if time_unit else each for each in times),
                *(f"{name} [{unit}]" if unit != "." else name for name in names),
            ]
        ],
    )


def load_tacs(
    path: PathLike,
    *,
    unit: str | None = None,
    time_unit: str | None = None,
    frames: Frames | None = None,
    injection_time: InjectionTime = None,
) -> Tacs:
    """Regional curves. `unit`, `time_unit` and `frames` supply what the file and its sidecar do not state.

    A table that states no clock takes that of the BIDS image beside it that has the same frames.
    """
    return read_tacs(path, unit, time_unit, frames, injection_time)


def _clock_of_scan(schedule: Frames, neighbours: Sequence[PathLike]) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The clock and decay state of the first neighbour's image that has these frames, and a note that says so."""
    for neighbour in neighbours:
        scans = {
            name: facts
            for name, facts in scans_beside(neighbour).items()
            if "FrameTimesStart" in facts
            and np.abs(schedule.start_s[:, None] - sidecar.numbers(facts, "FrameTimesStart")).min(axis=1).max() < 0.5
        }
        if scans:
            return common_clock(scans), (f"the curves have the frames of {next(iter(scans))}, and take its clock",)
    return {}, ()


def read_tacs(
    path: PathLike,
    unit: str | None,
    time_unit: str | None,
    frames: Frames | None,
    injection_time: InjectionTime = None,
    blood_files: Sequence[PathLike] = (),
) -> Tacs:
    """As `load_tacs`; the scan may also lie beside one of the `blood_files`."""
    with about(path):
        content, volumes_ml = metadata_of(path), dict[str, float]()
        if is_voistat(path):
            table, frames, volumes_ml = read_voistat(path, frames)
        else:
            table = read_dft(path) if is_dft(path) else read_table(path)
        header = table.header
        if header is None:
            raise InputError(
                "has no header line that names every column; add one such as: frame_start, frame_duration, "
                "then the regions"
            )
        if table.n_columns > len(header):
            line = next(n for n, row in zip(table.line_numbers, table.rows) if len(row) > len(header))
            raise InputError(
                f"line {line} has more cells than the header has names; check the separator and the decimal mark"
            )
        columns = [time_column(title) for title in header]
        times = {role: i for i, (role, _) in reversed(list(enumerate(columns))) if role}
        # PMOD puts the unit of the values on the end column.
        on_end = columns[times["end"]][1] if "end" in times and not seconds(columns[times["end"]][1]) else None
        schedule, first = (
            (frames, 0) if frames else frames_of_columns(table, header, times, on_end is not None, content, time_unit)
        )
        if len(schedule) != len(table.rows) - first:
            raise InputError(
                f"has {len(table.rows)} rows and the schedule {len(schedule)} frames; give one row per frame"
            )
        names, values, units, weights = [], [], [], None
        for i, title in enumerate(header):
            name, own_unit = split_unit(title)
            if (
                i in times.values()
                or plain(name) in ("frame", "frameno", "framenumber", "index", "row")
                or (name.endswith("_unc") and name.removesuffix("_unc") in header)  # PETPAL's standard deviations
                or (plain(name) == "uncertainty" and len(header) == len(times) + 2)
                or (not plain(name) and i < min(times.values(), default=0))
            ):
                continue
            if plain(name) in ("weight", "weights"):
                weights = table.numbers(i)[first:]
            elif table.is_numeric(i):
                is_unit = bool(bq_per_ml(own_unit) or (title.endswith("]") and _OTHER_UNITS.search(own_unit or "")))
                names.append((name if is_unit else title) or f"column{i + 1}")
                values.append(table.numbers(i)[first:])
                units.append(
                    (own_unit if is_unit else None) or stated_unit(content, title) or on_end or content.get("Units")
                )
            else:
                warn(f"the column {title!r} holds text and is left out")
        if not names:
            raise InputError("has no column of activity; add one per region after the times")
        common = next(filter(None, units), unit)
        curves = np.array(
            [each * (conversion(own, common) if own and own != common else 1) for each, own in zip(values, units)]
        )
        clock, said = (
            ({}, ()) if frames or "InjectionStart" in content else _clock_of_scan(schedule, [*blood_files, path])
        )
        content = clock | content
        timing = sidecar.timing_of(content, schedule)
        timeline = settle(timing, injection_time, np.nan_to_num(curves).max(axis=0))
        corrected, isotope, curves, said = (
            timing.is_corrected,
            timing.nuclide,
            curves * timeline.factor,
            said + timeline.notes,
        )
        injection_s = timeline.origin_s if timeline.is_known else 0.0
        notes = (
            "the curves do not state their decay state: they are taken as corrected to the injection, at time 0",
        ) * (corrected is None)
        found = Tacs(
            schedule.shifted(-injection_s),
            distinct(names),
            curves,
            common and str(common),
            corrected is not False,
            isotope,
            weights,
            said + notes,
            volumes_ml=volumes_ml,
            is_timed=timeline.is_known or not content.get("petrecon", {}).get("injection_unknown"),
        )
        return with_companions(found, path, content.get("petrecon", {}), timeline.factor)


def write_tacs(path: Path, curves: Tacs) -> None:
    """A table in the layout of the BIDS draft for PET derivatives, with a sidecar."""
    own = {"frame_start": curves.frames.start_s, "frame_end": curves.frames.end_s} | (
        {} if curves.weights is None else {"weight": curves.weights}
    )
    names = [
        f"{name} region"
        if time_column(name)[0] or plain(name) in ("weight", "weights", "frame", "index", "row")
        else name
        for name in curves.names
    ]
    write_table(path, own | dict(zip(distinct(names), curves.values)))
    content: dict[str, Any] = {
        "petrecon": write_companions(path, replace(curves, names=distinct(names))),
        "Units": curves.unit,
        "ImageDecayCorrected": curves.decay_corrected,
        **({"InjectionStart": 0} if curves.is_timed else {}),
        "ImageDecayCorrectionTime": 0,
    }
    content |= (
        {"TracerRadionuclide": curves.nuclide.name, "RadionuclideHalfLife": curves.nuclide.half_life_s}
        if curves.nuclide
        else {}
    )
    sidecar.write_json(
        sidecar.sidecar_path(path), content | {"frame_start": {"Units": "s"}, "frame_end": {"Units": "s"}}
    )
