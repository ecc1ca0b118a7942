"""How a body changed its shape: displacement fields.

A field v says that the tissue at r in the image was at r + v(r), as a pose does. That is what ITK and ANTs give when a
frame is the moving image and the reference is the fixed one.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from petrecon.errors import InputError
from petrecon.geometry import ImageGrid

_LARGEST_MM = 200.0
_INVERSE_ROUNDS = 12


def _sampled(vectors: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """A field, (3, z, y, x), at voxel indices (z, y, x). Beyond its grid it goes on as at its border."""
    from scipy import ndimage

    return np.stack([ndimage.map_coordinates(each, indices, np.float32, order=1, mode="nearest") for each in vectors])


@dataclass(frozen=True, eq=False, repr=False)
class Fields:
    """Displacements in the patient's axes.

    Attributes
    ----------
    values : (field, 3, z, y, x), in RAS mm. There is one for each frame; or a single one for a breath, from the end of
        expiration to an amplitude of 1.
    affine : from voxel (x, y, z) indices to RAS mm.
    signal : for a breath, rows (seconds from the start of the scan, amplitude). If it is None the counts give it, with
        1 at the level that a twentieth of the time exceeds.
    """

    values: np.ndarray
    affine: np.ndarray
    signal: np.ndarray | None = None

    def __post_init__(self) -> None:
        if self.values.ndim != 5 or self.values.shape[1] != 3 or not self.values.size:
            raise InputError(f"the fields have shape {self.values.shape}; give (field, 3, z, y, x)")
        if not np.abs(self.values).max() < _LARGEST_MM:
            raise InputError(f"the fields hold NaN or pass {_LARGEST_MM:g} mm; give displacements in mm, not positions")

    def in_scanner(self, grid: ImageGrid, to_ras: np.ndarray) -> np.ndarray:
        """(field, 3, z, y, x) on `grid`, along the scanner's x, y and z."""
        to_own = np.linalg.solve(self.affine, grid.affine(to_ras))
        indices = np.tensordot(to_own[2::-1, 2::-1], np.indices(grid.shape), 1) + to_own[2::-1, 3, None, None, None]
        return np.array(
            [np.tensordot(to_ras[:3, :3].T, _sampled(each, indices), 1) for each in self.values], np.float32
        )

    def __repr__(self) -> str:
        return f"Fields({len(self.values)}; up to {np.linalg.norm(self.values, axis=1).max():.1f} mm)"


@dataclass(frozen=True, eq=False)
class Deformation:
    """The field of acquisition a is Σₖ weights[a, k] modes[k].

    `modes` are (mode, 3, z, y, x) on `grid`, in mm along the scanner's x, y and z.
    """

    grid: ImageGrid
    modes: np.ndarray
    weights: np.ndarray
    _inverses: dict[bytes, np.ndarray] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        if self.modes.shape[1:] != (3, *self.grid.shape) or self.weights.shape[1:] != self.modes.shape[:1]:
            raise InputError("the displacement fields do not fit their grid or their weights; import the data again")

    def of(self, acquisition: int) -> np.ndarray:
        return np.tensordot(self.weights[acquisition].astype(np.float32), self.modes, 1)

    def inverse(self, acquisition: int) -> np.ndarray:
        """The u with which the tissue at r in the scanner comes from r + u(r) in the image: u(r) = -v(r + u(r))."""
        if (key := self.weights[acquisition].tobytes()) not in self._inverses:
            forward, size_mm = self.of(acquisition), np.reshape(self.grid.voxel_size_mm, (3, 1, 1, 1))
            inverse, indices = -forward, np.indices(self.grid.shape)
            for _ in range(_INVERSE_ROUNDS):  # short steps converge even where tissue is stretched twofold
                inverse -= 0.6 * (inverse + _sampled(forward, indices + inverse[::-1] / size_mm))
            self._inverses[key] = inverse
        return self._inverses[key]

    def selected(self, acquisitions: list[int]) -> "Deformation":
        return replace(self, weights=self.weights[acquisitions])

    def as_fields(self, weights: np.ndarray, to_ras: np.ndarray) -> Fields:
        """One for each row of these weights."""
        values = np.einsum("ij,nk,kj...->ni...", to_ras[:3, :3], weights, self.modes, optimize=True)
        return Fields(values.astype(np.float32), self.grid.affine(to_ras))
