"""A body's breathing and slow change of shape, from its counts or from fields that are given."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from petrecon.corrections.motion.breathing import Samples, amplitude_gates, breathing_signal
from petrecon.corrections.motion.creep import described, group_means, over_time, pairs_of, slow_fields, time_groups
from petrecon.corrections.motion.flow import Flow, flow_for
from petrecon.corrections.motion.parameters import MotionParameters
from petrecon.data import Fields, Scan
from petrecon.data.acquisitions import Acquisitions
from petrecon.data.deformation import Deformation
from petrecon.data.rebinning import summed_counts
from petrecon.data.resampling import thinned
from petrecon.data.spans import equal_spans
from petrecon.errors import InputError
from petrecon.geometry import Frames, ImageGrid
from petrecon.reconstruction.motion.coarse_images import CoarseImages
from petrecon.reconstruction.motion.gates import gated, gates_in_halves, sums_of_frames

_FIELD_VOXEL_MM = 6.0
_MOST_SHOWN = 2000  # samples of the signal in the record


@dataclass(frozen=True)
class _Breath:
    """`field` goes with an amplitude of 1, and the first gate's is 0."""

    samples: Samples
    signal: np.ndarray
    gates: np.ndarray
    amplitudes: np.ndarray
    field: np.ndarray


def _field_grid(scan: Scan) -> ImageGrid:
    whole, size_mm = scan.grid, _FIELD_VOXEL_MM * min(scan.grid.radius_mm / 150, 1)
    z, y, x = (int(n * mm / size_mm) + 2 if n > 1 else 1 for n, mm in zip(whole.shape, whole.voxel_size_mm))
    return ImageGrid((z, y, x), (size_mm,) * 3, whole.offset_mm)


def _on_field_grid(fields: np.ndarray, knots: ImageGrid, scan: Scan) -> np.ndarray:
    return Fields(fields, knots.affine(np.eye(4))).in_scanner(_field_grid(scan), np.eye(4))


def _halves(
    sums: Scan, like: CoarseImages, memory_bytes: float, p: MotionParameters
) -> tuple[Flow, list[np.ndarray], list[np.ndarray]]:
    """The edges of the first half of the sinograms of `sums`, and of the second."""
    radius_mm = min(sums.grid.radius_mm, sums.layout.fov_radius_mm)
    coarse = CoarseImages(sums, equal_spans(np.ones(sums.n_frames, int)), radius_mm, like.cell_mm, memory_bytes)
    flow, edges = flow_for(coarse.images, coarse.grid, p.field_cells * like.cell_mm)
    return flow, edges[: len(edges) // 2], edges[len(edges) // 2 :]


def _scaled(signal: np.ndarray, p: MotionParameters) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The signal from 0 at the first gate to 1 at its 95th percentile, its gates, and their amplitudes."""
    gates, means = amplitude_gates(signal, p.breathing_gates)
    scale = np.percentile(signal, 95) - means[0]
    return (signal - means[0]) / scale, gates, (means - means[0]) / scale


def _breath(scan: Scan, frames: Frames, like: CoarseImages, memory_bytes: float, p: MotionParameters) -> _Breath | None:
    """The field is fitted to half of the events, and must bring the other half's gates together too."""
    samples = Samples.of(scan, frames)
    if (signal := breathing_signal(scan, samples)) is None:
        return None
    signal, gates, amplitudes = _scaled(signal, p)
    flow, fitted, held_out = _halves(gates_in_halves(scan, samples, gates), like, memory_bytes, p)
    field = flow.fitted(fitted, amplitudes, p.breathing_strain, np.inf)
    pairs = [
        (held_out[0], image, np.stack([0 * field, np.float32(a) * field]))
        for image, a in zip(held_out[1:], amplitudes[1:])
    ]
    if (
        np.linalg.norm(field, axis=0).max() < p.least_field_cells * flow.cell_mm
        or flow.evidence(pairs) < p.field_evidence
    ):
        return None
    field = flow.fitted([a + b for a, b in zip(fitted, held_out)], amplitudes, p.breathing_strain, np.inf, field)
    return _Breath(samples, signal, gates, amplitudes, _on_field_grid(field[None], flow.knots, scan)[0])


def _creep(
    scan: Scan, frames: Frames, coarse: CoarseImages, of_span: np.ndarray, memory_bytes: float, p: MotionParameters
) -> tuple[np.ndarray, np.ndarray] | None:
    """Modes, and each frame's weights. What all the counts suggest is sought again in half, and tested on the rest."""
    counts = np.bincount(of_span, coarse.counts)
    if (groups := time_groups(counts))[-1] == 0:
        return None
    flow, edges = flow_for(
        group_means(coarse.images, coarse.counts, groups[of_span]), coarse.grid, p.field_cells * coarse.cell_mm
    )
    if (fields := slow_fields(flow, edges, p)) is None:
        return None
    members = groups == np.arange(len(fields))[:, None]
    halves = [summed_counts(half, np.flatnonzero(row).tolist()) for half in thinned(scan, 0.5, 0) for row in members]
    own, fitted, held_out = _halves(sums_of_frames(scan, halves, np.vstack([members / 2] * 2)), coarse, memory_bytes, p)
    again = slow_fields(own, fitted, replace(p, creep_misfit_left=np.sqrt(p.creep_misfit_left)))
    if again is None or own.evidence(pairs_of(held_out, again)) < p.field_evidence:
        return None
    return _on_field_grid(fields[1:], flow.knots, scan), over_time(frames.mid_s, counts, groups)[:, 1:]


def _deformed(
    scan: Scan, breath: _Breath | None, creep: tuple[np.ndarray, np.ndarray] | None, source: str
) -> tuple[Scan, dict[str, Any]]:
    """The scan with its fields, and their record."""
    modes, weights, said, record = [], [], [], dict[str, Any]()
    acquisitions = Acquisitions.still(scan.n_frames)
    if breath:
        scan, gate = gated(scan, breath.samples, breath.gates)
        acquisitions = scan.acquisitions or acquisitions
        modes.append(breath.field[None])
        weights.append(breath.amplitudes[gate, None])
        size_mm, step = np.linalg.norm(breath.field, axis=0).max(), 1 + len(breath.signal) // _MOST_SHOWN
        said.append(f"breathing moves the organs by up to {size_mm:.0f} mm, and the image is at the end of expiration")
        shown = slice(len(breath.signal) - len(breath.signal) // step, None)
        record["breathing"] = {
            "time": np.round(breath.samples.time_s[shown], 2).tolist(),
            "amplitude": np.round(breath.signal[shown], 2).tolist(),
            "gates": np.round(breath.amplitudes, 3).tolist(),
        }
    if creep:
        modes.append(creep[0])
        weights.append(creep[1][acquisitions.frame])
        sizes_mm = np.array([np.linalg.norm(np.tensordot(row, creep[0], 1), axis=0).max() for row in creep[1]])
        words, record["largest_mm"] = described(sizes_mm)
        said.append(words)
    deformation = Deformation(_field_grid(scan), np.concatenate(modes), np.hstack(weights))
    record |= {"corrected": True, "source": source, "reason": "; ".join(said), "is_rigid": False}
    return replace(scan, acquisitions=replace(acquisitions, deformation=deformation)), record


def with_found_fields(
    coarse: CoarseImages, frames: Frames, of_span: np.ndarray, memory_bytes: float, p: MotionParameters
) -> tuple[Scan, dict[str, Any]] | None:
    """None for a body that lay still. `frames` count from the scan's start, and `of_span` is each coarse image's."""
    scan = coarse.scan
    breath = _breath(scan, frames, coarse, memory_bytes, p) if scan.counts.events and scan.frames else None
    creep = _creep(scan, frames, coarse, of_span, memory_bytes, p)
    return _deformed(scan, breath, creep, "the counts") if breath or creep else None


def with_given_fields(scan: Scan, fields: Fields, frames: Frames, p: MotionParameters) -> tuple[Scan, dict[str, Any]]:
    modes, n = fields.in_scanner(_field_grid(scan), scan.to_ras), len(fields.values)
    is_breath = n == 1 and scan.counts.events is not None
    if not is_breath:
        if n != scan.n_frames or fields.signal is not None:
            raise InputError(
                f"there are {n} fields for {scan.n_frames} frames; give one for each, or one breath's with list mode"
            )
        return _deformed(scan, None, (modes, np.eye(n)), "the fields given")
    samples = Samples.of(scan, frames)
    if fields.signal is not None:
        signal = np.interp(samples.time_s, *np.transpose(fields.signal))
        gates, amplitudes = amplitude_gates(signal, p.breathing_gates)
    elif (found := breathing_signal(scan, samples)) is not None:
        signal, gates, amplitudes = _scaled(found, p)
    else:
        raise InputError("a single field stands for a breath, but the events show no breathing; drop --motion")
    return _deformed(scan, _Breath(samples, signal, gates, amplitudes, modes[0]), None, "the fields given")


def stored_fields(scan: Scan, record: dict[str, Any]) -> Fields | None:
    """For a result: the field of a breath if there is one, and then each frame's slow change if there is any."""
    if not (scan.acquisitions and (deformation := scan.acquisitions.deformation)):
        return None
    by_frame = deformation.weights[np.flatnonzero(np.diff(scan.acquisitions.frame, prepend=-1))]
    if "breathing" in record:
        by_frame[:, 0] = 0
        by_frame = np.vstack([np.eye(by_frame.shape[1])[:1], by_frame[: len(by_frame) * (by_frame.shape[1] > 1)]])
    return deformation.as_fields(by_frame, scan.to_ras)
