"""From each image's own estimate to the poses that are worth applying."""

from dataclasses import dataclass

import numpy as np

from petrecon.corrections.motion.grouping import shared_poses
from petrecon.corrections.motion.registration import Estimates
from petrecon.geometry.poses import distance_mm, pose_matrices

_NEW_POSE_CHI_SQUARED = 20.0  # what six parameters must explain: chance gives this much once in 360 times
_LEAST_MOVE_CELLS = 0.05  # beyond twice its error. A change of contrast can pass for this much
_MOST_LOSS = 0.5  # of the gain. A head's neck loses a little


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


def judge(estimates: Estimates, counts: np.ndarray, cell_mm: float, max_groups: int) -> Verdict:
    """Share poses among neighbours that do not differ, and keep them if they are large enough and rigid."""
    e, penalty = estimates, _NEW_POSE_CHI_SQUARED
    groups, means, covariances = shared_poses(e.parameters, e.precisions, penalty)
    while len(means) > max_groups:
        groups, means, covariances = shared_poses(e.parameters, e.precisions, penalty := 2 * penalty)
    poses, own = pose_matrices(means, e.centre_mm), pose_matrices(e.parameters, e.centre_mm)
    usual = int(np.bincount(groups, counts).argmax())
    moves_mm, errors_mm = distance_mm(poses, poses[usual], e.moments), e.error_mm(covariances + covariances[usual])
    is_large, own_errors_mm = (
        (moves_mm - 2 * errors_mm).max() > _LEAST_MOVE_CELLS * cell_mm,
        e.error_mm(np.linalg.inv(e.precisions)),
    )
    if is_large and e.loss < _MOST_LOSS * e.gain:
        reason = f"rigid poses explain the counts better: the head moved by up to {distance_mm(poses, poses[0], e.moments).max():.1f} mm"
        measured_mm = distance_mm(own, poses[0], e.moments)
        return Verdict(
            groups, poses @ np.linalg.inv(poses[0]), covariances, measured_mm, own_errors_mm, e.moments, reason
        )
    reason = (
        f"the activity seems to shift by up to {moves_mm.max():.1f} mm, but not as one rigid body"
        if is_large
        else f"no rigid motion stands out from the noise by more than {_LEAST_MOVE_CELLS * cell_mm:.2g} mm"
    )
    still = (np.zeros_like(groups), np.eye(4)[None], np.zeros((1, 6, 6)))
    return Verdict(
        *still, distance_mm(own, poses[usual], e.moments), own_errors_mm, e.moments, reason, is_rigid=not is_large
    )
