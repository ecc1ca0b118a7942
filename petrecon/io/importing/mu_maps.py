"""Adding μ-maps and CT images from files to a scan."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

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
from petrecon.files.names import PathLike
from petrecon.geometry.grid import scanner_to_ras
from petrecon.io.detect import format_of
from petrecon.io.formats.interfile.image import SIEMENS_KIND
from petrecon.io.images import load_untimed, load_volume
from petrecon.io.importing.comparing import compare_bed
from petrecon.io.importing.corrections import refuse_twice, with_factors

_CLEARLY_LIKER = 0.01  # in correlation


def _siemens_map(scan: Scan, volume: Volume, kind: str, source: PathLike) -> tuple[Volume, list[str]]:
    """The hardware's moves with the bed. The patient's planes are put in the order in which they fit the counts."""
    assert volume.grid
    if kind == "hardware":
        z, y, x = volume.grid.offset_mm
        grid = replace(volume.grid, offset_mm=(z + scan.metadata.get("BedPosition", [0])[0], y, x))
        planes_mm, seen_mm = grid.axis_mm(0), scan.grid.axis_mm(0)
        if planes_mm[0] > seen_mm[-1] or planes_mm[-1] < seen_mm[0]:
            raise InputError(
                "lies beyond the scanner's ends, by its header and the bed's position; leave it out by naming the "
                "other maps with --mu-map, and add it as a NIfTI image in its true place if it was in view"
            )
        warn(f"{source} is placed by its header and the bed's position alone; check it against the image")
        return replace(volume, grid=grid), []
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
            facts = load_untimed(source).metadata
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


def _centred_on(scan: Scan, mu_map: Volume, name: str) -> Scan:
    """The scan with its centre in a DICOM series' coordinates, whose origin may be a landmark or the bed's home.

    A scanner makes such a map around its own centre. So along the axis and across it, the centre is at the origin or at
    the map's middle, whichever fits the counts' outline.
    """
    x, y, z = np.round(mu_map.affine @ [*(np.array(mu_map.values.shape[::-1]) - 1) / 2, 1], 1)[:3].tolist()
    placed = {}
    for centre in dict.fromkeys([(0.0, 0.0, 0.0), (0.0, 0.0, z), (x, y, 0.0), (x, y, z)]):
        with suppress(InputError):  # outside the scanner; a fault of the map itself is named when it is added
            placed[centre] = in_scanner(mu_map, scan.layout, scanner_to_ras(scan.patient_position, centre))
    likeness = outline_likeness(scan, list(placed.values()))
    fitting = [centre for centre, each in zip(placed, likeness) if each > max(likeness) - _CLEARLY_LIKER]
    if not fitting or not any(fitting[0]):
        return scan
    warn(
        f"{name}: the counts' outline does not fit its origin, so the scanner's centre is put in its middle, at RAS "
        f"{', '.join(f'{each:g}' for each in fitting[0])} mm; check that in a report, or give --centre"
    )
    return replace(scan, centre_ras_mm=fitting[0])


def with_mu_map(
    scan: Scan, sources: Sequence[Any], unit: str | None, kvp: float | None, *, is_ct: bool, seeks_centre: bool = False
) -> Scan:
    """Several maps, such as the patient's and the bed's, are added up.

    If it `seeks_centre`, the first is the scanner's own for this scan, and its coordinates may have any origin.
    """
    refuse_twice(scan, "attenuation")
    names = ["the μ-map" if isinstance(each, Volume) else str(each) for each in sources]
    if len({Path(each).resolve() for each in sources if not isinstance(each, Volume)}) < sum(
        not isinstance(each, Volume) for each in sources
    ):
        raise InputError("one μ-map is given twice, and would be added to itself; give it once")
    volumes: list[Volume] = []
    notes, covered = list(scan.notes), scan.grid if has_beds(scan) else None
    for name, source in zip(names, sources):
        with about(name):
            volume, own_notes = _read_mu_map(scan, source, unit, kvp, is_ct)
            if seeks_centre and not (volumes or volume.grid or covered):
                scan = _centred_on(scan, volume, name)
            volumes.append(in_scanner(volume, scan.layout, scan.to_ras, is_whole=len(sources) == 1, like=covered))
            notes += own_notes
    with about(", ".join(names)):
        placed = summed_in_scanner(volumes, scan.layout, scan.to_ras, covered)
        scan = replace(scan, mu_map=placed, notes=tuple(dict.fromkeys(notes)))
        return with_factors(scan, attenuation_factors(placed, scan.layout), "attenuation")
