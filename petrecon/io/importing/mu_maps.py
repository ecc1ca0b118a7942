"""Adding μ-maps and CT images from files to a scan."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from petrecon._text import PathLike
from petrecon.corrections.attenuation import (
    attenuation_factors,
    in_scanner,
    mu_map_from_ct,
    summed_in_scanner,
    with_unit,
)
from petrecon.corrections.directions import outline_likeness
from petrecon.data import Scan, Volume
from petrecon.data.beds import has_beds
from petrecon.errors import InputError, about, warn
from petrecon.io.detect import format_of
from petrecon.io.formats.interfile.image import SIEMENS_KIND
from petrecon.io.images import load_image, load_volume
from petrecon.io.importing.comparing import compare_bed
from petrecon.io.importing.corrections import refuse_twice, with_factors

_CLEARLY_LIKER = 0.01  # in correlation


def _siemens_map(scan: Scan, volume: Volume, kind: str, source: PathLike) -> tuple[Volume, list[str]]:
    """The hardware's moves with the bed. The patient's planes are put in the order in which they fit the counts."""
    assert volume.grid
    if kind == "hardware":
        warn(f"{source} is placed by its header and the bed's position alone; check it against the image")
        z, y, x = volume.grid.offset_mm
        return replace(
            volume, grid=replace(volume.grid, offset_mm=(z + scan.metadata.get("BedPosition", [0])[0], y, x))
        ), []
    both = [volume, replace(volume, values=np.ascontiguousarray(volume.values[::-1]))]
    stated, turned = outline_likeness(scan, [in_scanner(each, scan.layout, scan.to_ras) for each in both])
    if abs(stated - turned) < _CLEARLY_LIKER:
        warn(
            f"{source}: the counts do not show which way its planes run, and they are taken in STIR's order; check that"
        )
        return volume, []
    order = "as they are stored" if stated > turned else "in reverse"
    return both[turned > stated], [f"the μ-map's planes are taken {order}, which fits the counts' outline better"]


def _read_mu_map(scan: Scan, source: Any, unit: str | None, kvp: float | None, is_ct: bool) -> tuple[Volume, list[str]]:
    volume, stated_kvp, facts = source, None, {}
    if not isinstance(source, Volume):
        read_volume = format_of(source).read_volume
        volume, stated_kvp = read_volume(source) if read_volume else (load_volume(source), None)
        if volume.grid:
            facts = load_image(source).metadata
        if facts.get(SIEMENS_KIND) != "hardware" and not scan.acquisitions:
            compare_bed(scan, facts.get("BedPosition"), source)
    if volume.grid is None and scan.patient_position is None:
        raise InputError("cannot be placed in the scanner, since the patient position is unknown; give --position")
    if not is_ct:
        volume, notes = with_unit(volume, unit)
        volume, more = (
            _siemens_map(scan, volume, facts[SIEMENS_KIND], source) if SIEMENS_KIND in facts else (volume, [])
        )
        return volume, notes + more
    notes = ["the CT's tube voltage is not stated: 120 kVp is assumed"] * (not (kvp or stated_kvp))
    return mu_map_from_ct(volume, kvp or stated_kvp or 120.0), notes


def with_mu_map(scan: Scan, sources: Sequence[Any], unit: str | None, kvp: float | None, *, is_ct: bool) -> Scan:
    """Several maps, such as the patient's and the bed's, are added up."""
    refuse_twice(scan, "attenuation")
    names = ["the μ-map" if isinstance(each, Volume) else str(each) for each in sources]
    if len({Path(each).resolve() for each in sources if not isinstance(each, Volume)}) < sum(
        not isinstance(each, Volume) for each in sources
    ):
        raise InputError("one μ-map is given twice, and would be added to itself; give it once")
    volumes, notes, covered = [], list(scan.notes), scan.grid if has_beds(scan) else None
    for name, source in zip(names, sources):
        with about(name):
            volume, own_notes = _read_mu_map(scan, source, unit, kvp, is_ct)
            volumes.append(in_scanner(volume, scan.layout, scan.to_ras, is_whole=len(sources) == 1, like=covered))
            notes += own_notes
    with about(", ".join(names)):
        placed = summed_in_scanner(volumes, scan.layout, scan.to_ras, covered)
        scan = replace(scan, mu_map=placed, notes=tuple(dict.fromkeys(notes)))
        return with_factors(scan, attenuation_factors(placed, scan.layout), "attenuation")
