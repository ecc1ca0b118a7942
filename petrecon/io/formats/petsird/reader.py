"""Reading PETSIRD list mode, through the `petsird` package."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from petrecon.data import nuclide
from petrecon.data.instants import Instant
from petrecon.errors import InputError, about, missing_extra
from petrecon.files.names import PathLike
from petrecon.geometry import CrystalTable, SinogramLayout, crystals
from petrecon.geometry.scanner import MM_PER_PS
from petrecon.io.formats.crystal_events import Coincidences, CrystalListMode
from petrecon.io.formats.format import Format
from petrecon.io.formats.petsird.crystals import crystal_table, first_crystals
from petrecon.io.formats.petsird.efficiencies import summed_efficiencies
from petrecon.io.formats.petsird.scanner import Cylinder, fit_cylinder, shift_mm
from petrecon.io.formats.raw_data import Events, HeaderFacts, ListMode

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


def _instant(moment: Any) -> Instant | None:
    """PETSIRD's are in GMT."""
    return Instant.parse(f"{str(moment.numpy_value)[:23]}Z")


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
        found["started"] = _instant(started)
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
            found["injection"] = _instant(injected)
    return found


def _facts(header: Any) -> dict[str, Any]:
    """Arguments of `HeaderFacts`."""
    alignment, factor = header.scanner.gantry_alignment, header.scanner.detection_efficiencies.calibration_factor
    return _exam_facts(header.exam) | {
        "centre_mm": alignment and tuple(shift_mm(alignment, "gantry alignment").tolist()),
        "calibration": 1 / float(factor) if 0 < factor < np.inf and factor != 1 else None,
    }


def open_list_mode(path: PathLike) -> ListMode:
    with _reading(path) as (reader, _), np.errstate(all="ignore"):
        header = reader.read_header()
        table = crystal_table(header.scanner)
        if cylinder := fit_cylinder(header.scanner, table):
            return _OnCylinder(Path(path), cylinder, reader, _facts(header))
        return _OfAnyShape(Path(path), table, header.scanner, _facts(header))


class _OfAnyShape(CrystalListMode):
    def __init__(self, path: Path, table: CrystalTable, information: Any, facts: dict[str, Any]) -> None:
        self._path, self._firsts = path, first_crystals(information)
        self._energy_bins = np.array([len(each.edges) - 1 for each in information.event_energy_bin_edges])
        self._edges_ps = [[each.edges / MM_PER_PS for each in row] for row in information.tof_bin_edges]
        window_ps = min(float(np.ptp(each)) for row in self._edges_ps for each in row)
        super().__init__(table, self._read, tof_window_ps=window_ps, **facts)

    def _read(self) -> Iterator[Coincidences]:
        for *kinds, _ in _stretches(self._path):
            for kind, rows in enumerate(kinds):
                yield replace(self._events(rows), is_delayed=np.full(rows.shape[1], bool(kind)))

    def _events(self, rows: np.ndarray) -> Coincidences:
        """Each time of flight is drawn from within its bin, so that those bins do not beat against ours."""
        time_ms, *ends, tof, later, earlier = rows
        tof_ps, within = np.zeros(len(tof)), tof + np.random.default_rng(len(tof)).random(len(tof))
        with _reading(self._path):
            for a, row in enumerate(self._edges_ps):
                for b, edges in enumerate(row):
                    own = (later == a) & (earlier == b)
                    tof_ps[own] = np.interp(within[own], np.arange(len(edges)), edges)
            first, second = (
                self._firsts[kind] + end // self._energy_bins[kind] for end, kind in zip(ends, (later, earlier))
            )
        return self._checked(
            Coincidences(
                time_s=time_ms / 1000, first=first, second=second, tof_ps=tof_ps if self.table.tof_fwhm_ps else None
            )
        )

    def events(self, layout: SinogramLayout) -> Iterator[Events]:
        self._fans[:] = 0
        for *kinds, rest in _stretches(self._path):
            found = [
                np.stack([rows[0], self.bins(layout, self._events(rows), are_delayed=bool(kind))])
                for kind, rows in enumerate(kinds)
            ]
            prompts, delayeds = (rows[:, rows[1] >= 0] for rows in found)
            yield replace(rest, prompts=prompts, delayeds=delayeds)


class _OnCylinder:
    def __init__(self, path: Path, cylinder: Cylinder, reader: Any, facts: dict[str, Any]) -> None:
        self._path, self._cylinder = path, cylinder
        self.header_facts = HeaderFacts(layout=self._recorded(reader), **facts)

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
        if cylinder.module_pairs:
            elements = np.zeros(cylinder.efficiencies.shape, int)
            elements[cylinder.ring, cylinder.crystal] = np.arange(len(cylinder.ring))
            with _reading(self._path):
                return summed_efficiencies(layout, cylinder.efficiencies, elements, cylinder.module_pairs)
        regular = not cylinder.has_efficiencies and np.all(cylinder.efficiencies == 1)
        return None if regular else crystals.pair_sums(layout, cylinder.efficiencies)

    def _bins(self, rows: np.ndarray, layout: SinogramLayout) -> np.ndarray:
        """Rows (time, bin) from those of `_stretches`."""
        time_ms, first, second, tof = rows[:4]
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
        for prompts, delayeds, rest in _stretches(self._path):
            yield replace(
                rest, prompts=self._bins(prompts, layout), delayeds=self._bins(delayeds, layout.without_tof())
            )


def _stretches(path: Path) -> Iterator[tuple[np.ndarray, np.ndarray, Events]]:
    """Prompts and delayeds as rows (time in ms, two detection bins, TOF index, two types of module), and all else.

    A time block's events are spread evenly over it, in their order.
    """
    kinds: tuple[list, list] = ([], [])
    live: list[tuple[int, int, float]] = []
    bed: list[tuple[float, ...]] = []
    first_ms, end_ms, block_ms, blocks = None, 0, 1, petsird_package().TimeBlock
    with _reading(path) as (reader, file):

        def flush() -> tuple[np.ndarray, np.ndarray, Events]:
            tables = (np.array(rows, np.int64).reshape(-1, 6) for rows in kinds)
            prompts, delayeds = (each[np.argsort(each[:, 0], kind="stable")].T for each in tables)
            fraction = file.tell() / path.stat().st_size
            rest = Events(prompts, delayeds, end_ms, fraction, first_ms or 0, block_ms, tuple(live), tuple(bed))
            for rows in (*kinds, live, bed):
                rows.clear()
            return prompts, delayeds, rest

        reader.read_header()
        for block in reader.read_time_blocks():
            value, interval = block.value, block.value.time_interval
            if isinstance(block, blocks.EventTimeBlock):
                first_ms = interval.start if first_ms is None else first_ms
                start_ms = max(interval.start, end_ms)  # times never go back, even if blocks overlap
                length_ms, end_ms = max(interval.stop - start_ms, 0), max(start_ms, interval.stop)
                block_ms = max(block_ms, length_ms)
                for rows, stored in zip(kinds, (value.prompt_events, value.delayed_events)):
                    rows += [
                        (start_ms + i * length_ms // len(listed), *event.detection_bins, event.tof_idx, a, b)
                        for a, by_type in enumerate(stored or ())
                        for b, listed in enumerate(by_type)
                        for i, event in enumerate(listed)
                    ]
                if len(kinds[0]) > _EVENTS_AT_ONCE:
                    yield flush()
            elif isinstance(block, blocks.DeadTimeTimeBlock):
                live.append((interval.start, interval.stop, _live_fraction(value.alive_time_fractions)))
            elif isinstance(block, blocks.BedMovementTimeBlock):
                bed.append((interval.start, *shift_mm(value.transform, "bed").tolist()))
            elif isinstance(block, blocks.GantryMovementTimeBlock) and not all(
                np.allclose(each.matrix, np.eye(3, 4), atol=1e-3) for each in value.transforms
            ):
                raise InputError(
                    f"its gantry moves at {interval.start / 1000:g} s, which is not modelled; give a still scan"
                )
        yield flush()


def _live_fraction(fractions: Any) -> float:
    """The whole scanner's: the mean for single photons, squared, times the mean for pairs of modules."""
    singles = np.concatenate([np.zeros(0), *map(np.ravel, fractions.singles_alive_time_fractions)])
    pairs = [
        each for types in fractions.module_pair_alive_time_fractions for rows in types for row in rows for each in row
    ]
    means = [np.mean(working) if len(working := each[each > 0]) else 1.0 for each in (singles, np.array(pairs, float))]
    if not 0 < (fraction := float(means[0] ** 2 * means[1])) <= 1.001:
        raise InputError(f"its live fraction is {fraction:g}; the file is damaged")
    return min(fraction, 1.0)


PETSIRD = Format(
    description="PETSIRD list mode",
    recognises=lambda sample: sample.start.startswith(b"yardl"),
    read_header=lambda path, model: open_list_mode(path).header_facts,
    open_events=lambda path, model: open_list_mode(path),
)
