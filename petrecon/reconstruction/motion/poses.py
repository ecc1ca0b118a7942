"""From a scan and the `motion` option to the scan with its poses, and a record of how they came about."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from petrecon.corrections.heads import is_head_sized
from petrecon.corrections.motion.field_files import load_fields, names_fields
from petrecon.corrections.motion.grouping import held_within
from petrecon.corrections.motion.mu_map import mu_map_from_survival
from petrecon.corrections.motion.parameters import MOTION_DEFAULTS, MotionParameters
from petrecon.corrections.motion.registration import object_mask
from petrecon.corrections.motion.significance import Verdict, counted_from_start, judge
from petrecon.corrections.motion.table import load_motion
from petrecon.data import Fields, Motion, Scan
from petrecon.data.acquisitions import Acquisitions
from petrecon.data.beds import has_beds
from petrecon.data.spans import equal_spans, in_spans, joined_spans, span_counts, span_times
from petrecon.errors import InputError, about, warn
from petrecon.files.names import PathLike
from petrecon.geometry import Frames, ImageGrid
from petrecon.geometry.blur import Fwhm
from petrecon.geometry.poses import distance_mm, moments_of, parameter_metric, pose_matrices, pose_parameters
from petrecon.progress import task
from petrecon.reconstruction.motion import warnings
from petrecon.reconstruction.motion.bodies import with_found_fields, with_given_fields
from petrecon.reconstruction.motion.coarse_images import CoarseImages
from petrecon.reconstruction.resolution import Resolution

RECORD = "MotionCorrection"  # the entry of a scan's metadata that tells how its poses came about
_SPAN_COUNTS, _MAX_SPANS = 1e5, 100  # list mode is cut into spans of at least so many prompts, and at most so many
_PARTS_PER_FRAME = 120  # at whose borders a tracker's poses may change


def _max_poses(scan: Scan) -> int:
    """Each costs as much as a frame."""
    return scan.n_frames + 16


def _scanner_frames(scan: Scan) -> Frames:
    return scan.frames.shifted(scan.injection_s) if scan.frames else Frames([0.0], [1.0])


def motion_option(motion: Motion | Fields | PathLike, scan: Scan) -> str | Motion | Fields:
    """As "auto" or "none", as fields, or as a table with times that fit the scan."""
    if isinstance(motion, Fields):
        return motion
    if isinstance(motion, str) and motion.lower() in ("auto", "none"):
        return motion.lower()
    frames = (scan.image_frames.shifted(scan.injection_s)) if scan.image_frames else _scanner_frames(scan)
    if isinstance(motion, Motion):
        return motion.timed(frames)
    if not Path(motion).exists() and not Path(motion).suffix:
        raise InputError(f"unknown motion {str(motion)!r}; give auto, none, a table of poses or displacement fields")
    with about(motion):
        return load_fields(motion) if names_fields(motion) else load_motion(motion, len(frames)).timed(frames)


def _spans_by_counts(scan: Scan) -> np.ndarray:
    totals = scan.counts.totals
    parts = np.maximum(totals // max(_SPAN_COUNTS, totals.sum() / _MAX_SPANS), 1)
    return equal_spans(parts.astype(int) if scan.counts.events and scan.frames else np.ones(len(totals), int))


def _spans_by_table(scan: Scan, motion: Motion, grid: ImageGrid, cell_mm: float, p: MotionParameters) -> np.ndarray:
    """Cut the frames where a table's pose changes, if they can be cut."""
    parts, frames = equal_spans(np.full(scan.n_frames, _PARTS_PER_FRAME)), _scanner_frames(scan)
    parameters = motion.mean_parameters(*span_times(frames, parts))
    metric = np.diag([1, 1, 1, *[(0.4 * grid.radius_mm) ** 2] * 3])
    if not (scan.counts.events and scan.frames):
        by_frame = parameters.reshape(scan.n_frames, -1, 6)
        spread_mm = np.sqrt(by_frame.var(axis=1) @ np.diag(metric))
        warnings.warn_of_motion_within(np.arange(scan.n_frames), spread_mm, cell_mm)
        return equal_spans(np.ones(scan.n_frames, int))
    tolerance_mm = p.same_pose_cells * cell_mm
    while len(spans := joined_spans(parts, held_within(parameters, metric, tolerance_mm))[0]) > 2 * _max_poses(scan):
        tolerance_mm *= 1.3
    return spans


def _with_mu_map(scan: Scan, cell_mm: float) -> Scan:
    """Survival probabilities can move only as the μ-map that gives them."""
    if scan.mu_map or scan.survival is None:
        return scan
    grid = scan.grid.resized(voxel_size_mm=cell_mm / 3, fov_mm=2 * scan.layout.fov_radius_mm)
    return replace(scan, mu_map=mu_map_from_survival(scan.survival, scan.layout, grid, scan.to_ras), survival=None)


def _in_mu_maps_pose(
    coarse: CoarseImages,
    verdict: Verdict,
    poses: np.ndarray,
    members: np.ndarray,
    covariance: np.ndarray,
    p: MotionParameters,
) -> tuple[np.ndarray, str | None]:
    """Poses (span, 4, 4) that count from the scan's start, counted from the μ-map; and how far apart those two are.

    `members` are the spans in the commonest pose, which has `covariance`. The outline measures that pose too. If the
    two agree, their weighted mean is taken; if not, the outline holds.
    """
    estimates, pose, cell_mm = coarse.estimates, poses[members[0]], coarse.cell_mm
    assert estimates
    found = coarse.outline_fit(members, pose, verdict.moments)
    if not found or found.misfit_mm > p.most_misfit_cells * cell_mm:
        return poses, None
    per_mm2, centre = np.linalg.inv(parameter_metric(verdict.moments)) / len(estimates.free), estimates.centre_mm
    offset = pose_parameters(found.pose @ np.linalg.inv(pose), centre)
    own = found.covariance + per_mm2 * (p.outline_floor_cells * cell_mm) ** 2
    # Along what an outline cannot show, such as a cylinder's axis, there is no offset, and so no error.
    shown = per_mm2 * cell_mm**2 @ np.linalg.inv(per_mm2 * cell_mm**2 + own)
    shift = pose_matrices(shown @ offset, centre)
    size_mm, error_mm = (
        distance_mm(shift, np.eye(4), verdict.moments),
        estimates.error_mm(shown @ (own + covariance) @ shown.T),
    )
    if size_mm - 2 * error_mm > p.least_offset_cells * cell_mm:
        millimetres, radians = np.linalg.norm((shown @ offset).reshape(2, 3), axis=1)
        said = f"the patient moved {millimetres:.1f} mm and {np.degrees(radians):.1f}° between the μ-map and the scan"
        return poses @ np.linalg.inv(pose) @ shift @ pose, said
    shift = pose_matrices(covariance @ np.linalg.solve(covariance + own, offset), centre)
    return poses @ np.linalg.inv(pose) @ shift @ pose, None


def _sharing_projections(
    poses: np.ndarray, counts: np.ndarray, moments: np.ndarray, tolerance_mm: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each span's pose and group, once runs of poses that differ by far less than the resolution take their mean.

    The first run keeps the pose of the start, so that a head which hardly moves from it is not interpolated.
    """
    parameters = pose_parameters(poses)
    groups = held_within(parameters, parameter_metric(moments), tolerance_mm)
    means = [
        np.average(parameters[groups == g], axis=0, weights=counts[groups == g] + 1) for g in range(groups[-1] + 1)
    ]
    return pose_matrices(np.array([parameters[0], *means[1:]]))[groups], groups


def with_motion(
    scan: Scan,
    motion: str | Motion | Fields,
    grid: ImageGrid,
    psf_fwhm_mm: Fwhm,
    memory_bytes: float = math.inf,
    *,
    as_given: bool = False,
    p: MotionParameters = MOTION_DEFAULTS,
) -> Scan:
    """The scan with `acquisitions` if anything moved, and in any case with the entry `RECORD` in its metadata.

    `motion` is "auto", "none", fields, or a table with times. A table is checked against the counts and the μ-map,
    unless it is to be taken `as_given`. A scan that has its poses already keeps them under "auto".
    """
    if has_beds(scan) and RECORD not in scan.metadata:
        if not isinstance(motion, str):
            raise InputError("has several bed positions, between which motion is not corrected; drop --motion")
        return _recorded(scan, {"corrected": False, "reason": "it is not sought in a scan of several beds"})
    if scan.acquisitions and motion != "none":
        if motion != "auto" and not as_given:
            raise InputError("has its poses already; drop --motion, or import the original data")
        return scan
    if motion == "none" or (isinstance(motion, Motion) and as_given and not motion.parameters.any()):
        still = scan.acquisitions and replace(
            scan.acquisitions, poses=Acquisitions.still(scan.n_frames).poses, deformation=None
        )
        return _recorded(replace(scan, acquisitions=still), {"corrected": False, "reason": "it was not asked for"})
    cell_mm = Resolution.of(scan.layout, grid, psf_fwhm_mm).cell_mm
    if isinstance(motion, Fields):
        return _recorded(*with_given_fields(_with_mu_map(scan, cell_mm), motion, _scanner_frames(scan), p))
    table = motion if isinstance(motion, Motion) else None
    spans = _spans_by_table(scan, table, grid, cell_mm, p) if table else _spans_by_counts(scan)
    if not table and len(spans) == 1 and scan.mu_map is None and scan.survival is None:
        return _recorded(scan, {"corrected": False, "reason": "one frame, without a μ-map, cannot show any"})
    with task("Estimating motion"):
        coarse = CoarseImages(
            _with_mu_map(scan, cell_mm), spans, min(grid.radius_mm, scan.layout.fov_radius_mm), cell_mm, memory_bytes
        )
        if not table and coarse.estimates is None:
            return _recorded(scan, {"corrected": False, "reason": "there are too few counts to look for any"})
        return _posed(scan, coarse, spans, table, as_given, memory_bytes, p)


def _posed(
    scan: Scan,
    coarse: CoarseImages,
    spans: np.ndarray,
    table: Motion | None,
    as_given: bool,
    memory_bytes: float,
    p: MotionParameters,
) -> Scan:
    cell_mm, counts, times = coarse.cell_mm, span_counts(scan, spans), span_times(_scanner_frames(scan), spans)
    estimates = None if as_given else coarse.estimates
    verdict = judge(estimates, coarse.counts, cell_mm, _max_poses(scan), p) if estimates else None
    body = object_mask(coarse.images[coarse.counts.argmax()])
    points_mm = coarse.grid.points_mm(body if body.any() else ~body)
    moments = verdict.moments if verdict else moments_of(points_mm)
    is_trunk = coarse.has_lungs or not is_head_sized(points_mm)
    is_free = verdict and not (table or verdict.has_moved) and is_trunk
    if is_free and (found := with_found_fields(coarse, _scanner_frames(scan), spans[:, 0], memory_bytes, p)):
        return _recorded(*found)
    if table:
        poses = table.in_scanner(table.mean_parameters(*times), scan.to_ras, coarse.centre_mm())
        if coarse.grid.shape[0] == 1:
            poses = pose_matrices(pose_parameters(poses) * [1, 1, 0, 0, 0, 1])
        groups, reason = (
            np.r_[0, np.cumsum(np.abs(np.diff(poses, axis=0)).max(axis=(1, 2)) > 1e-7)],
            "its poses were given",
        )
        if verdict:
            warnings.warn_if_counts_disagree(spans[:, 0], poses, verdict, coarse.counts, cell_mm)
    else:
        assert verdict
        poses, reason = verdict.poses[verdict.groups], verdict.reason
        poses, groups = _sharing_projections(poses, counts, moments, p.shared_pose_cells * cell_mm)
        warnings.warn_of_estimates(scan, spans[:, 0], coarse.counts, verdict, cell_mm)
    usual = int(np.bincount(groups, counts).argmax())
    members = np.flatnonzero(groups == usual)
    # A chest's outline changes with the breath, so it cannot show the μ-map's pose.
    if verdict and verdict.is_rigid and coarse.scan.mu_map and not coarse.has_lungs:
        covariance = np.zeros((6, 6))
        if estimates and usual and not table:
            from_start, covariance = counted_from_start(estimates, verdict, np.mean(times, axis=0), p)
            poses, covariance = poses @ from_start[0], covariance + verdict.covariances[verdict.groups[members[0]]]
        poses, offset = _in_mu_maps_pose(coarse, verdict, poses, members, covariance, p)
        if offset:
            warn(f"{offset}; the counts were aligned with it, and the image is in its pose")
            reason = f"{reason}; {offset}" if table or verdict.has_moved else offset
    joined, first = joined_spans(spans, groups)
    has_moved = not np.allclose(poses, np.eye(4), atol=1e-7)
    if has_moved:
        hardware = coarse.hardware(members, poses[members[0]])
        scan = in_spans(coarse.scan, joined)
        assert scan.acquisitions
        scan = replace(scan, acquisitions=replace(scan.acquisitions, poses=poses[first], hardware=hardware))
        warnings.warn_of_applied(scan, (points_mm - poses[members[0], :3, 3]) @ poses[members[0], :3, :3])
    columns: dict[str, Any] = {"frame": (spans[:, 0] + 1).tolist()} | Motion.of_poses(
        poses, times[0], scan.to_ras
    ).table()
    columns["displacement_mm"] = np.round(distance_mm(poses, np.eye(4), moments), 2).tolist()
    if verdict:
        columns |= {
            "measured_mm": np.round(verdict.measured_mm, 2).tolist(),
            "error_mm": np.round(verdict.error_mm, 2).tolist(),
        }
    source = "a table" if table else "the counts"
    return _recorded(scan, {"corrected": has_moved, "source": source, "reason": reason, "poses": columns})


def _recorded(scan: Scan, record: dict[str, Any]) -> Scan:
    return replace(scan, metadata=scan.metadata | {RECORD: record})
