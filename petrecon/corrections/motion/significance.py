"""From each image's own estimate to the poses that are worth applying."""

from dataclasses import dataclass

import numpy as np

from petrecon.corrections.motion.grouping import first_pose, shared_poses
from petrecon.corrections.motion.parameters import MotionParameters
from petrecon.corrections.motion.registration import Estimates
from petrecon.corrections.motion.rigidity import outline_follows
from petrecon.geometry.poses import distance_mm, pose_matrices


@dataclass(frozen=True)
class Verdict:
    """`groups`, (image,), numbers the runs that share a pose. `poses`, (group, 4, 4), count from the first group's.

    If the motion is not to be corrected there is one group, and `reason` says why. `covariances`, (group, 6, 6), are
    those of the groups' parameters. `measured_mm`, (image,), is how far each image's own estimate lies from the first
    group, and `error_mm` is its standard error. `moments` are those of the object's points.
    """

    groups: np.ndarray
    poses: np.ndarray
    covariances: np.ndarray
    measured_mm: np.ndarray
    error_mm: np.ndarray
    moments: np.ndarray
    reason: str
    is_rigid: bool = True

    @property
    def has_moved(self) -> bool:
        return len(self.poses) > 1


def _follows(e: Estimates, counts: np.ndarray, groups: np.ndarray, poses: np.ndarray, cell_mm: float) -> bool | None:
    members = ((groups == np.arange(len(poses))[:, None]) * counts / counts.sum()).astype(np.float32) + np.float32(
        1e-12
    )
    return outline_follows(np.tensordot(members, e.images, 1), members.sum(axis=1), poses, e.grid, cell_mm, e.matter)


def judge(estimates: Estimates, counts: np.ndarray, cell_mm: float, max_groups: int, p: MotionParameters) -> Verdict:
    """Share poses among neighbours that do not differ, and keep them if they are large enough and rigid.

    The outline is no witness in images that were corrected for attenuation: it stays with their μ-map.
    """
    e, penalty = estimates, p.to_share
    groups, means, covariances = shared_poses(e.parameters, e.precisions, p.to_detect)
    poses, own = pose_matrices(means, e.centre_mm), pose_matrices(e.parameters, e.centre_mm)
    usual = int(np.bincount(groups, counts).argmax())
    moves_mm, errors_mm = distance_mm(poses, poses[usual], e.moments), e.error_mm(covariances + covariances[usual])
    is_large, own_errors_mm = (
        (moves_mm - 2 * errors_mm).max() > p.least_move_cells * cell_mm,
        e.error_mm(np.linalg.inv(e.precisions)),
    )
    follows = (_follows(e, counts, groups, poses, cell_mm) if p.asks_outline else True) if is_large else None
    if follows:
        while len((finer := shared_poses(e.parameters, e.precisions, penalty))[1]) > max(max_groups, 2):
            penalty *= 1.5
        groups, poses, covariances = finer[0], pose_matrices(finer[1], e.centre_mm), finer[2]
        largest_mm = distance_mm(poses, poses[0], e.moments).max()
        reason = f"the patient moved rigidly, by up to {largest_mm:.1f} mm"
        measured_mm = distance_mm(own, poses[0], e.moments)
        return Verdict(
            groups, poses @ np.linalg.inv(poses[0]), covariances, measured_mm, own_errors_mm, e.moments, reason
        )
    reason = f"no rigid motion stands out from the noise by more than {p.least_move_cells * cell_mm:.2g} mm"
    if is_large:
        but = "its outline does not show that" if follows is None else "not as one rigid body"
        reason = f"the activity seems to shift by up to {moves_mm.max():.1f} mm, but {but}"
    still = (np.zeros_like(groups), np.eye(4)[None], np.zeros((1, 6, 6)))
    return Verdict(
        *still, distance_mm(own, poses[usual], e.moments), own_errors_mm, e.moments, reason, is_rigid=follows is None
    )


def counted_from_start(
    estimates: Estimates, verdict: Verdict, mid_s: np.ndarray, p: MotionParameters
) -> tuple[np.ndarray, np.ndarray]:
    """The groups' poses, (group, 4, 4), counted from the best estimate of the first moment's; and its covariance."""
    e, is_first = estimates, verdict.groups == 0
    start, covariance = first_pose(e.parameters, e.precisions, p.to_share, mid_s)
    first_group = verdict.covariances[0] @ np.einsum("nij,nj->i", e.precisions[is_first], e.parameters[is_first])
    first_from_start = pose_matrices(first_group, e.centre_mm) @ np.linalg.inv(pose_matrices(start, e.centre_mm))
    return verdict.poses @ first_from_start, covariance
