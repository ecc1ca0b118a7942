"""What a scanner's file holds, before corrections are added to make a scan."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from petrecon.data import Counts, Nuclide, Sinograms
from petrecon.data.instants import Instant
from petrecon.geometry import CrystalTable, Frames, ImageGrid, SinogramLayout


@dataclass(frozen=True, eq=False, kw_only=True)
class HeaderFacts:
    """A header's facts. Frames count from the start of the scan, which is at `started`; `facts` go by their BIDS names.

    `bed_mm` is the bed's (horizontal, vertical) position. `centre_mm` is where the scanner's centre lies in the
    coordinates of the CT or MR, along the scanner's (x, y, z). `calibration` goes with the file's own efficiencies.
    `is_tof_sign_open` is True where the format does not settle which way the TOF bins run, and likewise for the slope
    of the segments, and for whether a norm multiplies or divides. A file `needs_norm` if its counts are known to be
    uneven. `crystals` are those of a scanner that is no cylinder, and `grid` is its default image.
    """

    layout: SinogramLayout
    frames: Frames | None = None
    nuclide: Nuclide | None = None
    patient_position: str | None = None
    started: Instant | None = None
    injection: Instant | None = None
    facts: dict[str, Any] = field(default_factory=dict)
    bed_mm: tuple[float, float] | None = None
    centre_mm: tuple[float, ...] | None = None
    calibration: float | None = None
    data_type: str = "emission"
    precorrected: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    is_tof_sign_open: bool = False
    is_segment_sign_open: bool = False
    is_norm_sense_open: bool = False
    needs_norm: bool = False
    crystals: CrystalTable | None = None
    grid: ImageGrid | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class RawData:
    """A header's facts with its sinograms. `efficiency` is per bin, where the file gives the crystals'.

    `stored_planes` marks the planes that the file holds, if not all. `live_fraction` is per frame. `singles`
    are (frame, bucket of detectors), per second. `bed_mm` is each frame's, as in `Acquisitions`, if the bed moves.
    `time_shares` are the parts of the frames that a gate keeps. `background` is in counts, and holds the corrections
    that `background_holds` names.
    """

    header_facts: HeaderFacts
    sinograms: Sinograms
    delayeds: Counts | None = None
    efficiency: np.ndarray | None = None
    is_histogram: bool = False
    stored_planes: np.ndarray | None = None
    live_fraction: np.ndarray | None = None
    singles: np.ndarray | None = None
    bed_mm: np.ndarray | None = None
    time_shares: np.ndarray | None = None
    survival: np.ndarray | None = None
    background: Sinograms | None = None
    background_holds: tuple[str, ...] = ("randoms",)


@dataclass(frozen=True)
class Events:
    """A stretch of a file: rows (time in ms, bin) for prompts and for delayeds, in order of time.

    A bin is ray x columns + column, as in `SparseSinogram`; delayeds have no TOF bin. `start_ms` is when the recording
    began, and `block_ms` the longest interval within which events have no times of their own.
    `live` lists (start in ms, end in ms, live fraction), and `bed` lists
    (time in ms, the bed's scanner x, y, z in mm from then on). `singles` has rows (time in ms, bucket, rate in 1/s),
    and `triggers` rows (time in ms, the tag) of a gating device.
    """

    prompts: np.ndarray
    delayeds: np.ndarray
    end_ms: int
    fraction_read: float
    start_ms: int = 0
    block_ms: int = 1
    live: Sequence[tuple[int, int, float]] = ()
    bed: Sequence[tuple[float, ...]] = ()
    singles: np.ndarray | None = None
    triggers: np.ndarray | None = None


class ListMode(Protocol):
    """An open file. `header_facts.layout` is the usual layout for its sinograms."""

    @property
    def header_facts(self) -> HeaderFacts:
        """What the file states."""

    def events(self, layout: SinogramLayout) -> Iterator[Events]:
        """The events that fall in the layout's bins."""

    def efficiency(self, layout: SinogramLayout) -> np.ndarray | None:
        """Each bin's efficiency, if the file tells."""


class ComponentNorm(Protocol):
    """A scanner's efficiencies, as the parts that they are a product of."""

    def efficiency(self, layout: SinogramLayout) -> np.ndarray:
        """(plane, view, bin): the reciprocal of the norm, and 0 in gaps."""

    def survival(self, layout: SinogramLayout) -> np.ndarray | None:
        """(plane, view, bin), if the file holds the patient's attenuation too."""

    def live_fractions(self, singles: np.ndarray) -> np.ndarray | None:
        """Per frame, from the singles per second, (frame, bucket); None if it does not tell."""
