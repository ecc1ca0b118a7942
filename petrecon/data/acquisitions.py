"""What each sinogram of a scan is a measurement of."""

from dataclasses import dataclass, replace

import numpy as np

from petrecon.data.deformation import Deformation
from petrecon.errors import InputError
from petrecon.geometry import Frames


@dataclass(frozen=True, eq=False)
class Acquisitions:
    """An acquisition is one sinogram: one time span, with the patient in one pose and the bed in one position.

    The spans are the scan's `frames`. Several acquisitions may measure one frame of the image.

    Attributes
    ----------
    frame : (acquisition,), the image frame that each measures: 0 first, and rising by 0 or 1.
    poses : (acquisition, 4, 4), rigid maps in scanner (x, y, z) mm, from a point of the image to where that tissue
        was on the bed.
    bed_mm : (acquisition,), the z of the image that was at the scanner's middle.
    hardware : (z, y, x) on the μ-map's grid, True where it shows a bed or coil, which does not follow the poses.
    deformation : the displacement fields of a body that changed its shape. Its poses are then those of no motion.
    """

    frame: np.ndarray
    poses: np.ndarray
    bed_mm: np.ndarray
    hardware: np.ndarray | None = None
    deformation: Deformation | None = None

    def __post_init__(self) -> None:
        n = len(self.frame)
        if (self.frame.shape, self.poses.shape, self.bed_mm.shape) != ((n,), (n, 4, 4), (n,)):
            raise InputError("each acquisition needs one frame, one 4 x 4 pose and one bed position; match them")
        if self.frame.dtype.kind not in "iu" or self.frame[0] != 0 or not np.isin(np.diff(self.frame), (0, 1)).all():
            raise InputError("the acquisitions' frames must count up from 0 without gaps; put them in order")
        rotations = self.poses[:, :3, :3]
        if not (
            np.allclose(rotations @ rotations.swapaxes(1, 2), np.eye(3), atol=1e-5)
            and np.all(np.linalg.det(rotations) > 0)
            and np.all(np.abs([*self.poses[:, :3, 3].ravel(), *self.bed_mm]) < 1e4)
        ):
            raise InputError("a pose is not a rotation and a shift of under 10 m; give rigid poses in mm")
        if self.deformation and (
            len(self.deformation.weights) != n or np.any(self.places[:, :17] != [*np.eye(4).flat, 0])
        ):
            raise InputError(
                "displacement fields need one bed position, no rigid poses, and weights for each acquisition"
            )

    @classmethod
    def still(cls, n: int) -> "Acquisitions":
        """One acquisition per frame, with nothing moved."""
        return cls(np.arange(n), np.tile(np.eye(4), (n, 1, 1)), np.zeros(n))

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def n_frames(self) -> int:
        return int(self.frame[-1]) + 1

    @property
    def places(self) -> np.ndarray:
        """A row of numbers for each acquisition. Those with equal rows have the patient in one place and shape."""
        weights = self.deformation.weights if self.deformation else np.zeros((len(self), 0))
        return np.column_stack([self.poses.reshape(-1, 16), self.bed_mm, weights])

    @property
    def first_alike(self) -> np.ndarray:
        """For each acquisition, the first with its place."""
        _, first, inverse = np.unique(self.places, axis=0, return_index=True, return_inverse=True)
        return first[inverse.ravel()]

    def is_unmoved(self, index: int) -> bool:
        row = self.places[index]
        return bool((row[:16] == np.eye(4).ravel()).all() and not row[16:].any())

    def of_frames(self, frames: slice) -> slice:
        """The acquisitions that measure a range of image frames."""
        return slice(*np.searchsorted(self.frame, [frames.start, frames.stop]).tolist())

    def summed(self, values: np.ndarray) -> np.ndarray:
        """One number per acquisition, added up by image frame."""
        return np.bincount(self.frame, values)

    def image_frames(self, spans: Frames) -> Frames:
        """Each image frame, from the start of its first span to the end of its last."""
        first = np.flatnonzero(np.diff(self.frame, prepend=-1))
        last = np.r_[first[1:], len(self)] - 1
        lead_s = spans.start_s[last] - spans.start_s[first]
        return Frames(spans.start_s[first], np.round(lead_s + spans.duration_s[last], 9))

    def selected(self, indices: list[int]) -> "Acquisitions":
        """Some of the acquisitions, in order, with their frames numbered anew."""
        frame = np.unique(self.frame[indices], return_inverse=True)[1]
        deformation = self.deformation and self.deformation.selected(indices)
        return replace(
            self, frame=frame, poses=self.poses[indices], bed_mm=self.bed_mm[indices], deformation=deformation
        )
