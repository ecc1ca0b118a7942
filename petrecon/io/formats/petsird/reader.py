"""Reading PETSIRD list mode, through the `petsird` package."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from petrecon._text import PathLike
from petrecon.data import nuclide
from petrecon.errors import InputError, about, missing_extra, warn
from petrecon.geometry import SinogramLayout, crystals
from petrecon.io.formats.format import Format
from petrecon.io.formats.petsird.scanner import fit_cylinder
from petrecon.io.formats.raw_data import Events, HeaderFacts

_EVENTS_AT_ONCE = 2**18
_DELAYEDS_TO_SEE_THE_FOV = 20000


def petsird_package() -> Any:
    try:
        import petsird
    except ImportError:
        raise missing_extra("petsird", "PETSIRD") from None
    return petsird


@contextmanager
def _reading(path: PathLike) -> Iterator[tuple[Any, Any]]:
    with about(path), open(path, "rb") as file:
        try:
            yield petsird_package().BinaryPETSIRDReader(file, skip_completed_check=True), file
        except InputError:
            raise
        except Exception as error:  # the generated reader raises anything on a damaged stream
            if "schema" in str(error).lower():
                raise InputError(
                    "was written for another version of PETSIRD than 0.12; convert it to that version"
                ) from None
            raise InputError(f"is truncated or damaged ({str(error)[:60]!r}); copy it again") from None


def _exam_facts(exam: Any) -> dict[str, Any]:
    """Arguments of `HeaderFacts`."""
    found: dict[str, Any] = {"facts": {}}
    if exam is None:
        return found
    codes = exam.patient_orientation
    words = re.sub(
        "[^a-z]",
        "",
        (
            codes.patient_gantry_relationship_code_sequence.code_meaning
            + codes.patient_orientation_modifier_code_sequence.code_meaning
        ).lower(),
    )
    found["patient_position"] = {
        "headfirstsupine": "HFS",
        "headfirstprone": "HFP",
        "feetfirstsupine": "FFS",
        "feetfirstprone": "FFP",
    }.get(words)
    if exam.patient.patients_weight > 0:
        found["facts"]["BodyWeight"] = float(exam.patient.patients_weight)
    started = exam.start_of_acquisition
    if started:
        found["facts"]["TimeZero"] = str(started.numpy_value)[11:19]
    for tracer in exam.radiopharmaceuticals[:1]:
        with suppress(InputError):
            found["nuclide"] = nuclide(tracer.radionuclide_code_sequence.code_meaning)
        if name := tracer.radiopharmaceutical_code_sequence.code_meaning:
            found["facts"]["TracerName"] = name
        if tracer.radionuclide_total_dose > 0:
            found["facts"] |= {
                "InjectedRadioactivity": float(tracer.radionuclide_total_dose),
                "InjectedRadioactivityUnits": "MBq",
            }
        injected = tracer.radiopharmaceutical_start_date_time
        if started and injected and injected.numpy_value.astype(np.int64):
            found["injection_s"] = float((injected.numpy_value - started.numpy_value) / np.timedelta64(1, "s"))
    return found


class PetsirdListMode:
    """A binary PETSIRD file whose crystals lie on a cylinder."""

    def __init__(self, path: PathLike) -> None:
        self._path = Path(path)
        with _reading(path) as (reader, _):
            header = reader.read_header()
            self._cylinder = fit_cylinder(header.scanner)
            self.header_facts = HeaderFacts(layout=self._recorded(reader), **_exam_facts(header.exam))
            pairs = header.scanner.detection_efficiencies.module_pair_efficiencies_vectors
            if any(np.ptp(each.values) > 0 for row in pairs for vector in row for each in vector):
                warn("the file's module-pair efficiencies are not applied; give a full normalisation with --norm")

    def _recorded(self, reader: Any) -> SinogramLayout:
        """The bins that the scanner records at all, which the first delayeds show, since they fill every bin."""
        cylinder, layout, pairs, n_prompts = self._cylinder, self._cylinder.layout, [], 0
        for block in reader.read_time_blocks():
            if isinstance(block, petsird_package().TimeBlock.EventTimeBlock):
                pairs += [event.detection_bins for event in (block.value.delayed_events or [[[]]])[0][0]]
                n_prompts += len((block.value.prompt_events or [[[]]])[0][0])
            if len(pairs) >= _DELAYEDS_TO_SEE_THE_FOV or n_prompts > 20 * (len(pairs) + 1000):
                break
        if len(pairs) < _DELAYEDS_TO_SEE_THE_FOV:
            return layout
        ends, n = np.array(pairs).T // cylinder.n_energy_bins, layout.scanner.n_detectors
        reach = int(np.abs(np.subtract(*cylinder.crystal[ends]) % n - n // 2).max())
        widest = int(np.abs(np.subtract(*cylinder.ring[ends])).max())
        layout = replace(layout, n_bins=min(2 * reach + 1, layout.n_bins))
        return layout.rebinned(max_ring_difference=widest) if widest < 0.95 * layout.max_ring_difference - 1 else layout

    def efficiency(self, layout: SinogramLayout) -> np.ndarray | None:
        cylinder = self._cylinder
        regular = not cylinder.has_efficiencies and np.all(cylinder.efficiencies == 1)
        return None if regular else crystals.pair_sums(layout, cylinder.efficiencies)

    def _bins(self, rows: list[tuple[int, int, int, int]], layout: SinogramLayout) -> np.ndarray:
        """(time, bin) of rows of (time, first detection bin, second, TOF index)."""
        time_ms, first, second, tof = np.array(rows, np.int64).reshape(-1, 4).T
        cylinder, n = self._cylinder, layout.scanner.n_detectors
        first, second = first // cylinder.n_energy_bins, second // cylinder.n_energy_bins
        if len(tof) and (
            max(first.max(), second.max()) >= len(cylinder.ring) or tof.max() >= cylinder.layout.n_tof_bins
        ):
            raise InputError("has an event outside the scanner's crystals or TOF bins; the file is damaged")
        ray_of = np.full((n, n), -1)
        ray_of[crystals.detector_pairs(layout)] = crystals.view_of_crystal_view(layout)[
            :, None
        ] * layout.n_bins + np.arange(layout.n_bins)
        # Bins run from their first crystal, and later TOF bins lie nearer to it: the opposite of PETSIRD's.
        as_stored = ray_of[cylinder.crystal[first], cylinder.crystal[second]] >= 0
        first, second = np.where(as_stored, first, second), np.where(as_stored, second, first)
        tof = np.where(as_stored, layout.n_tof_bins - 1 - tof, tof) * layout.is_tof
        ray, plane = (
            ray_of[cylinder.crystal[first], cylinder.crystal[second]],
            crystals.plane_of_ring_pair(layout)[cylinder.ring[first], cylinder.ring[second]],
        )
        return np.stack([time_ms, (ray * layout.n_tof_bins + tof) * layout.n_planes + plane])[
            :, (ray >= 0) & (plane >= 0)
        ]

    def events(self, layout: SinogramLayout) -> Iterator[Events]:
        """An event's time is the middle of its time block."""
        kinds: tuple[list, list] = ([], [])
        time_ms = end_ms = 0
        with _reading(self._path) as (reader, file):

            def flush() -> Events:
                events = Events(
                    self._bins(kinds[0], layout),
                    self._bins(kinds[1], layout.without_tof()),
                    end_ms,
                    file.tell() / self._path.stat().st_size,
                )
                for rows in kinds:
                    rows.clear()
                return events

            reader.read_header()
            for block in reader.read_time_blocks():
                if isinstance(block, petsird_package().TimeBlock.EventTimeBlock):
                    interval = block.value.time_interval
                    time_ms, end_ms = max(time_ms, (interval.start + interval.stop) // 2), max(end_ms, interval.stop)
                    for rows, stored in zip(kinds, (block.value.prompt_events, block.value.delayed_events)):
                        rows += [
                            (time_ms, *event.detection_bins, event.tof_idx)
                            for event in (stored[0][0] if stored else ())
                        ]
                    if len(kinds[0]) > _EVENTS_AT_ONCE:
                        yield flush()
            yield flush()


PETSIRD = Format(
    description="PETSIRD list mode",
    recognises=lambda sample: sample.start.startswith(b"yardl"),
    read_header=lambda path, model: PetsirdListMode(path).header_facts,
    open_events=lambda path, model: PetsirdListMode(path),
)
