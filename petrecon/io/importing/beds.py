"""Joining the files of a study's bed positions."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from petrecon.data import Scan
from petrecon.data.beds import joined, on_beds
from petrecon.data.instants import Instant
from petrecon.data.timeline import SCAN_TIME
from petrecon.errors import InputError, about, warn
from petrecon.files.names import PathLike
from petrecon.geometry import Frames

_CLEARLY_LIKER = 0.7  # one direction's mismatch over the other's


def _require_alike(first: Scan, other: Scan) -> None:
    if other.acquisitions or "attenuation" in other.corrections:
        raise InputError(
            "holds poses or attenuation already; import each bed without, and give one μ-map or CT for all"
        )
    same_factors = other.factors is first.factors or np.array_equal(
        np.asarray(first.factors), np.asarray(other.factors)
    )
    differences = {
        "its layout": first.layout != other.layout,
        "its nuclide": first.nuclide != other.nuclide,
        "the patient's position": first.patient_position != other.patient_position,
        "its corrections": first.applied_corrections != other.applied_corrections
        or first.calibration != other.calibration,
        "its norm": first.layout == other.layout and not same_factors,
        "the bed's height": abs(
            first.metadata.get("BedPosition", [0, 0])[1] - other.metadata.get("BedPosition", [0, 0])[1]
        )
        > 0.5,
    }
    if differing := [words for words, differs in differences.items() if differs]:
        raise InputError(f"differs from the first bed in {differing[0]}; give the beds of one study, imported alike")
    if ("BedPosition" in first.metadata) != ("BedPosition" in other.metadata):
        raise InputError("only some of the beds state their position; add 'start horizontal bed position (mm)' to all")


def _on_first_clock(first: Scan, other: Scan) -> Scan:
    """Each file's times count from its own study time."""
    own, theirs = (
        Instant.parse(each.metadata.get(SCAN_TIME, each.metadata.get("TimeZero"))) for each in (other, first)
    )
    later_s = own.since(theirs) if own and theirs else 0.0
    return replace(other, frames=other.frames and other.frames.shifted(other.injection_s + later_s - first.injection_s))


def _profiles(scan: Scan, t: int) -> tuple[np.ndarray, np.ndarray]:
    """The net rates and their variances in the direct planes, (plane, group of views, group of bins)."""
    layout = scan.layout
    direct = layout.plane_segment == len(layout.segments) // 2
    counts = scan.counts.sparse(t).dense(layout.shape[-3:])[direct]
    background = scan.expected_background.summed_over_tof(t)[direct] if scan.expected_background else 0 * counts
    sums = np.array([counts, background, np.ones_like(counts) if scan.factors is None else scan.factors[direct]])
    for axis, n in ((2, 4), (3, 24)):
        sums = np.add.reduceat(sums, np.arange(0, sums.shape[axis], -(-sums.shape[axis] // n)), axis)
    exposure = np.maximum(sums[2] * scan.frame_scales[t], 1e-30)
    return (sums[0] - sums[1]) / exposure, (sums[0] + 1) / exposure.astype(float) ** 2


def _mismatches(scan: Scan, bed_mm: np.ndarray) -> np.ndarray | None:
    """The mean χ² between beds where they overlap, with these positions and with their negatives; or None."""
    layout, found = scan.layout, []
    z_mm = layout.plane_z_mm[layout.plane_segment == len(layout.segments) // 2]
    for a in np.flatnonzero(np.abs(np.diff(bed_mm)) > 0.5)[-6:].tolist() if len(z_mm) > 1 else ():
        if not 0 < abs(n := round((bed_mm[a + 1] - bed_mm[a]) / (z_mm[1] - z_mm[0]))) < len(z_mm):
            continue
        (one, its_variance), (two, variance), row = _profiles(scan, a), _profiles(scan, a + 1), []
        for shift in (n, -n):
            mine, theirs = (slice(shift, None), slice(-shift)) if shift > 0 else (slice(shift), slice(-shift, None))
            gain = one[mine].sum() / max(two[theirs].sum(), 1e-30)  # the tracer changes between beds
            squares = np.square(one[mine] - gain * two[theirs])
            row.append(np.mean(squares / (its_variance[mine] + gain**2 * variance[theirs])))
        found.append(row)
    return np.mean(found, axis=0) if found else None


def joined_beds(scans: Sequence[Scan], paths: Sequence[PathLike], frames: Frames | None) -> Scan:
    """One scan, in the first file's scanner coordinates. `frames` count from the start of the scan.

    Vendors count the bed's position in either direction, so the one is taken in which the overlaps agree.
    """
    for path, each in zip(paths, scans):
        with about(path):
            _require_alike(scans[0], each)
    whole, origins = joined(
        [_on_first_clock(scans[0], each) for each in scans], frames and frames.shifted(-scans[0].injection_s)
    )
    stated_mm = np.array([each.metadata.get("BedPosition", [0.0])[0] for each in scans])
    bed_mm = (stated_mm[0] - stated_mm)[origins]
    if np.abs(bed_mm).max() <= 0.5:
        warn("the files state no different bed positions, so they are taken as frames on one bed")
        return whole
    mismatches = _mismatches(whole, bed_mm)
    if mismatches is None or mismatches.min() > _CLEARLY_LIKER * mismatches.max():
        warn(
            "the counts do not show which way the bed moved; a rising position is taken as into the gantry, "
            "so check the seams"
        )
    elif mismatches[1] < mismatches[0]:
        bed_mm = -bed_mm
    note = f"{len(np.unique(bed_mm.round()))} bed positions over {np.ptp(bed_mm):.0f} mm are joined"
    return on_beds(replace(whole, notes=(*whole.notes, note)), bed_mm)
