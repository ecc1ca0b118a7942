"""One phase of the heart's or the breath's cycle, from list mode and its gating tags."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from petrecon.errors import InputError
from petrecon.geometry import Frames, SinogramLayout
from petrecon.io.formats.raw_data import Events, ListMode
from petrecon.progress import task

_CYCLE_MS = (250, 15000)  # from a racing heart to slow breathing
_IRREGULAR = 0.3  # a cycle that differs by more from the median is left out


def _parsed(gate: str) -> tuple[int, int, int | None]:
    match = re.fullmatch(r"(\d{1,3})/(\d{1,3})(?:@([0-9a-f]{8}))?", gate.strip().lower())
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"the gate is {gate!r:.40}; write the third of eight as 3/8")
    return int(match[1]), int(match[2]), int(match[3], 16) if match[3] else None


def _cycle_starts_ms(source: ListMode, tag: int | None) -> np.ndarray:
    """The times of one kind of tag that comes at the pace of a heart or a breath. A sampled waveform's come faster."""
    found = [np.zeros((0, 2), np.int64)]
    with task("Reading the gating tags") as update:
        for events in source.events(source.header_facts.layout):
            found += [] if events.triggers is None else [events.triggers]
            update(events.fraction_read)
    time_ms, tags = np.concatenate(found).T
    times = {int(each): np.unique(time_ms[tags == each]) for each in np.unique(tags)[:4096] if tag in (None, each)}
    cycles = {each: float(np.median(np.diff(own))) for each, own in times.items() if len(own) > 2}
    cycles = {each: ms for each, ms in cycles.items() if _CYCLE_MS[0] <= ms <= _CYCLE_MS[1]}
    if not cycles:
        raise InputError("has no gating tags that mark a heartbeat or a breath; drop --gate")
    if len(cycles) > 1:
        kinds = ", ".join(f"@{each:08x} every {ms / 1000:.2g} s" for each, ms in list(cycles.items())[:6])
        raise InputError(
            f"has {len(cycles)} kinds of gating tag ({kinds}); add one to --gate, as in 1/8@{min(cycles):08x}"
        )
    return times[min(cycles)]


class Gated:
    """A `ListMode` with only the prompts and delayeds of gate K of N equal parts of each cycle, written "K/N"."""

    def __init__(self, source: ListMode, gate: str) -> None:
        number, n_gates, tag = _parsed(gate)
        starts_ms = _cycle_starts_ms(source, tag)
        cycles_ms = np.diff(starts_ms)
        is_regular = np.abs(cycles_ms / np.median(cycles_ms) - 1) <= _IRREGULAR
        ends = starts_ms[:-1, None] + cycles_ms[:, None] * np.array([number - 1, number]) // n_gates
        self._source, self._ends_ms, self.efficiency = source, ends[is_regular], source.efficiency
        note = (
            f"gate {number} of {n_gates}, from {is_regular.sum()} cycles of {np.median(cycles_ms) / 1000:.2g} s; "
            f"{(~is_regular).sum()} irregular ones are left out"
        )
        self.header_facts = replace(source.header_facts, notes=(*source.header_facts.notes, note))

    def events(self, layout: SinogramLayout) -> Iterator[Events]:
        for events in self._source.events(layout):
            prompts, delayeds = (
                each[:, np.searchsorted(self._ends_ms.ravel(), each[0], "right") % 2 == 1]
                for each in (events.prompts, events.delayeds)
            )
            yield replace(events, prompts=prompts, delayeds=delayeds)

    def shares(self, frames: Frames) -> np.ndarray:
        """The part of each frame's time that lies in the gate."""
        start_s, end_s = self._ends_ms.T / 1000
        inside_s = np.minimum(end_s, frames.end_s[:, None]) - np.maximum(start_s, frames.start_s[:, None])
        shares = np.minimum(inside_s.clip(0).sum(axis=1) / frames.duration_s, 1)
        for t in np.flatnonzero(shares == 0):
            raise InputError(f"frame {t + 1} holds no part of this gate; give longer --frames, within the gating tags")
        return shares
