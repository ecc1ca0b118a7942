"""Each input's header against the data's, and the options against both."""

import math
from collections.abc import Sequence

import numpy as np

from petrecon.data import Scan
from petrecon.errors import InputError, warn
from petrecon.files.names import PathLike
from petrecon.geometry import Frames
from petrecon.io.formats.raw_data import HeaderFacts


def compare_bed(scan: Scan, bed_mm: Sequence[float] | None, path: PathLike) -> None:
    """STIR writes 0 where it does not know the position, so that gets only a warning."""
    own_mm = scan.metadata.get("BedPosition")
    if bed_mm and own_mm and (apart_mm := math.dist(bed_mm, own_mm)) > 0.5:
        cause = f"its bed position is {apart_mm:.0f} mm from the data's"
        if any(bed_mm) and any(own_mm):
            raise InputError(f"{cause}; give the one that was made for this bed")
        warn(f"{path}: {cause}; check that it was made for this bed")


def compare_study(scan: Scan, stated: HeaderFacts, path: PathLike) -> None:
    """For a file that depends on the patient, as attenuation and backgrounds do and a norm does not."""
    compare_bed(scan, stated.bed_mm, path)
    if stated.patient_position and scan.patient_position and stated.patient_position != scan.patient_position:
        warn(
            f"{path} is for a patient lying {stated.patient_position}, and the data for "
            f"{scan.patient_position}; check both"
        )


def compare_counts(scan: Scan, stated: HeaderFacts, path: PathLike) -> np.ndarray | None:
    """For a file of expected or measured counts. Returns each frame's duration divided by the file's, if known."""
    compare_study(scan, stated, path)
    if stated.nuclide and scan.nuclide and stated.nuclide.name != scan.nuclide.name:
        warn(f"{path} is of {stated.nuclide.name}, and the data of {scan.nuclide.name}; check that it is this scan's")
    if not (stated.frames and scan.frames and len(stated.frames) in (1, len(scan.frames))):
        return None
    own, theirs = scan.frames.shifted(scan.injection_s), np.broadcast_to(stated.frames.duration_s, len(scan.frames))
    late_s = np.abs(stated.frames.start_s - own.start_s) if len(stated.frames) == len(own) else np.zeros(1)
    if stated.frames.start_s.any() and late_s.max() > 1:
        warn(f"{path} starts up to {late_s.max():g} s from the data's frames; check that it is this scan's")
    return own.duration_s / theirs


def overruled(
    scan: Scan, stated_frames: Frames | None, schedule: Frames | None, nuclide: str | None, position: str | None
) -> None:
    """Options win over a header, but not unremarked."""
    same = (
        stated_frames
        and schedule
        and len(stated_frames) == len(schedule)
        and np.allclose(
            [stated_frames.start_s, stated_frames.duration_s], [schedule.start_s, schedule.duration_s], atol=0.5
        )
    )
    pairs = {
        "--frames": (None if same else stated_frames, schedule),
        "--nuclide": (scan.nuclide and scan.nuclide.name, nuclide),
        "--position": (scan.patient_position, position),
    }
    for flag, (stated, given) in pairs.items():
        if stated and given and stated != given:
            warn(f"{flag} gives {given}, and the file {stated}; the option is used")
