"""Blood samples in text: BIDS, PMOD's .bld and .crv, Turku's DFT, STIR's plasma file and plain tables."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from petrecon.data import Blood
from petrecon.data.timeline import InjectionTime, Timeline, settle
from petrecon.data.units import bq_per_ml, conversion
from petrecon.errors import InputError, about, warn
from petrecon.files.names import PathLike
from petrecon.files.tables import Table, read_table, split_unit
from petrecon.files.time_columns import in_seconds, seconds, stated_unit, time_column
from petrecon.geometry import Frames
from petrecon.io import sidecar
from petrecon.io.detect import format_of
from petrecon.io.inheritance import common_clock, metadata_of, raw_folder, scans_beside
from petrecon.io.tables.blood_columns import is_bookkeeping, is_per_cent, quantity_of
from petrecon.io.tables.curves import (
    is_dft,
    load_tacs,
    read_dft,
)
from petrecon.io.tables.writing import write_table
from petrecon.kinetics.inputs.blood import blood_from_frames, merge_blood

_BIDS_COLUMNS = {
    "whole_blood": "whole_blood_radioactivity",
    "plasma": "plasma_radioactivity",
    "parent_fraction": "metabolite_parent_fraction",
}
_RECORDING = re.compile(r"(.*?)_*recording-[A-Za-z0-9]+_blood\.tsv")


def load_blood(
    paths: PathLike | Sequence[PathLike],
    *,
    unit: str | None = None,
    time_unit: str | None = None,
    injection_time: InjectionTime = None,
) -> Blood:
    """Blood from one or more files, merged; or the true input of a simulated scan.

    A BIDS recording brings the scan's other recordings along. Write "plasma=FILE", or whole_blood, parent_plasma,
    parent_fraction or plasma_to_blood, where the file does not say what it holds. `unit` and `time_unit` supply
    what the files do not state. `injection_time` replaces the scan's for BIDS files, which count from its TimeZero.
    """
    files: dict[Path, str | None] = {}
    for each in [paths] if isinstance(paths, str | os.PathLike) else paths:
        quantity, _, rest = str(each).partition("=")
        is_named = quantity.replace("-", "_") in Blood.QUANTITIES and bool(rest)
        path = Path(rest if is_named else each)
        files[path] = quantity.replace("-", "_") if is_named else None
        if (match := _RECORDING.fullmatch(path.name)) and path.is_file():
            others = (
                other
                for other in sorted(path.parent.iterdir())
                if (found := _RECORDING.fullmatch(other.name)) and found[1] == match[1]
            )
            files |= {other: None for other in others if other not in files}
    recordings = []
    for path, named in files.items():
        with about(path):
            recordings.append(_read(path, named, unit, time_unit, injection_time))
    with about(", ".join(map(str, files))):
        merged = merge_blood(recordings)
    return replace(merged, notes=(f"blood from {', '.join(path.name for path in files)}", *merged.notes))


def _is_input_function(path: Path) -> bool:
    return path.name.endswith("_inputfunction.tsv")


def _timeline(path: Path, injection_time: InjectionTime) -> Timeline:
    """BIDS puts blood on its scan's clock, corrected for decay to TimeZero. Other blood counts from the injection."""
    if not (_RECORDING.fullmatch(path.name) or path.name.endswith("_blood.tsv") or _is_input_function(path)):
        return Timeline(0.0, True)
    raw = raw_folder(path)
    scans = scans_beside(path) or (scans_beside(raw / path.name) if raw else {})
    if not scans and injection_time is None:
        return Timeline(0.0, True)
    clock, frames = common_clock(scans), Frames([0], [3600])
    with suppress(InputError, StopIteration):  # they only help to place the injection, and are checked with the scan
        frames = sidecar.read_frames(next(iter(scans.values())))
    timing = sidecar.timing_of(clock, frames)
    line = settle(replace(timing, is_corrected=True, references_s=(0.0,), decay_factors=None), injection_time)
    return line if line.is_known else Timeline(0.0, False)


def _read(
    path: Path, named: str | None, unit: str | None, time_unit: str | None, injection_time: InjectionTime
) -> Blood:
    if read_scan := format_of(path).read_scan:
        truth = read_scan(path).truth
        if truth is None:
            raise InputError("is a scan without a simulated input function; give a blood file")
        return truth.blood
    table, content = read_dft(path) if is_dft(path) else read_table(path), metadata_of(path)
    if path.suffix.lower() == ".if" or (
        table.header is None and table.titles[-1:] == [[str(len(table.rows))]] and table.n_columns == 3
    ):
        return _read_stir(table, unit)
    header = table.header or (["column 1", "column 2"] if table.n_columns == 2 and named else None)
    if header is None or table.n_columns > len(header):
        raise InputError("has no header line that names every column; add one such as: time [s], plasma [kBq/mL]")
    roles = [time_column(title)[0] for title in header]
    if "start" in roles and set(roles) & {"end", "duration"}:
        return _read_framed(path, unit, time_unit)
    clock = next((roles.index(role) for role in ("mid", "start") if role in roles), 0)
    if not roles[clock] and not (
        seconds(split_unit(header[0])[1]) or "time" in header[0].lower() or table.header is None
    ):
        raise InputError(f"has no time column (the first is {header[0]!r}); name it time")
    time_s = in_seconds(
        table.numbers(clock),
        header[clock],
        time_column(header[clock])[1] or stated_unit(content, header[clock]),
        time_unit,
    )
    line, notes = _timeline(path, injection_time), []
    injection_s = line.origin_s
    time_s = time_s - injection_s
    for row in np.flatnonzero(np.isnan(time_s)):
        raise InputError(f"line {table.line_numbers[row]} has no time; add it, or remove the line")
    found: dict[str, Any] = {}
    common = None
    for i, title in enumerate(header):
        name, own_unit = split_unit(title)
        own_unit = own_unit or stated_unit(content, title)
        if _is_input_function(path) and bq_per_ml(f"{own_unit}/mL"):  # bloodstream leaves the volume out
            own_unit = f"{own_unit}/mL"
        in_order = table.numbers(i)[np.argsort(time_s)] if table.is_numeric(i) else None
        quantity = None if i == clock or (named and len(header) == 2) else quantity_of(name, own_unit, in_order)
        if len(header) == 2 and i != clock and (named or quantity is None):
            quantity = named or quantity_of(path.stem, own_unit, in_order)
            if quantity and not named:
                warn(
                    f"{path.name}: the column {title!r} is taken as {quantity.replace('_', ' ')}, from the file's name"
                )
        if quantity is None and i != clock and len(header) > 2 and in_order is not None and np.isfinite(in_order).any():
            notes.append(_left_out(title, is_described=title in content))
        values = table.numbers(i) if quantity else np.zeros(0)
        if quantity is None or np.isnan(values).all():
            continue
        if quantity in found:
            raise InputError(f"has two columns of {quantity.replace('_', ' ')}; keep one")
        if quantity in Blood.ACTIVITIES:
            common = common or own_unit or unit
            values = values * (conversion(own_unit, common) if own_unit and own_unit != common else 1)
        elif bq_per_ml(own_unit):
            warn(f"{path.name}: a {quantity.replace('_', ' ')} has no unit, so its label {own_unit} is ignored")
        elif is_per_cent(name, own_unit) and not any("%" in cell for cell in table.text(i)):
            values = values / 100
        if quantity == "blood_to_plasma":
            quantity, values = "plasma_to_blood", 1 / np.where(values > 0, values, np.nan)
        found[quantity] = _samples(time_s, values, f"{path.name}: {title}")
    if not found:
        raise InputError(
            "has no column that is named as blood, plasma or a parent fraction; rename one, "
            f"or write plasma={path.name}"
        )
    corrected = sidecar.flag(content, "DecayCorrected")
    activities = set(found) & set(Blood.ACTIVITIES)
    if activities and corrected is not False and injection_s:
        found |= {name: (found[name][0], found[name][1] * line.factor) for name in activities}
        notes.append(
            f"the blood's times and decay correction were moved by {injection_s:g} s, from TimeZero to the injection"
        )
    elif activities and corrected is None:
        notes.append("the blood does not state its decay state: it is taken as corrected to the injection")
    return Blood(unit=common, decay_corrected=corrected is not False, notes=tuple(notes), **found)


def _samples(time_s: np.ndarray, values: np.ndarray, what: str) -> tuple[np.ndarray, np.ndarray]:
    """In order of time, with repeats of one time averaged."""
    known = ~np.isnan(values)
    if np.any(np.diff(time_s[known]) < 0):
        warn(f"{what}: the samples are not in order of time, and were sorted")
    times, index = np.unique(time_s[known], return_inverse=True)
    return times, np.bincount(index, values[known]) / np.bincount(index)


def _left_out(title: str, *, is_described: bool) -> str:
    """The note for a column of numbers that is not used. One that might have mattered is asked about."""
    if not (is_described or is_bookkeeping(split_unit(title)[0])):
        raise InputError(
            f"does not say what the column {title!r} holds; name it whole blood, plasma, parent fraction or "
            "plasma-to-blood ratio, or put # before its name to leave it out"
        )
    return f"the blood's column {title!r} is not used"


def _read_stir(table: Table, unit: str | None) -> Blood:
    """The number of samples, then rows of seconds, plasma and whole blood, not decay-corrected."""
    if table.n_columns != 3 or [str(len(table.rows))] not in table.titles:
        raise InputError(
            f"has {len(table.rows)} rows, which is not what its first line says; a STIR plasma file has time, "
            "plasma and blood"
        )
    plasma, blood = (_samples(table.numbers(0), table.numbers(i), "the plasma file") for i in (1, 2))
    return Blood(unit=unit, plasma=plasma, whole_blood=blood, decay_corrected=False)


def _read_framed(path: Path, unit: str | None, time_unit: str | None) -> Blood:
    curves = load_tacs(path, unit=unit, time_unit=time_unit)
    names = [name for name in curves.names if len(curves.names) == 1 or quantity_of(name, "Bq/mL") in Blood.ACTIVITIES]
    if len(names) != 1:
        raise InputError("has frames, but no single column of blood; name that column input")
    return replace(
        blood_from_frames(curves.frames, curves[names[0]], curves.unit, keep_area=False),
        decay_corrected=curves.decay_corrected,
    )


def write_blood(path: Path, blood: Blood) -> None:
    """A table with BIDS column names where there are any, and a sidecar."""
    time_s = np.unique(np.concatenate([times for times, _ in blood.curves.values()]))
    columns, content = {"time": time_s}, {"time": {"Units": "s"}, "DecayCorrected": blood.decay_corrected}
    for quantity, (times, values) in blood.curves.items():
        name = _BIDS_COLUMNS.get(quantity, quantity)
        columns[name] = np.where(np.isin(time_s, times), np.interp(time_s, times, values), np.nan)
        content[name] = {"Units": blood.unit if quantity in Blood.ACTIVITIES else "unitless"}
    write_table(path, columns)
    sidecar.write_json(sidecar.sidecar_path(path), content)
