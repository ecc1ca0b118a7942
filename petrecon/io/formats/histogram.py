"""List-mode events of any format to dynamic sinograms, streamed."""

import math
from dataclasses import dataclass, replace

import numpy as np

from petrecon.data import Counts
from petrecon.data.events import TICKS, EventTimes, bin_type
from petrecon.data.sinograms import SparseSinogram
from petrecon.errors import InputError, warn
from petrecon.files.scratch import HiddenFolder, scratch_place
from petrecon.geometry import Frames, SinogramLayout
from petrecon.io.formats.raw_data import HeaderFacts, ListMode, RawData
from petrecon.kernels.compiling import kernel
from petrecon.progress import task

_MAX_DENSE_BINS = 2**27
_EVENTS_BEFORE_MERGING = 2**24
_MAX_RATE_SAMPLES = 2**21


@kernel()
def _count(histogram: np.ndarray, bins: np.ndarray) -> None:
    for i in bins:
        histogram[i] += 1


@kernel()
def _drain(histogram: np.ndarray, n_columns: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The histogram in compressed rows. It is left empty."""
    table, n = histogram.reshape(-1, n_columns), int(np.count_nonzero(histogram))
    pointers, columns, values = np.zeros(len(table) + 1, np.int64), np.empty(n, np.int32), np.empty(n, np.float32)
    n = 0
    for ray in range(len(table)):
        row = table[ray]
        for column in range(n_columns):
            if row[column]:
                columns[n], values[n], row[column] = column, row[column], 0
                n += 1
        pointers[ray + 1] = n
    return pointers, columns, values


class _Histogram:
    """One frame being counted, and the finished ones in a scratch folder that lives as long as they are used.

    If it `keeps_events`, their bins go to that folder too, in order of time.
    """

    def __init__(self, layout: SinogramLayout, *, keeps_events: bool = False) -> None:
        self.shape, self.n_frames, self.total = layout.shape, 0, 0
        self._keeps_events, self._type = keeps_events, np.dtype(bin_type(math.prod(layout.shape)))
        self._clocks: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}  # by frame: times in ms, and their events
        self._size = layout.table_shape
        self._dense = np.zeros(math.prod(self._size), np.uint32) if math.prod(self._size) <= _MAX_DENSE_BINS else None
        self._waiting: list[np.ndarray] = []
        self._merged = (np.zeros(0, np.int64), np.zeros(0))
        self._scratch = HiddenFolder(scratch_place())
        self._folder = self._scratch.path

    def add(self, time_ms: np.ndarray, bins: np.ndarray) -> None:
        self.total += len(bins)
        if self._keeps_events and len(bins):
            with open(self._folder / f"{self.n_frames}.events", "ab") as file:
                bins.astype(self._type).tofile(file)
            firsts = np.r_[0, np.flatnonzero(time_ms[1:] != time_ms[:-1]) + 1]
            self._clocks.setdefault(self.n_frames, []).append((time_ms[firsts], np.diff(firsts, append=len(bins))))
        if self._dense is not None:
            _count(self._dense, bins)
            return
        self._waiting.append(bins.copy())
        if sum(map(len, self._waiting)) > _EVENTS_BEFORE_MERGING:
            self._merge()

    def _merge(self) -> None:
        new, counts = np.unique(np.concatenate([self._merged[0][:0], *self._waiting]), return_counts=True)
        bins, values = np.concatenate([self._merged[0], new]), np.concatenate([self._merged[1], counts])
        order = np.argsort(bins, kind="stable")
        starts = np.flatnonzero(np.diff(bins[order], prepend=-1))
        self._merged, self._waiting = (bins[order[starts]], np.add.reduceat(values[order], starts)), []

    def finish_frame(self) -> None:
        if self._dense is not None:
            sparse = SparseSinogram(*_drain(self._dense, self._size[1]))
        else:
            self._merge()
            sparse = SparseSinogram.from_sorted(*self._merged, *self._size)
            self._merged = (np.zeros(0, np.int64), np.zeros(0))
        np.savez(self._folder / f"{self.n_frames}.npz", **vars(sparse))
        self.n_frames += 1

    def _load(self, frame: int) -> SparseSinogram:
        with np.load(self._folder / f"{frame}.npz") as arrays:
            return SparseSinogram(**arrays)

    def _load_events(self, frame: int, start: int, stop: int) -> np.ndarray:
        if start == stop:
            return np.zeros(0, self._type)
        return np.fromfile(
            self._folder / f"{frame}.events", self._type, stop - start, offset=start * self._type.itemsize
        )

    def counts(self, frames: Frames) -> Counts:
        while self.n_frames < len(frames):
            self.finish_frame()
        self._dense, before = None, np.zeros((len(frames), TICKS + 1), np.int64)
        for t, (start_s, duration_s) in enumerate(zip(frames.start_s, frames.duration_s)):
            for time_ms, numbers in self._clocks.pop(t, []):
                ticks = np.clip(((time_ms + 0.5) / 1000 - start_s) / duration_s * TICKS, 0, TICKS - 1).astype(int)
                before[t, 1:] += np.cumsum(np.bincount(ticks, numbers, TICKS)).astype(np.int64)
        events = EventTimes(before, self._load_events) if self._keeps_events else None
        return Counts((len(frames), *self.shape), self._load, events)


def _live_fractions(live: list[tuple[int, int, float]], edges_ms: np.ndarray) -> np.ndarray:
    """Each frame's mean over the intervals that overlap it."""
    start, stop, fraction = np.array(live, float).T
    overlaps = np.maximum(np.minimum(stop, edges_ms[:, 1:]) - np.maximum(start, edges_ms[:, :1]), 0)
    for t in np.flatnonzero(overlaps.sum(axis=1) < 0.5 * np.diff(edges_ms)[:, 0]):
        raise InputError(
            f"states its dead time for only a part of the scan, and not for frame {t + 1}; export it whole"
        )
    return overlaps @ fraction / overlaps.sum(axis=1)


def _singles(samples: np.ndarray, edges_ms: np.ndarray) -> np.ndarray | None:
    """(frame, bucket): each bucket's mean rate, between samples (time in ms, bucket, rate) by straight lines."""
    buckets = np.unique(samples[:, 1])
    if not len(buckets) or len(buckets) != buckets[-1] + 1:
        return None
    times_ms = np.linspace(edges_ms[:, 0], edges_ms[:, 1], 64, axis=1)
    own = (samples[samples[:, 1] == bucket] for bucket in buckets)
    return np.transpose([np.interp(times_ms, each[:, 0], each[:, 2]).mean(axis=1) for each in own])


def _on_bed(
    stated: HeaderFacts, bed: list[tuple[float, ...]], edges_ms: np.ndarray
) -> tuple[HeaderFacts, np.ndarray | None]:
    """The facts with the bed where the first frame has it; and each frame's `bed_mm`, if they differ."""
    rows = np.array([(0, 0, 0, 0), *bed], float)
    firsts, ends = np.searchsorted(rows[:, 0], edges_ms[:, 0], "right") - 1, np.searchsorted(rows[:, 0], edges_ms[:, 1])
    for first, end in zip(firsts, ends):
        moves_mm = np.linalg.norm(rows[first:end, 1:] - rows[first, 1:], axis=1)
        for row in np.flatnonzero(moves_mm > 0.5):
            raise InputError(
                f"the bed moves by {moves_mm[row]:.0f} mm at {rows[first + row, 0] / 1000:g} s, within a frame; "
                "give --frames that each lie within one bed position"
            )
    moves_mm = rows[firsts, 1:] - rows[firsts[0], 1:]
    if np.abs(moves_mm[:, :2]).max() > 0.5:
        raise InputError("the bed moves sideways or up between the frames; give --frames that lie before or after that")
    if rows[firsts[0], 1:].any():
        stated = replace(stated, centre_mm=tuple(np.subtract(stated.centre_mm or 0, rows[firsts[0], 1:]).tolist()))
    return stated, -moves_mm[:, 2] if np.abs(moves_mm).max() > 0.5 else None


def histogram(source: ListMode, layout: SinogramLayout, frames: Frames | None) -> RawData:
    """Count the events into frames that are timed from the start of the scan; by default, one frame of them all."""
    edges_ms = np.rint(np.stack([frames.start_s, frames.end_s], axis=1) * 1000) if frames else np.array([[0, np.inf]])
    if edges_ms[0, 0] < 0:
        raise InputError(
            f"the first frame starts at {edges_ms[0, 0] / 1000:g} s, before the scan; time frames from its start"
        )
    histograms, end_ms = (_Histogram(layout, keeps_events=True), _Histogram(layout.without_tof())), 0
    start_ms, block_ms = 0, 1
    live: list[tuple[int, int, float]] = []
    bed: list[tuple[float, ...]] = []
    singles = [np.zeros((0, 3))]
    with task("Histogramming") as update:
        for events in source.events(layout):
            end_ms, start_ms, block_ms = events.end_ms, events.start_ms, max(block_ms, events.block_ms)
            live += events.live
            bed += events.bed
            singles += [] if events.singles is None else [events.singles]
            for target, (time_ms, bins) in zip(histograms, (events.prompts, events.delayeds)):
                while target.n_frames < len(edges_ms):
                    first, last = np.searchsorted(
                        time_ms, np.minimum(edges_ms[target.n_frames], 2**62).astype(np.int64)
                    )
                    target.add(time_ms[first:last], bins[first:last])
                    if last == len(bins):
                        break
                    target.finish_frame()
            update(max(events.fraction_read, end_ms / edges_ms[-1, 1]))
            if end_ms > edges_ms[-1, 1]:
                break
    kept = int((edges_ms[:, 0] < end_ms).sum())
    if not kept or not histograms[0].total:
        raise InputError(
            f"has no events within the frames; it ends at {end_ms / 1000:g} s. Check --frames and the file"
        )
    if frames and edges_ms[-1, 1] > end_ms + 1:
        warn(
            f"the events end at {end_ms / 1000:g} s: frame {kept} is cut there, "
            f"and {len(edges_ms) - kept} later frames are dropped"
        )
    if edges_ms[0, 1] <= start_ms:
        raise InputError(
            f"starts recording at {start_ms / 1000:g} s, after frame 1; start --frames with a pause, 0xSECONDS"
        )
    edges_ms = np.clip(edges_ms[:kept], start_ms, end_ms)
    if frames and block_ms > 0.25 * np.diff(edges_ms).min() and block_ms > 1:
        warn(
            f"its events are timed only to blocks of {block_ms / 1000:g} s, over which they were spread evenly; "
            "frames that short, or that do not end with a block, are blurred in time"
        )
    start_s, end_s = edges_ms.T / 1000
    frames, efficiency = Frames(start_s, np.round(end_s - start_s, 6)), source.efficiency(layout)
    stated, bed_mm = _on_bed(replace(source.header_facts, layout=layout, frames=frames), bed, edges_ms)
    return RawData(
        header_facts=stated,
        bed_mm=bed_mm,
        singles=_singles(np.concatenate(singles), edges_ms),
        sinograms=histograms[0].counts(frames),
        delayeds=histograms[1].counts(frames) if histograms[1].total else None,
        efficiency=efficiency,
        is_histogram=True,
        live_fraction=_live_fractions(live, edges_ms) if live else None,
    )


@dataclass(frozen=True)
class CountRate:
    """Prompts and delayeds per second, in the intervals of `frames`."""

    frames: Frames
    prompts_per_s: np.ndarray
    delayeds_per_s: np.ndarray

    @property
    def arrival_s(self) -> float | None:
        """When the trues first pass a tenth of their peak; None if they start above that."""
        trues = self.prompts_per_s - self.delayeds_per_s
        first = int(np.argmax(trues > 0.1 * trues.max()))
        return float(self.frames.start_s[first]) if first else None


def count_rate(source: ListMode, n_intervals: int = 2000) -> CountRate:
    """The count rate over the whole file, in intervals of a whole number of 10 ms."""
    totals, end_ms = np.zeros((2, _MAX_RATE_SAMPLES)), 0
    with task("Reading events") as update:
        for events in source.events(source.header_facts.layout):
            for total, (time_ms, _) in zip(totals, (events.prompts, events.delayeds)):
                counted = np.bincount(np.minimum(time_ms // 10, _MAX_RATE_SAMPLES - 1))
                total[: len(counted)] += counted
            end_ms = min(events.end_ms, 10 * _MAX_RATE_SAMPLES)
            update(events.fraction_read)
    if not end_ms:
        raise InputError("holds no timed events; check that the file is whole")
    starts = np.arange(0, -(-end_ms // 10), -(-end_ms // (10 * n_intervals)))
    frames = Frames(starts / 100, np.diff(starts * 10, append=end_ms) / 1000)
    return CountRate(frames, *(np.add.reduceat(totals, starts, axis=1) / frames.duration_s))
