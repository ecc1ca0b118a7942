"""Cutting a scan's frames into shorter spans of time, each of which can have its own pose."""

from dataclasses import replace

import numpy as np

from petrecon.data.acquisitions import Acquisitions
from petrecon.data.events import TICKS
from petrecon.data.scan import Scan
from petrecon.data.sinograms import Counts, SparseSinogram
from petrecon.geometry import Frames


def equal_spans(parts: np.ndarray) -> np.ndarray:
    """(span, 3): the frame, first tick and last tick of spans that cut each frame into so many equal parts."""
    edges = (np.arange(n + 1) * TICKS // n for n in parts.tolist())
    return np.array([(t, *ends) for t, each in enumerate(edges) for ends in zip(each, each[1:])])


def joined_spans(spans: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Neighbours in one frame and one group become one span. Returns those, and the index of each one's first part."""
    first = np.flatnonzero((np.diff(spans[:, 0], prepend=-1) != 0) | (np.diff(groups, prepend=-1) != 0))
    return np.column_stack([spans[first, :2], spans[np.r_[first[1:], len(spans)] - 1, 2]]), first


def span_times(frames: Frames, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their starts and ends, on the frames' clock."""
    start_s, tick_s = frames.start_s[spans[:, 0]], frames.duration_s[spans[:, 0]] / TICKS
    return start_s + tick_s * spans[:, 1], start_s + tick_s * spans[:, 2]


def span_counts(scan: Scan, spans: np.ndarray) -> np.ndarray:
    if (events := scan.counts.events) is None:
        return scan.counts.totals[spans[:, 0]]
    return (events.before[spans[:, 0], spans[:, 2]] - events.before[spans[:, 0], spans[:, 1]]).astype(float)


def in_spans(scan: Scan, spans: np.ndarray) -> Scan:
    """The scan with one acquisition per span, all in the first pose. A frame's background is shared by duration."""
    frame, layout, events = spans[:, 0], scan.layout, scan.counts.events
    acquisitions = replace(Acquisitions.still(len(spans)), frame=frame)
    if len(spans) == scan.n_frames:
        return replace(scan, acquisitions=acquisitions)
    assert events and scan.frames
    start_s, end_s = span_times(scan.frames, spans)
    shares = ((spans[:, 2] - spans[:, 1]) / TICKS).astype(np.float32)

    def counts(span: int) -> SparseSinogram:
        if shares[span] == 1:
            return scan.counts.sparse(int(frame[span]))
        return SparseSinogram.from_events(events.between(*spans[span].tolist()), layout)

    by_frame = shares[:, None] * (frame[:, None] == np.arange(scan.n_frames))
    return replace(
        scan,
        counts=Counts((len(spans), *layout.shape), counts).cached(),
        frames=Frames(start_s, end_s - start_s),
        background=scan.expected_background and scan.expected_background.weighted_sums(by_frame),
        live_fraction=None if scan.live_fraction is None else scan.live_fraction[frame],
        acquisitions=acquisitions,
    )
