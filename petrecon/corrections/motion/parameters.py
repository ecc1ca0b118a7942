"""The numbers that decide whether a move is believed. Lengths are in cells, the resolution element."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class MotionParameters:
    """They were chosen on simulated heads and trunks."""

    # The χ² that a new pose must explain: to show that the head moved at all, which chance does once in 360 times;
    # and once it has, to lower the error, for which it must exceed its six parameters.
    to_detect: float = 20.0
    to_share: float = 6.0
    least_move_cells: float = 0.05  # beyond twice its error. A change of contrast can pass for this much
    asks_outline: bool = True  # whether the skin must follow the poses
    shared_pose_cells: float = 0.08  # estimated poses that stay so near their mean share its projection
    same_pose_cells: float = 0.015  # a tracker's poses that are nearer than this count as one
    outline_floor_cells: float = 0.04  # the outline's error however many the counts, from the uneven skin
    least_offset_cells: float = 0.03  # of the μ-map, beyond twice its error
    most_misfit_cells: float = 0.15  # between the outlines of the μ-map and of the counts

    # A body's fields. Strain and swelling are the standard deviations of their slopes and of their divergence.
    field_cells: float = 0.7  # the scale of the edges that are followed. At a whole cell, contrast passes for motion
    breathing_gates: int = 5
    breathing_strain: float = 0.1
    creep_strain: float = 0.15
    creep_swelling: float = 0.05
    creep_misfit_left: float = 0.4  # the most that the fields may leave of the difference between distant frames
    least_field_cells: float = 0.3
    field_evidence: float = 3.0  # standard errors, on counts that the fit did not see


MOTION_DEFAULTS = MotionParameters()
