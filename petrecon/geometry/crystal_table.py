"""A scanner of any shape, as a table of its crystals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from petrecon.errors import InputError, require_positive

MAX_CRYSTALS = 2**20
_NEIGHBOURS = 24  # that show the plane of a crystal's block


@dataclass(frozen=True, eq=False)
class ModulePairs:
    """Efficiencies of pairs of crystals that are no product of the two crystals' own.

    Crystal i is `elements[i]` of `modules[i]`. `groups`, (module, module), indexes `values`, (group, element,
    element), with the later module first. The last group is of zeros, for modules that are not in coincidence.
    """

    modules: np.ndarray
    elements: np.ndarray
    groups: np.ndarray
    values: np.ndarray

    @property
    def holds_geometry(self) -> bool:
        """Values that are all alike only say which modules are in coincidence."""
        return bool(self.values.any() and np.ptp(self.values[self.values > 0]) > 0)

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        later, earlier = np.maximum(first, second), np.minimum(first, second)
        group = self.groups[self.modules[later], self.modules[earlier]]
        return self.values[group, self.elements[later], self.elements[earlier]]


@dataclass(frozen=True, eq=False, kw_only=True)
class CrystalTable:
    """Crystals in scanner coordinates: x to the right and y down, seen from the front, and z along the bore, towards
    it.

    Attributes
    ----------
    positions_mm : (crystal, 3), where the lines of response end: at the mean depth of interaction.
    directions : (crystal, 3), the normal of each face, pointing away from the patient.
    size_mm : the face's width across the bore and along it: (2,), or (crystal, 2).
    efficiencies : (crystal,), 1 if not given and 0 for a dead one.
    min_angle_deg, max_axial_mm : pairs that are nearer round the ring, or further apart along it, are not recorded.
    resolution_fwhm_mm : the scanner's blur, to be modelled.
    """

    positions_mm: np.ndarray
    directions: np.ndarray
    size_mm: np.ndarray
    efficiencies: np.ndarray | None = None
    name: str = "unknown"
    tof_fwhm_ps: float | None = None
    min_angle_deg: float = 0.0
    max_axial_mm: float = np.inf
    resolution_fwhm_mm: float | None = None
    energy_resolution: float | None = None
    energy_window_kev: tuple[float, float] | None = None
    module_pairs: ModulePairs | None = None

    def __post_init__(self) -> None:
        n = len(self.positions_mm)
        require_crystal_count(n)
        require_positive(tof_fwhm_ps=self.tof_fwhm_ps)
        shapes = {"positions_mm": (n, 3), "directions": (n, 3), "size_mm": (n, 2), "efficiencies": (n,)}
        for name, shape in shapes.items():
            given = np.asarray(1.0 if getattr(self, name) is None else getattr(self, name), float)
            if given.shape not in (shape, *(((), (2,)) if name == "size_mm" else ((),) * (name == "efficiencies"))):
                raise InputError(f"the crystals' {name} have shape {given.shape}; give {shape}")
            if not (np.abs(given) < (np.inf if name == "efficiencies" else 1e4)).all():
                raise InputError(f"the crystals' {name} are huge or not numbers; correct the table")
            object.__setattr__(self, name, np.array(np.broadcast_to(given, shape)))
        lengths = np.linalg.norm(self.directions, axis=1, keepdims=True)
        if self.size_mm.min() < 0.05 or lengths.min() < 1e-6 or self.weights.min() < 0 or not self.weights.any():
            raise InputError("a crystal has no size, no direction or a negative efficiency; correct the table")
        object.__setattr__(self, "directions", self.directions / lengths)
        if self.radii_mm.min() < max(0.05 * self.radii_mm.max(), 2 * self.pitch_mm[0]):
            raise InputError("crystals lie on the z axis, which must be the bore's; turn the table, or check its units")

    def __len__(self) -> int:
        return len(self.positions_mm)

    @property
    def weights(self) -> np.ndarray:
        """The efficiencies, which are never None once the table is made."""
        return np.asarray(self.efficiencies)

    @cached_property
    def radii_mm(self) -> np.ndarray:
        return np.hypot(*self.positions_mm[:, :2].T)

    @cached_property
    def pitch_mm(self) -> np.ndarray:
        """(across, along) the bore, of the finer quarter of the crystals."""
        return np.percentile(self.size_mm, 25, axis=0)

    @cached_property
    def middle_z_mm(self) -> float:
        return float(self.positions_mm[:, 2].min() + self.positions_mm[:, 2].max()) / 2

    @cached_property
    def centred_mm(self) -> np.ndarray:
        """The positions with z counted from the scanner's middle, as the virtual cylinder has it."""
        return self.positions_mm - [0, 0, self.middle_z_mm]


def require_crystal_count(n: float) -> None:
    if not 4 <= n <= MAX_CRYSTALS:
        raise InputError(f"the scanner has {n:,.0f} crystals; give 4 to {MAX_CRYSTALS:,}")


def nested_offsets(*levels: tuple[int, float]) -> np.ndarray:
    """Centred positions along one axis from (number, pitch in mm) of each level: blocks first, their crystals last."""
    require_crystal_count(4 * float(np.prod([max(float(n), 0) for n, _ in levels])))
    offsets = np.zeros(1)
    for n, pitch_mm in levels:
        offsets = (offsets[:, None] + (np.arange(n) - (n - 1) / 2) * pitch_mm).ravel()
    return offsets


def flat_panels(
    angles_rad: np.ndarray, distance_mm: float, across_mm: np.ndarray, along_mm: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Positions and directions of one layer of crystals, numbered round the ring and then by ring.

    The panel at angle θ has the normal (sin θ, -cos θ), so the first is at the top, and runs along (cos θ, sin θ).
    """
    require_crystal_count(len(angles_rad) * len(across_mm) * len(along_mm))
    z, angle, u = (each.ravel() for each in np.meshgrid(along_mm, angles_rad, across_mm, indexing="ij"))
    sin, cos = np.sin(angle), np.cos(angle)
    positions = np.stack([distance_mm * sin + u * cos, u * sin - distance_mm * cos, z], axis=1)
    return positions, np.stack([sin, -cos, 0 * z], axis=1)


def faces_from_positions(positions_mm: np.ndarray) -> tuple[np.ndarray, float]:
    """Directions and the pitch, where only positions are known: each crystal's neighbours lie in its block's plane."""
    from scipy.spatial import KDTree

    require_crystal_count(len(positions_mm))
    if not (np.abs(positions_mm) < 1e4).all():
        raise InputError("the crystals' positions are huge or not numbers; correct them")
    distances, nearest = KDTree(positions_mm).query(positions_mm, min(_NEIGHBOURS, len(positions_mm)))
    around = positions_mm[nearest, :2] - positions_mm[nearest, :2].mean(axis=1, keepdims=True)
    normals = np.linalg.eigh(around.swapaxes(1, 2) @ around)[1][:, :, 0]
    normals *= np.where((normals * positions_mm[:, :2]).sum(axis=1) < 0, -1, 1)[:, None]
    return np.pad(normals, ((0, 0), (0, 1))), float(np.median(distances[:, 1:3].mean(axis=1)))
