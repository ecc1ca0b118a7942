"""What a scanner's file holds, before corrections are added to make a scan."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from petrecon.data import Counts, Nuclide, Sinograms
from petrecon.geometry import Frames, SinogramLayout

SECONDS_PER_DAY = 86400


@dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """A header's facts. Times count from the start of the scan; `facts` go by their BIDS names."""

    layout: SinogramLayout
    frames: Frames | None = None
    nuclide: Nuclide | None = None
    patient_position: str | None = None
    injection_s: float | None = None
    facts: dict[str, Any] = field(default_factory=dict)
    precorrected: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Acquisition:
    """A study with its sinograms. `efficiency` is per bin, where the file gives the crystals'."""

    study: Study
    sinograms: Sinograms
    delayeds: Counts | None = None
    efficiency: np.ndarray | None = None
    is_histogram: bool = False


def clock_difference_s(later_s: float, earlier_s: float) -> float:
    """The difference between two times of day, taken the short way round midnight."""
    return (later_s - earlier_s + SECONDS_PER_DAY / 2) % SECONDS_PER_DAY - SECONDS_PER_DAY / 2


def seconds_of_day(clock: str) -> float | None:
    """Seconds since midnight of "hh:mm" or "hh:mm:ss"; None for anything else."""
    try:
        hours, minutes, seconds = [*map(float, clock.split(":")), 0.0][:3]
    except ValueError:
        return None
    return (
        3600 * hours + 60 * minutes + seconds if 0 <= hours < 24 and 0 <= minutes < 60 and 0 <= seconds < 61 else None
    )
