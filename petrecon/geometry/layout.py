"""Which line of response each sinogram bin stands for."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from petrecon.errors import InputError, require_positive
from petrecon.geometry.scanner import MM_PER_PS, Scanner

MAX_BINS_PER_FRAME = 2**35
MAX_TOF_BINS = 1024


def span_segments(span: int, max_ring_difference: int) -> tuple[tuple[int, int], ...]:
    """Ring-difference ranges, most negative first. An even span is GE's: a centre of span + 1, then groups of span."""
    if span < 1 or max_ring_difference < 0:
        raise InputError(f"span {span} with ring difference {max_ring_difference}; give a span of 1 or more")
    half = min(span // 2, max_ring_difference)
    starts = range(half + 1, max_ring_difference + 1, span)
    positive = [(low, min(low + span - 1, max_ring_difference)) for low in starts]
    return (*((-high, -low) for low, high in reversed(positive)), (-half, half), *positive)


@dataclass(frozen=True, kw_only=True)
class SinogramLayout:
    """The bins of one frame: shape (plane, view, bin), or (TOF bin, plane, view, bin).

    Planes run through `segments`, the (lowest, highest) ring differences, most negative first. Bins are even, of
    `bin_size_mm`, if arc-corrected, and follow the crystals if that is None. The conventions are STIR's.
    """

    scanner: Scanner
    segments: tuple[tuple[int, int], ...]
    n_views: int
    n_bins: int
    bin_size_mm: float | None = None
    n_tof_bins: int = 1
    tof_bin_ps: float | None = None

    def __post_init__(self) -> None:
        require_positive(bin_size_mm=self.bin_size_mm, tof_bin_ps=self.tof_bin_ps)
        require_positive(n_views=self.n_views, n_bins=self.n_bins, n_tof_bins=self.n_tof_bins)
        n_detectors, previous = self.scanner.n_detectors, -self.scanner.n_rings
        for low, high in self.segments or ((1, 0),):
            if not previous < low <= high < self.scanner.n_rings:
                raise InputError(
                    f"ring differences {low} to {high} overlap another segment or do not fit "
                    f"{self.scanner.n_rings} rings; correct the segment table"
                )
            previous = high
        if self.n_views > n_detectors // (1 if self.bin_size_mm else 2):
            raise InputError(f"{self.n_views} views do not fit {n_detectors} detectors per ring; check both")
        if self.n_bins >= n_detectors * (4 if self.bin_size_mm else 1) or (
            self.fov_radius_mm >= self.scanner.line_radius_mm
        ):
            raise InputError(f"{self.n_bins} bins reach outside the ring; check their number and size")
        if self.is_tof and not (self.tof_bin_ps and self.scanner.tof_fwhm_ps):
            raise InputError("TOF bins need a bin width and a timing resolution; add both")
        if self.n_tof_bins > MAX_TOF_BINS or math.prod(self.shape) > MAX_BINS_PER_FRAME:
            raise InputError(
                f"a frame of shape {self.shape} is over the limit of {MAX_BINS_PER_FRAME:,} bins "
                f"and {MAX_TOF_BINS} TOF bins; use more span or mashing"
            )

    @property
    def is_tof(self) -> bool:
        return self.n_tof_bins > 1

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n_tof_bins,) * self.is_tof + (self.n_planes, self.n_views, self.n_bins)

    @property
    def table_shape(self) -> tuple[int, int]:
        """Of a sinogram as a table: its rays, view x bin, and its columns, TOF bin x plane."""
        return self.n_views * self.n_bins, self.n_tof_bins * self.n_planes

    @property
    def n_planes(self) -> int:
        return len(self.plane_segment)

    @property
    def mashing(self) -> int:
        """Crystal views summed into one view."""
        return max(round(self.scanner.n_detectors / 2 / self.n_views), 1)

    @property
    def span(self) -> int:
        widths = [high - low + 1 for low, high in self.segments]
        return widths[len(widths) // 2 + 1] if max(widths) == 3 and widths.count(2) > 2 else max(widths)

    @property
    def max_ring_difference(self) -> int:
        return max(abs(difference) for segment in self.segments for difference in segment)

    @cached_property
    def _planes(self) -> tuple[np.ndarray, np.ndarray]:
        sums = []
        for low, high in self.segments:
            nearest = 0 if low <= 0 <= high else min(abs(low), abs(high))
            sums.append(np.arange(nearest, 2 * self.scanner.n_rings - 1 - nearest, 2 if low == high else 1))
        return np.repeat(np.arange(len(sums)), [len(each) for each in sums]), np.concatenate(sums)

    @property
    def plane_segment(self) -> np.ndarray:
        """Index into `segments` of each plane."""
        return self._planes[0]

    @property
    def plane_ring_sum(self) -> np.ndarray:
        """Sum of the two ring numbers of each plane."""
        return self._planes[1]

    @property
    def planes_per_segment(self) -> list[int]:
        return np.bincount(self.plane_segment).tolist()

    @property
    def plane_z_mm(self) -> np.ndarray:
        """Axial position of the middle of each plane's lines."""
        return (self.plane_ring_sum - (self.scanner.n_rings - 1)) * self.scanner.ring_spacing_mm / 2

    @property
    def segment_rise_mm(self) -> np.ndarray:
        """How far each segment's lines rise along z from one end to the other."""
        return np.mean(self.segments, axis=1) * self.scanner.ring_spacing_mm

    @property
    def view_angles_rad(self) -> np.ndarray:
        # As in STIR, a view lies amid those mashed into it only if it holds a whole number of them.
        is_whole = self.scanner.n_detectors == 2 * self.mashing * self.n_views
        mashing_offset = is_whole * (self.mashing - 1) * np.pi / self.scanner.n_detectors
        start = np.radians(self.scanner.view_offset_deg) + mashing_offset
        return start + np.arange(self.n_views) * np.pi / self.n_views

    def radial_mm(self, offset_bins: float = 0.0) -> np.ndarray:
        """Signed distance from the axis of each bin's line, moved by a fraction of a bin."""
        index = np.arange(self.n_bins) - self.n_bins // 2 + offset_bins
        if self.bin_size_mm:
            return index * self.bin_size_mm
        return self.scanner.line_radius_mm * np.sin(index * np.pi / self.scanner.n_detectors)

    @property
    def central_bin_mm(self) -> float:
        return self.bin_size_mm or self.scanner.line_radius_mm * math.pi / self.scanner.n_detectors

    @property
    def fov_radius_mm(self) -> float:
        return float(np.abs(self.radial_mm()).max())

    @property
    def tof_centres_mm(self) -> np.ndarray:
        """Position of each TOF bin along the line; positive bins lie towards the first detector."""
        return -(np.arange(self.n_tof_bins) - (self.n_tof_bins - 1) / 2) * (self.tof_bin_ps or 0.0) * MM_PER_PS

    def without_tof(self) -> "SinogramLayout":
        return replace(self, n_tof_bins=1, tof_bin_ps=None)

    def rebinned(
        self, *, span: int | None = None, max_ring_difference: int | None = None, mashing: int | None = None
    ) -> "SinogramLayout":
        """The same scanner with another axial or angular compression."""
        segments, n_views = self.segments, self.n_views
        if span is not None or max_ring_difference is not None:
            limit = self.max_ring_difference if max_ring_difference is None else max_ring_difference
            if limit >= self.scanner.n_rings:
                raise InputError(f"ring difference {limit} does not fit {self.scanner.n_rings} rings; lower it")
            segments = span_segments(self.span if span is None else span, limit)
        if mashing is not None:
            if mashing < 1 or (self.scanner.n_detectors // 2) % mashing:
                raise InputError(f"mashing {mashing} does not divide {self.scanner.n_detectors // 2} views; change it")
            n_views = self.scanner.n_detectors // 2 // mashing
        return replace(self, segments=segments, n_views=n_views)

    def describe(self) -> str:
        """One line for people."""
        bins = f"arc-corrected bins of {self.bin_size_mm:g} mm" if self.bin_size_mm else "bins, not arc-corrected"
        tof = f"; {self.n_tof_bins} TOF bins of {self.tof_bin_ps:.4g} ps" if self.is_tof else ""
        return (
            f"{self.n_planes} planes x {self.n_views} views x {self.n_bins} {bins}; {len(self.segments)} segments, "
            f"span {self.span}, ring difference {self.max_ring_difference}, mashing {self.mashing}{tof}"
        )
