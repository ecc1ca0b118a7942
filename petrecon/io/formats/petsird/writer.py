"""A scan's counts as PETSIRD list mode."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from petrecon.data import Counts, Scan
from petrecon.errors import InputError
from petrecon.geometry import CrystalTable, SinogramLayout, crystals
from petrecon.geometry.scanner import MM_PER_PS
from petrecon.io.formats.petsird.reader import petsird_package
from petrecon.io.formats.petsird.scanner import scanner_information
from petrecon.projection.binning import drawn_pairs

_BLOCKS_PER_FRAME = 10
_MAX_EVENTS_WRITTEN = 2e8


def _draw_events(
    counts: Counts, frame: int, layout: SinogramLayout, table: CrystalTable | None, rng: np.random.Generator
) -> np.ndarray:
    """Rows of (first detection bin, second, TOF index): each count goes to one of its bin's crystal pairs at random."""
    sparse, real = counts.sparse(frame), crystals.real_crystals(layout.scanner)
    if counts.events:
        flat = counts.events.between(frame).astype(np.int64)
        rays, columns = np.divmod(flat, layout.n_tof_bins * layout.n_planes)
    else:
        chosen = rng.permutation(np.repeat(np.arange(len(sparse.values)), sparse.values.astype(int)))
        rays, columns = sparse.rays[chosen], sparse.columns[chosen]
    (view, bin_), (tof, plane) = np.divmod(rays, layout.n_bins), np.divmod(columns, layout.n_planes)
    if table:
        ends = np.sort(drawn_pairs(table, layout.without_tof(), rays * np.int64(layout.n_planes) + plane, rng))[:, ::-1]
        a, b = table.centred_mm[ends.T]
        angles, run = layout.view_angles_rad[view], (b - a)[:, :2]
        sign = np.sign(run[:, 1] * np.cos(angles) - run[:, 0] * np.sin(angles))
        # From the middle of the cylinder's chord to that of the pair.
        middles_mm = ((a + b)[:, :2] * run).sum(axis=1) / 2 * np.linalg.norm(b - a, axis=1) / (run**2).sum(axis=1)
        steps = (sign * layout.tof_centres_mm[tof] - middles_mm) / ((layout.tof_bin_ps or np.inf) * MM_PER_PS)
        tof = np.floor(steps + layout.n_tof_bins / 2 + (rng.random(len(tof)) - 0.5) * layout.is_tof).astype(int)
        return np.column_stack([ends, tof])[(tof >= 0) & (tof < layout.n_tof_bins)]
    planes = crystals.plane_of_ring_pair(layout).ravel()
    by_plane = np.argsort(planes, kind="stable")
    starts = np.searchsorted(planes[by_plane], np.arange(layout.n_planes + 1))
    numbers, pairs = (
        np.where(real, np.cumsum(real).reshape(real.shape) - 1, -1),
        np.array(crystals.detector_pairs(layout)),
    )
    views = np.searchsorted(crystals.view_of_crystal_view(layout), np.arange(layout.n_views + 1))
    ends = np.full((2, len(rays)), -1)
    for _ in range(200):  # draw again wherever a virtual crystal came up
        left = np.flatnonzero(ends.min(axis=0) < 0)
        rings = np.divmod(by_plane[rng.integers(starts[plane[left]], starts[plane[left] + 1])], layout.scanner.n_rings)
        ends[:, left] = numbers[rings, pairs[:, rng.integers(views[view[left]], views[view[left] + 1]), bin_[left]]]
    tof = np.where(ends[0] >= ends[1], layout.n_tof_bins - 1 - tof, tof)
    return np.stack([ends.max(axis=0), ends.min(axis=0), tof], axis=1)[ends.min(axis=0) >= 0]


def write_petsird(path: Path, scan: Scan, delayeds: Counts | None = None, table: CrystalTable | None = None) -> None:
    """The scan's counts as events, in order if it kept them. Of the corrections, only the calibration is written.

    A scan in a virtual cylinder needs the `table` of its real crystals.
    """
    petsird, layout, rng = petsird_package(), scan.layout, np.random.default_rng(0)
    if (
        (layout.bin_size_mm and table is None)
        or not scan.counts.are_whole
        or not scan.frames
        or scan.counts.totals.sum() > _MAX_EVENTS_WRITTEN
    ):
        raise InputError(
            f"events need whole, timed counts, at most {_MAX_EVENTS_WRITTEN:g}, "
            "in bins that are not arc-corrected; change the scan"
        )
    frames = scan.frames.shifted(scan.metadata.get("InjectionStart", 0.0))

    def blocks() -> Iterator[Any]:
        for t, (start_s, end_s) in enumerate(zip(frames.start_s, frames.end_s)):
            edges_ms = np.unique(
                np.rint(np.linspace(start_s, end_s, _BLOCKS_PER_FRAME + 1) * 1000).astype(int)
            ).tolist()
            drawn = [
                _draw_events(scan.counts, t, layout, table, rng),
                _draw_events(delayeds, t, layout.without_tof(), table, rng) if delayeds else np.zeros((0, 3)),
            ]
            for i, parts in enumerate(zip(*(np.array_split(each, len(edges_ms) - 1) for each in drawn))):
                prompts, late = (
                    [[[petsird.CoincidenceEvent(detection_bins=[a, b], tof_idx=k) for a, b, k in part.tolist()]]]
                    for part in parts
                )
                interval = petsird.TimeInterval(start=edges_ms[i], stop=edges_ms[i + 1])
                yield petsird.TimeBlock.EventTimeBlock(
                    petsird.EventTimeBlock(time_interval=interval, prompt_events=prompts, delayed_events=late)
                )

    with petsird.BinaryPETSIRDWriter(str(path)) as writer:
        information = scanner_information(
            petsird, layout, table, delayeds=delayeds is not None, calibration=scan.calibration
        )
        writer.write_header(petsird.Header(scanner=information, exam=_exam(petsird, scan)))
        writer.write_time_blocks(blocks())


def _exam(petsird: Any, scan: Scan) -> Any:
    def code(meaning: str | None) -> Any:
        return petsird.DICOMBasicCodeSequence(code_meaning=meaning or "")

    position = scan.patient_position or "???"
    return petsird.ExamInformation(
        modality="PT",
        patient_orientation=petsird.DICOMPatientOrientationInformation(
            patient_orientation_code_sequence=code("recumbent"),
            patient_orientation_modifier_code_sequence=code({"S": "supine", "P": "prone"}.get(position[2])),
            patient_gantry_relationship_code_sequence=code({"H": "headfirst", "F": "feet-first"}.get(position[0])),
        ),
        radiopharmaceuticals=[
            petsird.DICOMRadiopharmaceuticalInformation(
                radiopharmaceutical_code_sequence=code(scan.metadata.get("TracerName")),
                radionuclide_code_sequence=code(scan.nuclide.name if scan.nuclide else None),
            )
        ],
    )
