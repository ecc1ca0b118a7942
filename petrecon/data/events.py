"""When each count of a frame came, so that the frame can be cut where the head moved."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

TICKS = 1200  # equal parts of a frame, at whose borders it can be cut


@dataclass(frozen=True, eq=False)
class EventTimes:
    """Each frame's events in order of time. An event is its bin: ray x columns + column, as in `SparseSinogram`.

    `before`, (frame, TICKS + 1), is the number of a frame's events before each tick. `load(frame, start, stop)` gives
    the bins of that range of its events.
    """

    before: np.ndarray
    load: Callable[[int, int, int], np.ndarray]

    def between(self, frame: int, first_tick: int = 0, last_tick: int = TICKS) -> np.ndarray:
        return self.load(frame, *self.before[frame, [first_tick, last_tick]].tolist())

    def selected(self, frames: Sequence[int]) -> "EventTimes":
        return EventTimes(self.before[list(frames)], lambda t, start, stop: self.load(frames[t], start, stop))


def bin_type(n_bins: int) -> type:
    """The smallest type that numbers all bins."""
    return np.uint32 if n_bins <= 2**32 else np.int64
