"""Single-scatter simulation (Watson 2000), on a coarse ring of crystals and interpolated to the sinogram."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numba import prange
from scipy import ndimage, sparse
from scipy.interpolate import CubicSpline

from petrecon._jit import kernel
from petrecon.corrections import compton
from petrecon.corrections.attenuation import in_scanner
from petrecon.data import DynamicImage, Sinograms, Volume
from petrecon.errors import InputError, warn
from petrecon.geometry import ImageGrid, SinogramLayout, crystals
from petrecon.geometry.grid import scanner_to_ras

_N_POINTS = 2500
_CELLS_ACROSS = 56  # of the images that the legs are integrated through
_CRYSTALS_PER_RING = 64
_RING_SPACING_RADII = 0.11
_TABLE = np.linspace(-1, 1, 2049)
_USUAL_RESOLUTION, _USUAL_WINDOW_KEV = 0.15, (425.0, 650.0)


def single_scatter(
    activity: DynamicImage | Volume, mu_map: Volume, layout: SinogramLayout, to_ras: np.ndarray | None = None
) -> Sinograms:
    """Per frame, the singly scattered coincidences on the scale of a projection, activity x mm, without TOF bins.

    Multiply by a bin's efficiency, but not by its attenuation factor. `to_ras` is the scan's, for NIfTI images.
    """
    to_ras, scanner, layout = scanner_to_ras(None) if to_ras is None else to_ras, layout.scanner, layout.without_tof()
    if not (scanner.energy_resolution and scanner.energy_window_kev):
        warn(
            "the scanner's energy window or resolution is not stated; "
            f"scatter assumes {_USUAL_WINDOW_KEV} keV and {_USUAL_RESOLUTION:.0%} for what is missing"
        )
    volumes = [activity] if isinstance(activity, Volume) else [activity.volume(t) for t in range(len(activity.values))]
    mu_map = in_scanner(mu_map, layout, to_ras)
    mu_grid, grid = mu_map.scanner_grid(to_ras), volumes[0].scanner_grid(to_ras)
    frames = np.stack([volume.on_grid(grid, to_ras) for volume in volumes], axis=-1)
    if not np.isfinite(frames).all():
        raise InputError("the activity holds NaN or infinite values; replace them with 0")
    points, weights = _scatter_points(mu_map.values, mu_grid, scanner.radius_mm)

    n_rings = min(
        scanner.n_rings,
        max(5, math.ceil(np.ptp(crystals.ring_z_mm(scanner)) / (_RING_SPACING_RADII * scanner.radius_mm)) + 1),
    )
    ring_z = np.linspace(-1, 1, n_rings) * crystals.ring_z_mm(scanner)[-1]
    angles = 2 * np.pi * np.arange(_CRYSTALS_PER_RING) / _CRYSTALS_PER_RING
    detectors = np.array(
        [
            (z, -scanner.line_radius_mm * math.cos(a), scanner.line_radius_mm * math.sin(a))
            for z in ring_z
            for a in angles
        ]
    )
    legs = (detectors[:, None] - points).transpose(0, 2, 1)
    distance = np.linalg.norm(legs, axis=1)
    directions = np.ascontiguousarray(legs / distance[:, None], np.float32)
    incidence = np.einsum("dap,da->dp", directions[:, 1:], detectors[:, 1:]) / scanner.line_radius_mm
    attenuation = _leg_integrals(*_coarse(mu_map.values[..., None], mu_grid), points, detectors)[:, 0]
    emission = _leg_integrals(*_coarse(frames, grid), points, detectors) * np.exp(-attenuation)[:, None]

    energy, window = compton.scattered_energy(_TABLE), scanner.energy_window_kev or _USUAL_WINDOW_KEV
    detected = [
        compton.detection_efficiency(each, scanner.energy_resolution or _USUAL_RESOLUTION, window)
        for each in (energy, 1.0)
    ]
    probability = compton.klein_nishina(_TABLE) / compton.total_cross_section(1.0) * detected[0] / detected[1]
    tables = np.array([probability, compton.total_cross_section(energy) / compton.total_cross_section(1.0)], np.float32)
    solid_angles = (incidence / distance**2 * np.sqrt(weights)).astype(np.float32)
    one_way = _scatter_between(
        directions, solid_angles, attenuation, emission, tables, np.exp(-np.arange(4096, dtype=np.float32) / 256)
    )
    coarse = (one_way + one_way.swapaxes(1, 2)).reshape(
        len(volumes), n_rings, _CRYSTALS_PER_RING, n_rings, _CRYSTALS_PER_RING
    )
    return _interpolated(coarse, ring_z, layout)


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
    occupied = ndimage.find_objects((values > 1e-3 * values.max()).any(axis=-1).astype(np.uint8))
    box = occupied[0] if occupied else (slice(0, 1),) * 3
    factors = np.maximum(
        np.rint(max((part.stop - part.start) * each for part, each in zip(box, size)) / _CELLS_ACROSS / size), 1
    ).astype(int)
    first = np.array([grid.axis_mm(a)[box[a].start] for a in range(3)]) + (factors - 1) * size / 2 - factors * size
    coarse = _blocks(values[box], factors.tolist()) / factors.prod()
    return np.ascontiguousarray(np.pad(coarse, [(1, 1)] * 3 + [(0, 0)]), np.float32), first, factors * size


@kernel(parallel=True)
def _leg_integrals(
    image: np.ndarray, first: np.ndarray, size: np.ndarray, points: np.ndarray, detectors: np.ndarray
) -> np.ndarray:
    """(detector, frame, point): the integral from each point to each detector, by trilinear samples."""
    out = np.zeros((len(detectors), image.shape[3], len(points)), np.float32)
    for d in prange(len(detectors)):
        total, start, along = np.zeros(image.shape[3], np.float32), np.empty(3), np.empty(3)
        for p in range(len(points)):
            length, enter, leave = 0.0, 0.0, 1.0
            for a in range(3):
                start[a], along[a] = (
                    (points[p, a] - first[a]) / size[a],
                    (detectors[d, a] - points[p, a]) / size[a] + 1e-9,
                )
                length += (detectors[d, a] - points[p, a]) ** 2
                low, high = -start[a] / along[a], (image.shape[a] - 1 - start[a]) / along[a]
                enter, leave = max(enter, min(low, high)), min(leave, max(low, high))
            n = int((leave - enter) * max(abs(along[0]), abs(along[1]), abs(along[2]))) + 1 if leave > enter else 0
            total[:] = 0
            for i in range(n):
                at = enter + (leave - enter) * (i + 0.5) / n
                z, y, x = start[0] + at * along[0], start[1] + at * along[1], start[2] + at * along[2]
                iz, iy, ix = (
                    min(int(z), image.shape[0] - 2),
                    min(int(y), image.shape[1] - 2),
                    min(int(x), image.shape[2] - 2),
                )
                for corner in range(8):
                    jz, jy, jx = iz + (corner >> 2), iy + (corner >> 1 & 1), ix + (corner & 1)
                    weight = np.float32((1 - abs(z - jz)) * (1 - abs(y - jy)) * (1 - abs(x - jx)))
                    for t in range(len(total)):
                        total[t] += weight * image[jz, jy, jx, t]
            for t in range(len(total)):
                out[d, t, p] = total[t] * math.sqrt(length) * (leave - enter) / max(n, 1)
    return out


@kernel(parallel=True)
def _scatter_between(
    directions: np.ndarray,
    solid_angles: np.ndarray,
    attenuation: np.ndarray,
    emission: np.ndarray,
    tables: np.ndarray,
    survival: np.ndarray,
) -> np.ndarray:
    """(frame, A, B): coincidences whose photon to A is unscattered and whose photon to B scatters once."""
    n_detectors, n_frames, n_points = emission.shape
    out = np.zeros((n_frames, n_detectors, n_detectors), np.float32)
    half = np.float32((tables.shape[1] - 1) / 2)
    for a in prange(n_detectors):
        weights, u = np.empty(n_points, np.float32), directions[a]
        for b in range(n_detectors):
            v, solid_a, solid_b, depth = directions[b], solid_angles[a], solid_angles[b], attenuation[b]
            for p in range(n_points):
                cos = -(u[0, p] * v[0, p] + u[1, p] * v[1, p] + u[2, p] * v[2, p])
                i = np.uint32(min(max((cos + np.float32(1)) * half + np.float32(0.5), np.float32(0)), 2 * half))
                j = np.uint32(
                    min(tables[1, i] * depth[p] * np.float32(256) + np.float32(0.5), np.float32(len(survival) - 1))
                )
                weights[p] = tables[0, i] * survival[j] * solid_a[p] * solid_b[p]
            for t in range(n_frames):
                total, source = np.float32(0), emission[a, t]
                for p in range(n_points):
                    total += weights[p] * source[p]
                out[t, a, b] = total
    return out


def _around_ring(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Four coarse crystals for each angle, and their weights for cubic interpolation."""
    position = angles.ravel() * _CRYSTALS_PER_RING / (2 * np.pi)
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
    return (np.floor(position).astype(int)[:, None] + np.arange(-1, 3)) % _CRYSTALS_PER_RING, weights


def _interpolated(coarse: np.ndarray, ring_z: np.ndarray, layout: SinogramLayout) -> Sinograms:
    radius, radial, n = layout.scanner.line_radius_mm, layout.radial_mm(), _CRYSTALS_PER_RING
    views = layout.view_angles_rad[:, None]
    if not layout.bin_size_mm:  # the crystals of odd bins lie half a view back
        views = views - (np.arange(layout.n_bins) - layout.n_bins // 2) % 2 * np.pi / layout.scanner.n_detectors
    (first, w1), (second, w2) = (
        _around_ring(views + np.arcsin(radial / radius)),
        _around_ring(views + np.pi - np.arcsin(radial / radius)),
    )
    entries = (w1[:, :, None] * w2[:, None]).ravel(), (first[:, :, None] * n + second[:, None]).ravel()
    to_rays = sparse.csr_array(
        (*entries, np.arange(0, 16 * len(first) + 1, 16)), shape=(len(first), n * n), dtype=np.float32
    )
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
        return np.maximum(to_planes @ by_rings.T, 0).reshape(layout.shape) / direct

    return Sinograms((len(coarse), *layout.shape), frame)
