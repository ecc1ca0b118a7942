"""Scatter simulation (Watson 2000), on a coarse ring of crystals and interpolated to the sinogram."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import ndimage, sparse
from scipy.interpolate import CubicSpline

from petrecon.corrections import compton
from petrecon.corrections._scatter_kernels import CRYSTALS_PER_RING, leg_integrals, scatter_between
from petrecon.corrections.attenuation import along_activity
from petrecon.data import DynamicImage, Sinograms, Volume
from petrecon.errors import InputError, warn
from petrecon.geometry import ImageGrid, Scanner, SinogramLayout, crystals
from petrecon.geometry.grid import scanner_to_ras

BEYOND_MM = 100.0  # from farther beyond the end rings, little scatters into the scanner
_N_POINTS = 2500
_CELLS_ACROSS = 56  # of the images that the legs are integrated through
_RING_SPACING_RADII = 0.11
# h / p in `with_multiple_scatter`. Counting the paths gives 3/8; photon transport in three bodies, which also loses
# photons at their ends, gives 1/3.
_BUILD_UP = 1 / 3
_TABLE = np.linspace(-1, 1, 2049)
_USUAL_RESOLUTION, _USUAL_WINDOW_KEV = 0.15, (425.0, 650.0)


def single_scatter(
    activity: DynamicImage | Volume, mu_map: Volume, layout: SinogramLayout, to_ras: np.ndarray | None = None
) -> Sinograms:
    """Per frame, the singly scattered coincidences on the scale of a projection, activity x mm, without TOF bins.

    Multiply by a bin's efficiency, but not by its attenuation factor. `to_ras` is the scan's, for NIfTI images.
    """
    simulation = ScatterSimulation(activity, mu_map, layout, to_ras)
    return simulation.on_lines(simulation.between_crystals())


def all_scatter(activity: DynamicImage | Volume, mu_map: Volume, layout: SinogramLayout) -> Sinograms:
    """As `single_scatter`, with the coincidences that scattered more than once."""
    simulation = ScatterSimulation(activity, mu_map, layout)
    return simulation.on_lines(simulation.with_multiple_scatter())


class ScatterSimulation:
    """The legs from each scatter point to each coarse crystal, and what lies along them. Positions are (z, y, x) mm.

    Attributes
    ----------
    points, detectors : (point, 3) and (detector, 3); the detectors go round each of the rings at `ring_z`.
    activity : the frames on a coarse grid, as `_coarse` gives them.
    paths : what the kernels need to weigh a point for two detectors.
    """

    def __init__(
        self, activity: DynamicImage | Volume, mu_map: Volume, layout: SinogramLayout, to_ras: np.ndarray | None = None
    ) -> None:
        to_ras, scanner = scanner_to_ras(None) if to_ras is None else to_ras, layout.scanner
        self.layout = layout
        volumes = (
            [activity] if isinstance(activity, Volume) else list(map(activity.volume, range(len(activity.values))))
        )
        grid = volumes[0].scanner_grid(to_ras)
        mu_map = along_activity(mu_map, grid, layout, to_ras)
        mu_grid = mu_map.scanner_grid(to_ras)
        frames = np.stack([volume.on_grid(grid, to_ras) for volume in volumes], axis=-1)
        if not np.isfinite(frames).all():
            raise InputError("the activity holds NaN or infinite values; replace them with 0")
        self.activity = _coarse(frames, grid)
        self.points, weights = _scatter_points(mu_map.values, mu_grid, scanner.radius_mm)

        radius, end_z = scanner.line_radius_mm, crystals.ring_z_mm(scanner)[-1]
        n_rings = max(5, math.ceil(2 * end_z / (_RING_SPACING_RADII * scanner.radius_mm)) + 1)
        self.ring_z = np.linspace(-1, 1, min(scanner.n_rings, n_rings)) * end_z
        angles = 2 * np.pi * np.arange(CRYSTALS_PER_RING) / CRYSTALS_PER_RING
        self.detectors = np.array(
            [(z, -radius * math.cos(a), radius * math.sin(a)) for z in self.ring_z for a in angles]
        )
        legs = (self.detectors[:, None] - self.points).transpose(0, 2, 1)
        self.distances = np.linalg.norm(legs, axis=1)
        directions = np.ascontiguousarray(legs / self.distances[:, None], np.float32)
        incidence = np.einsum("dap,da->dp", directions[:, 1:], self.detectors[:, 1:]) / radius
        solid_angles = (incidence / self.distances**2 * np.sqrt(weights)).astype(np.float32)
        mu = _coarse(mu_map.values[..., None], mu_grid)
        self.attenuation = np.ascontiguousarray(leg_integrals(*mu, self.points, self.detectors)[:, 0])
        survival = np.exp(-np.arange(4096, dtype=np.float32) / 256)
        self.paths = directions, solid_angles, self.attenuation, _angle_tables(scanner), survival

    def between_crystals(self) -> np.ndarray:
        """(frame, ring, crystal, ring, crystal): the coincidences in which either photon scattered."""
        return self._scattered(leg_integrals(*self.activity, self.points, self.detectors), 1.0)

    def with_multiple_scatter(self) -> np.ndarray:
        """As `between_crystals`, with the coincidences that scattered more than once.

        Of the photons that attenuation takes from a path, a share p scatter forwards and stay in the energy window; of
        those that have scattered already, p / 2. Either of two scatter points can be taken for the first, which halves
        the mean share. So all orders together are single scatter with μ (1 - h) along the legs, where h ≈ 3 p / 8, and
        multiple scatter grows with the depth that a line crosses.

        What this adds has turned once more, so it is blurred round the ring (after Ollinger 1996). A turn that the
        window accepts has a variance of <θ²> / 2 in the plane. A third of the turns are a photon's second, and add a
        third of that.
        """
        emission, accepted = leg_integrals(*self.activity, self.points, self.detectors), self.paths[3][0]
        p = 2 * np.pi * float(accepted.sum()) * (_TABLE[1] - _TABLE[0])
        single = self._scattered(emission, 1.0)
        multiple = self._scattered(emission, 1 - _BUILD_UP * p) - single
        variance = 7 / 9 * np.average(np.arccos(_TABLE) ** 2, weights=accepted) / 2
        sigma = math.sqrt(variance) / (2 * np.pi) * CRYSTALS_PER_RING
        return single + sum(ndimage.gaussian_filter1d(multiple, sigma, axis, mode="wrap") for axis in (2, 4)) / 2

    def _scattered(self, emission: np.ndarray, mu_factor: float) -> np.ndarray:
        """`emission` is the activity along each leg, (detector, frame, point); `mu_factor` scales μ along the legs."""
        directions, solid_angles, attenuation, tables, survival = self.paths
        attenuation = np.float32(mu_factor) * attenuation
        surviving = emission * np.exp(-attenuation)[:, None]
        one_way = scatter_between(directions, solid_angles, attenuation, tables, survival, surviving)
        return (one_way + one_way.swapaxes(1, 2)).reshape(len(one_way), *(len(self.ring_z), CRYSTALS_PER_RING) * 2)

    def on_lines(self, between_crystals: np.ndarray, *, is_signed: bool = False) -> Sinograms:
        """Interpolated to the sinogram without TOF bins. Negative values are cut off, unless it `is_signed`."""
        return _interpolated(between_crystals, self.ring_z, self.layout.without_tof(), -np.inf if is_signed else 0)


def _angle_tables(scanner: Scanner) -> np.ndarray:
    """By the angle's cosine: the probability of scattering and being accepted; and μ after it, over μ at 511 keV."""
    if not (scanner.energy_resolution and scanner.energy_window_kev):
        warn(
            "the scanner's energy window or resolution is not stated; "
            f"scatter assumes {_USUAL_WINDOW_KEV} keV and {_USUAL_RESOLUTION:.0%} for what is missing"
        )
    energy, window = compton.scattered_energy(_TABLE), scanner.energy_window_kev or _USUAL_WINDOW_KEV
    resolution, at_511 = scanner.energy_resolution or _USUAL_RESOLUTION, compton.total_cross_section(1.0)
    scattered, unscattered = (compton.detection_efficiency(each, resolution, window) for each in (energy, 1.0))
    probability = compton.klein_nishina(_TABLE) / at_511 * scattered / unscattered
    return np.array([probability, compton.total_cross_section(energy) / at_511], np.float32)


def _blocks(values: np.ndarray, factors: Sequence[int]) -> np.ndarray:
    """Sums over blocks of the first three axes, padded with zeros at the far ends."""
    for axis, factor in enumerate(factors):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], factor), axis=axis)
    return values


def _scatter_points(mu: np.ndarray, grid: ImageGrid, bore_mm: float) -> tuple[np.ndarray, np.ndarray]:
    """(z, y, x) of the centres of attenuation of coarse cells, and μ x volume of each."""
    mu, size = np.where(grid.disc(0.95 * bore_mm) & (mu > 0.02 * mu.max()), mu, 0), np.array(grid.voxel_size_mm)
    if not mu.any():
        raise InputError("the μ-map is empty inside the scanner; give one that holds the patient")
    spacing = (np.count_nonzero(mu) * size.prod() / _N_POINTS) ** (1 / 3)
    factors = np.maximum(np.rint(spacing / size), 1).astype(int).tolist()
    mass = _blocks(mu, factors)
    moments = [_blocks(mu * grid.axis_mm(a).reshape((-1,) + (1,) * (2 - a)), factors) for a in range(3)]
    return np.stack([each[mass > 0] / mass[mass > 0] for each in moments], axis=1), mass[mass > 0] * size.prod()


def _coarse(values: np.ndarray, grid: ImageGrid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(z, y, x, frame) on a coarser grid with a border of zeros; its first voxel; and its voxel size."""
    size = np.array(grid.voxel_size_mm)
    occupied = ndimage.find_objects((np.abs(values) > 1e-3 * np.abs(values).max()).any(axis=-1).astype(np.uint8))
    box = occupied[0] if occupied else (slice(0, 1),) * 3
    factors = np.maximum(
        np.rint(max((part.stop - part.start) * each for part, each in zip(box, size)) / _CELLS_ACROSS / size), 1
    ).astype(int)
    first = np.array([grid.axis_mm(a)[box[a].start] for a in range(3)]) + (factors - 1) * size / 2 - factors * size
    coarse = _blocks(values[box], factors.tolist()) / factors.prod()
    return np.ascontiguousarray(np.pad(coarse, [(1, 1)] * 3 + [(0, 0)]), np.float32), first, factors * size


def _around_ring(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Four coarse crystals for each angle, and their weights for cubic interpolation."""
    position = angles.ravel() * CRYSTALS_PER_RING / (2 * np.pi)
    u = position % 1
    weights = np.stack(
        [
            -u * (u - 1) * (u - 2) / 6,
            (u + 1) * (u - 1) * (u - 2) / 2,
            -(u + 1) * u * (u - 2) / 2,
            (u + 1) * u * (u - 1) / 6,
        ],
        1,
    )
    return (np.floor(position).astype(int)[:, None] + np.arange(-1, 3)) % CRYSTALS_PER_RING, weights


def pairs_to_lines(angles_rad: np.ndarray, radial_radii: np.ndarray) -> sparse.csr_array:
    """(line, crystal x crystal): the interpolation to lines at view angles and distances from the axis, in radii."""
    n, turn = CRYSTALS_PER_RING, np.arcsin(radial_radii)
    (first, w1), (second, w2) = _around_ring(angles_rad + turn), _around_ring(angles_rad + np.pi - turn)
    entries = (w1[:, :, None] * w2[:, None]).ravel(), (first[:, :, None] * n + second[:, None]).ravel()
    return sparse.csr_array((*entries, np.arange(0, 16 * len(first) + 1, 16)), shape=(len(first), n * n), dtype="f4")


def _interpolated(coarse: np.ndarray, ring_z: np.ndarray, layout: SinogramLayout, least: float) -> Sinograms:
    radius, radial, n = layout.scanner.line_radius_mm, layout.radial_mm(), CRYSTALS_PER_RING
    views = layout.view_angles_rad[:, None]
    if not layout.bin_size_mm:  # the crystals of odd bins lie half a view back
        views = views - (np.arange(layout.n_bins) - layout.n_bins // 2) % 2 * np.pi / layout.scanner.n_detectors
    to_rays = pairs_to_lines(views, radial / radius)
    rise = layout.segment_rise_mm[layout.plane_segment]
    ends = [np.clip(layout.plane_z_mm + sign * rise / 2, ring_z[0], ring_z[-1]) for sign in (-1, 1)]
    z1, z2 = (CubicSpline(ring_z, np.eye(len(ring_z)))(z) if len(ring_z) > 1 else np.ones((1, 1)) for z in ends)
    to_planes = (z1[:, :, None] * z2[:, None]).reshape(layout.n_planes, -1).astype(np.float32)
    chord_squared = 4 * (radius**2 - radial**2)
    length_squared = chord_squared + rise[:, None] ** 2
    # cos(a) cos(b) / |AB|², the unscattered line's own share.
    direct = ((chord_squared / (2 * radius) / length_squared) ** 2).astype(np.float32)[:, None]

    @lru_cache(maxsize=1)
    def frame(t: int) -> np.ndarray:
        by_rings = to_rays @ coarse[t].transpose(1, 3, 0, 2).reshape(n * n, -1)
        return np.maximum(to_planes @ by_rings.T, least).reshape(layout.shape) / direct

    return Sinograms((len(coarse), *layout.shape), frame)
