"""Rigid poses, as 4 x 4 matrices on (x, y, z, 1) in mm and as six parameters."""

import numpy as np
import scipy

PARAMETER_NAMES = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")


def pose_matrices(parameters: np.ndarray, centre_mm: np.ndarray | tuple[float, ...] = (0.0, 0.0, 0.0)) -> np.ndarray:
    """r ↦ R (r - centre) + centre + trans, with R = Rz Ry Rx, right-handed and in radians: (..., 6) to (..., 4, 4)."""
    rows = np.reshape(parameters, (-1, 6))
    matrices = np.tile(np.eye(4), (len(rows), 1, 1))
    matrices[:, :3, :3] = scipy.spatial.transform.Rotation.from_euler("xyz", rows[:, 3:]).as_matrix()
    matrices[:, :3, 3] = rows[:, :3] + (centre_mm - matrices[:, :3, :3] @ centre_mm)
    return matrices.reshape(*np.shape(parameters)[:-1], 4, 4)


def pose_parameters(matrices: np.ndarray, centre_mm: np.ndarray | tuple[float, ...] = (0.0, 0.0, 0.0)) -> np.ndarray:
    """The inverse of `pose_matrices`."""
    poses = matrices.reshape(-1, 4, 4)
    angles = scipy.spatial.transform.Rotation.from_matrix(poses[:, :3, :3]).as_euler("xyz")
    shifts = poses[:, :3, 3] - (centre_mm - poses[:, :3, :3] @ centre_mm)
    return np.hstack([shifts, angles]).reshape(*matrices.shape[:-2], 6)


def moments_of(points_mm: np.ndarray) -> np.ndarray:
    """The 4 x 4 mean of r rᵀ over an object's points (n, 3), with r = (x, y, z, 1). Its last column is their centre."""
    points = np.column_stack([points_mm, np.ones(len(points_mm))])
    return points.T @ points / len(points)


def distance_mm(poses: np.ndarray, others: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """The RMS distance between an object's points in two poses: √ trace(D moments Dᵀ), for their difference D."""
    difference = poses - others
    return np.sqrt(np.maximum(np.einsum("...ij,jk,...ik->...", difference, moments, difference), 0))


def parameter_metric(moments: np.ndarray) -> np.ndarray:
    """G, 6 x 6, such that small parameters p about the object's centre move its points by √(pᵀ G p) mm RMS."""
    spread = moments[:3, :3] - np.outer(moments[:3, 3], moments[:3, 3])
    metric = np.eye(6)
    metric[3:, 3:] = np.trace(spread) * np.eye(3) - spread
    return metric
