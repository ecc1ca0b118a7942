"""From a layout and a grid to the tables that the kernels work from."""

import math

import numpy as np
from scipy.special import ndtr

from petrecon.errors import InputError
from petrecon.geometry import ImageGrid, SinogramLayout
from petrecon.geometry.scanner import MM_PER_PS
from petrecon.kernels.filters import FWHM_PER_SIGMA, gaussian_matrix
from petrecon.projection._kernels import Plan

_TOF_REACH_SIGMAS = 4.0
_TOF_SAMPLES = 1024
_MAX_PACKED_PLANES = 8192


def make_plan(
    layout: SinogramLayout, grid: ImageGrid, rays: int, clip_radius_mm: float, psf_fwhm_mm: float, axial_footprint: bool
) -> tuple[Plan, np.ndarray | None]:
    """The plan, and the matrix that takes image planes to packed planes (None if they are the same)."""
    spacing, z_mm = _packed_planes(layout, grid, axial_footprint)
    plane_z = (layout.plane_z_mm - z_mm[0]) / spacing
    column_z = np.floor(plane_z + 1e-3).astype(np.int64)
    z_fraction = float(plane_z[0] - column_z[0]) if plane_z[0] - column_z[0] > 1e-3 else 0.0
    rise = layout.segment_rise_mm / spacing
    in_segment = [column_z[layout.plane_segment == segment] for segment in range(len(rise))]
    radial = np.stack([layout.radial_mm((ray + 0.5) / rays - 0.5) for ray in range(rays)], axis=1)
    border = 2 + math.ceil(1.5 * np.ptp(radial, axis=1).max() / min(grid.voxel_size_mm[1:]))
    tof_table, tof_samples_per_mm = _tof_kernel(layout)
    plan = Plan(
        angles=layout.view_angles_rad,
        radial=radial,
        ring_radius=float(layout.scanner.line_radius_mm),
        clip_radius=float(clip_radius_mm),
        n_pixels=np.array([*grid.shape[1:], border]),
        first_pixel=np.array([grid.axis_mm(1)[0], grid.axis_mm(2)[0]], float),
        pixel_size=np.array(grid.voxel_size_mm[1:], float),
        nz=len(z_mm),
        reach_z=int(np.abs(rise).max() / 2) + 3,
        z_fraction=z_fraction,
        rise=rise,
        rise_mm=layout.segment_rise_mm,
        first_z=np.array([each.min() for each in in_segment]),
        last_z=np.array([each.max() for each in in_segment]),
        column_row=(np.arange(layout.n_tof_bins)[:, None] * len(rise) + layout.plane_segment).ravel(),
        column_z=np.tile(column_z, layout.n_tof_bins),
        kinks=_kinks(rise, z_fraction, _widest_gap(layout)),
        tof_centres=layout.tof_centres_mm,
        tof_table=tof_table,
        tof_samples_per_mm=tof_samples_per_mm,
    )
    return plan, _axial_matrix(layout, grid, z_mm, spacing, psf_fwhm_mm, axial_footprint)


def _axial_step_mm(layout: SinogramLayout) -> float:
    return layout.scanner.ring_spacing_mm / (1 if layout.span == 1 else 2)


def _packed_planes(layout: SinogramLayout, grid: ImageGrid, footprint: bool) -> tuple[float, np.ndarray]:
    """Planes that divide the sinograms' spacing, hold the image's own planes if they can, and span the scanner."""
    dz, image_z = grid.voxel_size_mm[0], grid.axis_mm(0)
    if layout.scanner.n_rings == 1 and len(image_z) == 1:
        return dz, np.zeros(1)
    half_ring = layout.scanner.ring_spacing_mm / 2
    spacing = half_ring / max(1, round(half_ring / dz))
    reach = float(np.abs(layout.plane_z_mm).max())
    if footprint and _axial_step_mm(layout) > 1.01 * spacing or abs(dz / spacing - 1) > 1e-3:
        reach += max(half_ring, dz)
    # Lines of a wide segment leave its planes' range by up to a quarter of its width in rings.
    excess = max(
        (abs(low + high) / 2 - min(abs(low), abs(high))) * half_ring * (low * high > 0) for low, high in layout.segments
    )
    low = min(-reach, max(image_z[0], -reach - excess - spacing))
    high = max(reach, min(image_z[-1], reach + excess + spacing))
    first = math.floor((low - image_z[0]) / spacing + 1e-3)
    last = math.ceil((high - image_z[0]) / spacing - 1e-3)
    if last - first > _MAX_PACKED_PLANES:
        raise InputError(f"planes {dz:g} mm apart are too thin for this scanner; use a coarser grid")
    return spacing, image_z[0] + spacing * np.arange(first, last + 1)


def _axial_matrix(
    layout: SinogramLayout, grid: ImageGrid, z_mm: np.ndarray, spacing: float, psf_fwhm_mm: float, footprint: bool
) -> np.ndarray | None:
    nz, dz = grid.shape[0], grid.voxel_size_mm[0]
    if layout.scanner.n_rings == 1 and nz == 1:
        return None
    n_lines = max(1, round(_axial_step_mm(layout) / spacing)) if footprint else 1
    offsets = (np.arange(n_lines) - (n_lines - 1) / 2) * spacing
    distance = (z_mm[:, None, None] + offsets - grid.axis_mm(0)[:, None]) / dz
    matrix = np.maximum(1 - np.abs(distance), 0).mean(axis=2)
    matrix[matrix < 1e-3] = 0
    matrix[matrix > 1 - 1e-3] = 1
    if n_lines > 1:
        # The end planes of the image stand for all of the end rings' width.
        covered = np.abs(z_mm - grid.offset_mm[0]) <= (nz - 1) * dz / 2 + 1e-3
        matrix[covered] /= matrix[covered].sum(axis=1, keepdims=True)
    matrix = matrix @ gaussian_matrix(psf_fwhm_mm / FWHM_PER_SIGMA / dz, nz)
    return None if matrix.shape == (nz, nz) and np.array_equal(matrix, np.eye(nz)) else matrix.astype(np.float32)


def _widest_gap(layout: SinogramLayout) -> float:
    """Between nodes, as a fraction of the chord. At σ / 4 the timing kernel is within 0.8 % of its peak."""
    if not (layout.is_tof and layout.scanner.tof_fwhm_ps):
        return math.inf
    return layout.scanner.tof_fwhm_ps * MM_PER_PS / FWHM_PER_SIGMA / 4 / (2 * layout.scanner.line_radius_mm)


def _kinks(rise: np.ndarray, z_fraction: float, widest_gap: float) -> np.ndarray:
    """Where, along a chord, any segment's lines cross a packed plane; and as many more as close the wider gaps."""
    crossings = [np.array([-1.0, 1.0])]
    for each in rise[rise != 0]:
        planes = np.arange(-math.ceil(abs(each) / 2) - 1, math.ceil(abs(each) / 2) + 2)
        crossings.append((planes - z_fraction) / each)
    kinks = np.sort(np.concatenate(crossings))
    kinks = kinks[np.diff(kinks, prepend=-np.inf) > 1e-7]
    parts = np.maximum(np.ceil(np.diff(kinks) / widest_gap), 1).astype(int)
    return np.concatenate([at + gap * np.arange(n) / n for at, gap, n in zip(kinks, np.diff(kinks), parts)])


def _tof_kernel(layout: SinogramLayout) -> tuple[np.ndarray, float]:
    """The timing Gaussian integrated over one TOF bin, against the distance from the bin's centre."""
    if not (layout.is_tof and layout.tof_bin_ps and layout.scanner.tof_fwhm_ps):
        return np.zeros(0), 0.0
    sigma, half_bin = layout.scanner.tof_fwhm_ps * MM_PER_PS / FWHM_PER_SIGMA, layout.tof_bin_ps * MM_PER_PS / 2
    distance = np.linspace(0, half_bin + _TOF_REACH_SIGMAS * sigma, _TOF_SAMPLES)
    return ndtr((half_bin - distance) / sigma) - ndtr((-half_bin - distance) / sigma), 1 / float(distance[1])
