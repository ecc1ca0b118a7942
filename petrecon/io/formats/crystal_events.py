"""Events between the crystals of a table, as list mode. The readers of scanners of any shape all end here."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from petrecon.corrections.crystal_fans import singles_from_delayeds
from petrecon.data import Sinograms
from petrecon.errors import InputError
from petrecon.geometry import Frames, ScannerModel, SinogramLayout
from petrecon.geometry.crystal_table import CrystalTable
from petrecon.geometry.scanner import MM_PER_PS
from petrecon.geometry.virtual_cylinder import virtual_grid, virtual_layout
from petrecon.io.formats.raw_data import Events, HeaderFacts, RawData
from petrecon.projection.binning import bins_of_lines, pair_sums

EVENTS_AT_ONCE = 2**21
_MOST_DISORDER_MS = 1000
_LONGEST_MS = 2**31
_SURE_OF_DEATH = 50  # a crystal without events is dead, if most have so many
_SLABS = 8  # along the axis, in which each frame has its own share of the randoms


@dataclass(frozen=True, eq=False, kw_only=True)
class Coincidences:
    """Some events, as arrays of one length.

    Attributes
    ----------
    time_s : from the start of the scan.
    first, second : rows of the table of crystals.
    tof_ps : the first photon's arrival less the second's, so that it is positive nearer the second crystal.
    is_delayed : True for those of the delayed window, from which the randoms are estimated.
    randoms_per_s : in place of delayeds: the rate of randoms on each event's own line.
    """

    time_s: np.ndarray
    first: np.ndarray
    second: np.ndarray
    tof_ps: np.ndarray | None = None
    is_delayed: np.ndarray | None = None
    randoms_per_s: np.ndarray | None = None

    def __getitem__(self, chosen: Any) -> "Coincidences":
        return replace(self, **{name: np.asarray(own)[chosen] for name, own in vars(self).items() if own is not None})


def crystals_of(model: ScannerModel | None, wanted: str) -> CrystalTable:
    if model is None or model.crystals is None:
        raise InputError(f"does not hold the scanner's geometry; give --scanner with {wanted}")
    return model.crystals


class CrystalListMode:
    """`read` gives a file's events from its start, in parts. `facts` are arguments of `HeaderFacts`.

    `span_s` is when the recording began and ended, if the file says. `tof_window_ps` is the whole coincidence window;
    if it is not given, the first events show it, since randoms fill it.
    """

    def __init__(
        self,
        table: CrystalTable,
        read: Callable[[], Iterator[Coincidences]],
        *,
        span_s: tuple[float, float] | None = None,
        tof_window_ps: float | None = None,
        **facts: Any,
    ) -> None:
        self.table, self.read, self._span_s, self._window_ps, self._facts = table, read, span_s, tof_window_ps, facts
        self._fans = np.zeros((2, len(table)))  # of prompts and delayeds
        self._rates: list[Coincidences] = []  # a sample of the events that state their line's randoms

    def __str__(self) -> str:
        return "the events"

    def with_tof_fwhm(self, fwhm_ps: float) -> None:
        if self._first.tof_ps is None:
            raise InputError("holds no times of flight; drop --tof-resolution")
        self.table = replace(self.table, tof_fwhm_ps=fwhm_ps)

    @cached_property
    def _first(self) -> Coincidences:
        for part in self.read():
            if len(part.time_s) and not np.all(part.is_delayed):
                return self._checked(part)
        raise InputError("holds no prompt events; check that the file is whole")

    @cached_property
    def _tof_window_ps(self) -> float:
        first = self._first
        if self._window_ps or first.tof_ps is None:
            return self._window_ps or math.inf
        prompts = first.tof_ps if first.is_delayed is None else first.tof_ps[~first.is_delayed]
        has_randoms = first.is_delayed is not None or first.randoms_per_s is not None
        return 2 * float(np.abs(prompts).max()) if has_randoms else math.inf

    @cached_property
    def header_facts(self) -> HeaderFacts:
        has_tof, table = self._first.tof_ps is not None, self.table
        notes = [f"the lines between {len(table):,} crystals are sorted into the fine bins of a virtual cylinder"]
        if has_tof and not table.tof_fwhm_ps:
            notes.append("the times of flight are not used, since their resolution is not known (--tof-resolution)")
        layout = virtual_layout(table if has_tof else replace(table, tof_fwhm_ps=None), self._tof_window_ps)
        centre_mm = np.add(self._facts.get("centre_mm") or 0, (0, 0, round(table.middle_z_mm, 3)))
        own: dict[str, Any] = {"notes": (*self._facts.get("notes", ()), *notes), "centre_mm": tuple(centre_mm.tolist())}
        return HeaderFacts(layout=layout, grid=virtual_grid(table, layout), crystals=table, **self._facts | own)

    def _checked(self, part: Coincidences) -> Coincidences:
        """In order of time."""
        if len({np.shape(each) for each in vars(part).values() if each is not None}) > 1:
            raise InputError("the events' arrays differ in shape; give one value for each event in each")
        part = part[:]
        if not len(part.time_s):
            return part
        if (
            not 0
            <= min(part.first.min(), part.second.min())
            <= max(part.first.max(), part.second.max())
            < len(self.table)
        ):
            raise InputError(f"has an event outside the {len(self.table):,} crystals; give this scanner's own table")
        others = (np.abs(each).max() for each in (part.tof_ps, part.randoms_per_s) if each is not None)
        if not (
            0 <= part.time_s.min() <= part.time_s.max() < _LONGEST_MS / 1000 and all(each < 1e9 for each in others)
        ):
            raise InputError("has times or rates that are negative, huge or not numbers; check their unit and the file")
        part = part if part.is_delayed is None else replace(part, is_delayed=part.is_delayed.astype(bool))
        return part[np.argsort(part.time_s, kind="stable")] if np.any(part.time_s[1:] < part.time_s[:-1]) else part

    def bins(self, layout: SinogramLayout, part: Coincidences, *, are_delayed: bool) -> np.ndarray:
        """Each event's bin, or -1. It is added to its crystals' fans."""
        points = self.table.centred_mm
        bins = bins_of_lines(
            layout.without_tof() if are_delayed else layout, points, part.first, part.second, part.tof_ps
        )
        for ends in (part.first, part.second):
            self._fans[int(are_delayed)] += np.bincount(ends, bins >= 0, len(points))
        return bins

    def coincidences(self) -> Iterator[Coincidences]:
        return map(self._checked, self.read())

    def events(self, layout: SinogramLayout) -> Iterator[Events]:
        self._fans[:], self._rates, latest_ms = 0, [], [0, 0]
        # A recording that does not state its start began at 0, unless its first event comes much later.
        start_ms = round(1000 * self._span_s[0]) if self._span_s else 1000 * int(self._first.time_s[0])
        none = np.zeros((2, 0), np.int64)
        for part in self.coincidences():
            rows = [none, none]
            kinds = [part] if part.is_delayed is None else [part[~part.is_delayed], part[part.is_delayed]]
            for kind, own in enumerate(kinds):
                if len(time_ms := (own.time_s * 1000 + 1e-6).astype(np.int64)):
                    if time_ms[0] < latest_ms[kind] - _MOST_DISORDER_MS:
                        raise InputError(f"its times go back at {latest_ms[kind] / 1000:g} s; sort the events by time")
                    time_ms[: np.searchsorted(time_ms, latest_ms[kind])] = latest_ms[kind]
                    bins, latest_ms[kind] = self.bins(layout, own, are_delayed=bool(kind)), int(time_ms[-1])
                    rows[kind] = np.stack([time_ms[bins >= 0], bins[bins >= 0]])
            if part.randoms_per_s is not None:
                self._rates.append(part[np.arange(0, len(part.time_s), 1 + len(part.time_s) // 2**16)])
            yield Events(rows[0], rows[1], latest_ms[0] + 1, 0.0, start_ms)
        if self._span_s:
            yield Events(none, none, max(round(1000 * self._span_s[1]), latest_ms[0] + 1), 1.0, start_ms)

    @property
    def _working(self) -> CrystalTable:
        """The table without the crystals that the events so far show to be dead."""
        hits = self._fans.sum(axis=0)
        is_alive = (hits > 0) | (np.median(hits) < _SURE_OF_DEATH)
        return replace(self.table, efficiencies=self.table.weights * is_alive)

    def efficiency(self, layout: SinogramLayout) -> np.ndarray:
        return pair_sums(self._working, layout)

    def randoms(self, data: RawData) -> Sinograms | None:
        """For the frames that were just counted: sums of products of singles rates, scaled to each frame."""
        layout, frames = data.header_facts.layout, data.header_facts.frames
        if frames is None or (data.delayeds is None and not self._rates):
            return None
        slabs = np.minimum(layout.plane_ring_sum * _SLABS // (2 * layout.scanner.n_rings - 1), _SLABS - 1)
        if data.delayeds is None:
            singles, scales = self._from_rates(frames)
            pattern, scales = pair_sums(self._working, layout, singles), np.outer(scales, np.ones(_SLABS))
        else:
            pattern = pair_sums(self._working, layout, singles_from_delayeds(self._working, layout, self._fans[1]))
            due = np.bincount(slabs, pattern.sum(axis=(1, 2), dtype=float), _SLABS)
            each = map(data.delayeds.sparse, range(len(frames)))
            seen = np.array([np.bincount(slabs[own.columns], own.values, _SLABS) for own in each])
            # A slab of few delayeds follows the frame's total.
            overall = np.maximum(seen.sum(axis=1, keepdims=True), 1e-9) / due.sum()
            scales = (seen + 100) / (due + 100 / overall)
        if layout.is_tof and self._tof_window_ps < math.inf:
            scales *= layout.n_tof_bins * (layout.tof_bin_ps or 0) / self._tof_window_ps
        by_plane = scales.astype(np.float32)[:, slabs, None, None]
        return Sinograms((len(frames), *pattern.shape), lambda t: by_plane[t] * pattern)

    def _from_rates(self, frames: Frames) -> tuple[np.ndarray, np.ndarray]:
        """Singles s, and each frame's k, such that an event's rate x the frame's duration is k s₁ s₂."""
        time_s, first, second, rates = (
            np.concatenate([getattr(each, name) for each in self._rates])
            for name in ("time_s", "first", "second", "randoms_per_s")
        )
        frame, singles = np.searchsorted(frames.start_s, time_s, "right") - 1, np.ones(len(self.table))
        kept = (frame >= 0) & (time_s < frames.end_s[frame])
        frame, ends, rates = frame[kept], np.stack([first[kept], second[kept]]), rates[kept].clip(0)
        for _ in range(10):
            products = singles[ends].prod(axis=0)
            scales = np.bincount(frame, rates, len(frames)) / np.bincount(frame, products, len(frames)).clip(1e-30)
            seen, due = (
                np.bincount(ends.ravel(), np.tile(each, 2), len(singles)) for each in (rates, scales[frame] * products)
            )
            singles *= np.sqrt(np.where(due > 0, seen / due.clip(1e-30), 1))
        return singles * (self._working.weights > 0), scales * frames.duration_s


def tof_sign(table: CrystalTable, events: Coincidences) -> float:
    """1 if `tof_ps` is as `Coincidences` defines it, and -1 if reversed: the right sign puts the annihilations closer
    together. Where the two do not differ clearly the source is symmetric, and it is 1."""
    a, b = table.positions_mm[events.first], table.positions_mm[events.second]
    along = (b - a) / np.linalg.norm(b - a, axis=1, keepdims=True).clip(1e-6)
    moves, reach_mm = MM_PER_PS * np.asarray(events.tof_ps)[:, None] * along, float(table.radii_mm.max())
    counts = [np.histogramdd((a + b) / 2 + sign * moves, 24, [(-reach_mm, reach_mm)] * 3)[0] for sign in (1, -1)]
    right, reverse = ((each * (each - 1)).sum() for each in counts)
    return -1.0 if reverse - right > 8 * math.sqrt((counts[0] ** 3).sum() / 4 + 1) else 1.0
