"""A scan's events, sorted by the gate of their moment."""

from dataclasses import replace

import numpy as np

from petrecon.corrections.motion.breathing import Samples
from petrecon.data import Counts, Scan
from petrecon.data.acquisitions import Acquisitions
from petrecon.data.sinograms import SparseSinogram
from petrecon.geometry import Frames

_EVENTS_FOR_THE_FIELD = 4e7


def _shares(samples: Samples, gates: np.ndarray) -> np.ndarray:
    """(frame, gate): of each frame's time."""
    numbers = np.zeros((samples.frame[-1] + 1, gates.max() + 1))
    np.add.at(numbers, (samples.frame, gates), 1)
    return numbers / numbers.sum(axis=1, keepdims=True)


def sums_of_frames(scan: Scan, counts: list[SparseSinogram], shares: np.ndarray) -> Scan:
    """A scan without times, whose sinograms hold these `shares`, (sinogram, frame), of the frames' counts."""
    return replace(
        scan,
        counts=Counts((len(counts), *scan.layout.shape), counts.__getitem__),
        frames=Frames(np.arange(len(counts)), np.ones(len(counts))),
        background=scan.expected_background and scan.expected_background.weighted_sums(shares),
        live_fraction=None,
        truth=None,
    )


def gates_in_halves(scan: Scan, samples: Samples, gates: np.ndarray) -> Scan:
    """Each gate's events of the last frames, twice: first every second one, and then the others."""
    sizes, shares = samples.end - samples.first, _shares(samples, gates)
    later = np.cumsum(sizes[::-1])[::-1]
    chosen = np.flatnonzero(later - sizes < _EVENTS_FOR_THE_FIELD)
    shares *= (np.bincount(samples.frame[chosen], minlength=len(shares)) / np.bincount(samples.frame))[:, None]
    bins, of_event = samples.events(scan, chosen), np.repeat(gates[chosen].astype(np.uint8), sizes[chosen])
    by_gate = [bins[of_event == gate] for gate in range(shares.shape[1])]
    counts = [SparseSinogram.from_events(each[half::2], scan.layout) for half in (0, 1) for each in by_gate]
    return sums_of_frames(scan, counts, np.vstack([shares.T / 2] * 2))


def gated(scan: Scan, samples: Samples, gates: np.ndarray) -> tuple[Scan, np.ndarray]:
    """The scan with an acquisition for each gate of each frame, and those acquisitions' gates.

    A gate is spread over its frame. It is given the span of the frame that has its share of the decays.
    """
    assert scan.frames
    shares = _shares(samples, gates)
    frame, gate = np.nonzero(shares)
    rate = np.log(2) / scan.nuclide.half_life_s if scan.nuclide else 1e-9
    decayed = np.cumsum(shares, axis=1)[frame, gate] - np.outer([1, 0], shares[frame, gate])
    start_s, end_s = -np.log1p(decayed.clip(0, 1) * np.expm1(-rate * scan.frames.duration_s[frame])) / rate

    def counts(a: int) -> SparseSinogram:
        own = np.flatnonzero(samples.frame == frame[a])
        is_in = np.repeat(gates[own] == gate[a], (samples.end - samples.first)[own])
        return SparseSinogram.from_events(samples.events(scan, own)[is_in], scan.layout)

    by_frame = shares[frame, gate, None] * (frame[:, None] == np.arange(scan.n_frames))
    return replace(
        scan,
        counts=Counts((len(frame), *scan.layout.shape), counts).cached(),
        frames=Frames(scan.frames.start_s[frame] + start_s, end_s - start_s),
        background=scan.expected_background and scan.expected_background.weighted_sums(by_frame),
        live_fraction=None if scan.live_fraction is None else scan.live_fraction[frame],
        acquisitions=replace(Acquisitions.still(len(frame)), frame=frame),
    ), gate
