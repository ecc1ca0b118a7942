"""How a head moved."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from petrecon.errors import InputError, warn
from petrecon.geometry import Frames
from petrecon.geometry.grid import Triple
from petrecon.geometry.poses import PARAMETER_NAMES, pose_matrices, pose_parameters

_MAX_SHIFT_MM, _MAX_ANGLE_RAD = 200.0, 0.8


@dataclass(frozen=True, eq=False, repr=False)
class Motion:
    """Rigid poses in the patient's axes (RAS). The tissue at r in the image was at R (r - centre) + centre + trans.

    Attributes
    ----------
    parameters : (row, 6): trans_x, trans_y and trans_z in mm, then rot_x, rot_y and rot_z in radians. R turns about x
        first and about z last, right-handed.
    start_s : (row,), seconds from the start of the scan. A pose holds until the next. None is one row per frame.
    centre : of the rotations: "scanner", "head" for the activity's centre, or a point in RAS mm.
    from_first : whether the poses count from the first row's. Otherwise they count from the μ-map's.
    """

    parameters: np.ndarray
    start_s: np.ndarray | None = None
    centre: str | Triple = "scanner"
    from_first: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "parameters", np.asarray(self.parameters, float))
        if self.parameters.shape[1:] != (6,) or not len(self) or not np.isfinite(self.parameters).all():
            raise InputError(f"the motion needs finite values of {', '.join(PARAMETER_NAMES)} in every row; add them")
        shift, angle = np.abs(self.parameters[:, :3]).max(), np.abs(self.parameters[:, 3:]).max()
        if shift > _MAX_SHIFT_MM or angle > _MAX_ANGLE_RAD:
            raise InputError(
                f"the motion reaches {shift:.3g} mm and {angle:.3g} rad, which no head does in a scanner; "
                "give mm and radians, or state the unit, as in rot_x [deg]"
            )
        if isinstance(self.centre, str) and self.centre not in ("scanner", "head"):
            raise InputError(f'the centre of rotation is {self.centre!r}; give "scanner", "head" or a point in RAS mm')
        if self.start_s is not None:
            object.__setattr__(self, "start_s", np.asarray(self.start_s, float))
            if self.start_s.shape != (len(self),) or not np.all(np.diff(self.start_s, prepend=-1e9) > 0):
                raise InputError("the motion needs a time in every row, each later than the last; sort or correct them")

    def __len__(self) -> int:
        return len(self.parameters)

    def timed(self, frames: Frames) -> "Motion":
        """The same with times, checked against a scan's frames, which count from its start."""
        if self.start_s is None:
            if len(self) != len(frames):
                raise InputError(
                    f"the motion has {len(self)} rows without times, and the scan {len(frames)} frames; "
                    "give a row per frame, or add a column named time"
                )
            return replace(self, start_s=frames.start_s)
        first, last, end = self.start_s[0], self.start_s[-1], frames.end_s[-1]
        if first >= end or (len(self) > 2 and not end / 30 < last < 30 * max(end, 600)):
            raise InputError(
                f"the motion's times run from {first:g} to {last:g} s, and the scan ends at {end:g} s; "
                "give seconds from the start of the scan, or state the unit, as in time [min]"
            )
        if first > frames.end_s[0]:
            warn(f"the motion starts only at {first:g} s; its first pose is used until then")
        return self

    def mean_parameters(self, start_s: np.ndarray, end_s: np.ndarray) -> np.ndarray:
        """(span, 6): the mean over each span of time. The first and last poses hold beyond the table."""
        assert self.start_s is not None
        edges = np.r_[min(self.start_s[0], start_s.min()) - 1, self.start_s[1:], max(self.start_s[-1], end_s.max()) + 1]
        integrals = np.vstack([np.zeros(6), np.cumsum(self.parameters * np.diff(edges)[:, None], axis=0)])
        areas = [np.interp(end_s, edges, each) - np.interp(start_s, edges, each) for each in integrals.T]
        return np.round(np.transpose(areas) / (end_s - start_s)[:, None], 8)

    def in_scanner(self, parameters: np.ndarray, to_ras: np.ndarray, head_mm: np.ndarray) -> np.ndarray:
        """Parameters of this motion as poses in scanner coordinates. `head_mm` is the activity's centre in those."""
        centre = self.centre
        if isinstance(centre, str):
            centre = (to_ras @ [*head_mm * (centre == "head"), 1])[:3]
        poses = pose_matrices(parameters, centre)
        if self.from_first:
            poses = poses @ np.linalg.inv(pose_matrices(self.parameters[0], centre))
        return np.round(np.linalg.inv(to_ras) @ poses @ to_ras, 10)

    @classmethod
    def of_poses(cls, poses: np.ndarray, start_s: np.ndarray | None, to_ras: np.ndarray) -> "Motion":
        """From poses in scanner coordinates."""
        return cls(np.round(pose_parameters(to_ras @ poses @ np.linalg.inv(to_ras), to_ras[:3, 3]), 8) + 0.0, start_s)

    def table(self) -> dict[str, list[float]]:
        """By column, as its file has them."""
        times = {} if self.start_s is None else {"time": self.start_s.tolist()}
        return times | dict(zip(PARAMETER_NAMES, self.parameters.T.tolist()))

    def __repr__(self) -> str:
        shift, angle = (np.linalg.norm(part, axis=1).max() for part in np.split(self.parameters, 2, axis=1))
        return f"Motion({len(self)} poses; up to {shift:.1f} mm and {np.degrees(angle):.1f} degrees)"


def motion_sentence(record: dict[str, Any]) -> str:
    """What a result's record of its motion says, for people."""
    return f"{'motion was corrected' if record['corrected'] else 'no motion was corrected'}: {record['reason']}"
