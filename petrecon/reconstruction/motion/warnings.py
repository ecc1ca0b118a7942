"""Warnings for the motion that could not be corrected."""

import numpy as np

from petrecon.corrections.motion.significance import Verdict
from petrecon.data import Scan
from petrecon.errors import warn
from petrecon.geometry.poses import distance_mm

_NOTICEABLE_CELLS = 0.25


def _named(frames: np.ndarray) -> str:
    numbers = [str(t + 1) for t in np.unique(frames)]
    return f"frame{'s' * (len(numbers) > 1)} {', '.join(numbers[:12])}{', ...' * (len(numbers) > 12)}"


def warn_of_estimates(scan: Scan, frames: np.ndarray, counts: np.ndarray, verdict: Verdict, cell_mm: float) -> None:
    """`frames` and `counts` are those of the spans that the verdict is on."""
    limit_mm = _NOTICEABLE_CELLS * cell_mm
    if not verdict.is_rigid and np.any((verdict.measured_mm > limit_mm) & (verdict.error_mm < limit_mm / 3)):
        warn(f"{verdict.reason}, and is not corrected; a joint reconstruction mixes frames, so compare with OSEM")
    if not verdict.has_moved:
        return
    unknown = verdict.error_mm > limit_mm
    if counts[unknown].sum() > 0.01 * counts.sum():
        warn(
            f"the patient moved, and the counts of {_named(frames[unknown])} do not show the pose; the neighbours' "
            f"is used"
        )
    poses = verdict.poses[verdict.groups]
    steps_mm = distance_mm(poses[1:], poses[:-1], verdict.moments)
    if scan.counts.events is None and len(jumps := np.flatnonzero(steps_mm > 2 * limit_mm)):
        warn(
            f"the patient moved by up to {steps_mm.max():.1f} mm from one frame to the next, so probably within "
            f"{_named(np.r_[jumps, jumps + 1])} too, which sinograms cannot show; give list mode, or leave "
            "blurred frames out with --select-frames"
        )


def warn_if_counts_disagree(
    frames: np.ndarray, given: np.ndarray, verdict: Verdict, counts: np.ndarray, cell_mm: float
) -> None:
    """`given` poses, (span, 4, 4), against the estimated ones, each counted from the busiest span's."""
    found, busiest = verdict.poses[verdict.groups], counts.argmax()
    apart_mm = distance_mm(
        given @ np.linalg.inv(given[busiest]), found @ np.linalg.inv(found[busiest]), verdict.moments
    )
    if len(wrong := np.flatnonzero(apart_mm - 3 * verdict.error_mm > 0.15 * cell_mm)) and verdict.is_rigid:
        warn(
            f"the poses that were given differ from the counts' by up to {apart_mm[wrong].max():.1f} mm, in "
            f"{_named(frames[wrong])}; check their signs, axes, units and times, or use --motion auto"
        )


def warn_of_motion_within(frames: np.ndarray, spread_mm: np.ndarray, cell_mm: float) -> None:
    if len(blurred := np.flatnonzero(spread_mm > 0.6 * _NOTICEABLE_CELLS * cell_mm)):
        warn(
            f"the patient moves by {spread_mm.max():.1f} mm RMS within {_named(frames[blurred])}, where its mean "
            "pose is used; give list mode, or leave them out with --select-frames"
        )


def warn_of_applied(scan: Scan, points_mm: np.ndarray) -> None:
    """For a scan with its poses. `points_mm`, (n, 3), are the object's in the image."""
    assert scan.acquisitions
    if "attenuation" in scan.corrections and scan.mu_map is None:
        warn("the attenuation cannot follow the patient, since it is mixed into the factors; import with --mu-map")
    poses, reach_mm = (
        scan.acquisitions.poses,
        float(np.abs(scan.layout.plane_z_mm).max()) + scan.layout.scanner.ring_spacing_mm,
    )
    points_mm = points_mm[np.abs(points_mm[:, 2]) < reach_mm]
    outside = np.array([np.mean(np.abs(points_mm @ pose[2, :3] + pose[2, 3]) > reach_mm) for pose in poses])
    if len(points_mm) and len(lost := np.flatnonzero(outside > 0.02)):
        warn(
            f"up to {outside.max():.0%} of what moved left the scanner in {_named(scan.acquisitions.frame[lost])}; "
            "do not measure in the image's end planes there"
        )
