"""PMOD's VOI statistics, which have a row for each region and time."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from petrecon.errors import InputError, warn
from petrecon.files.names import PathLike
from petrecon.files.tables import Table, plain, read_table, split_unit
from petrecon.files.text import read_text
from petrecon.files.time_columns import seconds
from petrecon.geometry import Frames
from petrecon.io.tables.frames import load_frames

_ML_PER_UNIT = {"ccm": 1.0, "cc": 1.0, "ml": 1.0, "cm3": 1.0, "mm3": 1e-3}
_COLUMNS = {
    "region": ("voinameregion", "voiname", "region"),
    "time": ("time", "midtime", "framemidtime"),
    "mean": ("averaged", "average", "mean"),
    "volume": ("volume",),
}


def is_voistat(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".voistat" or bool(re.search("PMOD_VOI_STATISTICS", read_text(path)[:500]))


def _frames(path: PathLike, mid_s: np.ndarray) -> Frames:
    """Those of an .acqtimes file beside it; or the ones from time 0, without gaps, that have these middles."""
    if (beside := Path(path).with_suffix(".acqtimes")).is_file():
        return load_frames(beside)
    ends = [0.0]
    for middle in mid_s.tolist():
        ends.append(2 * middle - ends[-1])
    durations = np.diff(ends)
    # A wrong start makes the durations alternate.
    if not durations.min() > 0 or np.count_nonzero(durations[1:] < 0.95 * durations[:-1]) > len(durations) / 8:
        raise InputError(
            "has one time per frame, which does not give the frames' lengths; give its .acqtimes as --frames"
        )
    warn("the file has one time per frame; they are taken as the middles of frames from 0, without gaps (--frames)")
    return Frames(ends[:-1], durations)


def read_voistat(path: PathLike, frames: Frames | None) -> tuple[Table, Frames, dict[str, float]]:
    """A table with a column per region; its frames, unless they are given; and the regions' volumes in mL."""
    table = read_table(path)
    titles = [split_unit(title) for title in table.header or ()]
    found = {
        role: i
        for role, names in _COLUMNS.items()
        for i, (name, _) in list(enumerate(titles))[::-1]
        if plain(name) in names
    }
    if not {"region", "time", "mean"} <= set(found) or not (per_unit := seconds(titles[found["time"]][1])):
        raise InputError(
            "lacks the columns VoiName(Region), Time [seconds] and Averaged; export the statistics with them"
        )
    regions, time_s = np.array(table.text(found["region"])), table.numbers(found["time"]) * per_unit
    rows = {name: np.flatnonzero(regions == name) for name in dict.fromkeys(regions.tolist())}
    rows = {name: own[np.argsort(time_s[own], kind="stable")] for name, own in rows.items()}
    first = next(iter(rows.values()))
    for name, own in rows.items():
        if not (np.array_equal(time_s[own], time_s[first]) and np.all(np.diff(time_s[own]) > 0)):
            raise InputError(
                f"the times of {name!r:.40} repeat, or differ from the other regions'; export one study's curves"
            )
    means, unit = np.array(table.text(found["mean"])), titles[found["mean"]][1]
    wide = replace(
        table,
        titles=[["time [s]", *(f"{name} [{unit}]" if unit else name for name in rows)]],
        rows=[["0", *cells] for cells in means[np.array(list(rows.values())).T].tolist()],
        line_numbers=[table.line_numbers[i] for i in first],
    )
    ml = _ML_PER_UNIT.get(plain(titles[found["volume"]][1] or "")) if "volume" in found else None
    sizes = table.numbers(found["volume"]) * ml if ml else None
    volumes = {} if sizes is None else {name: float(sizes[own[0]]) for name, own in rows.items()}
    return wide, frames or _frames(path, time_s[first]), volumes
