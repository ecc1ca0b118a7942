"""The sinogram into which the lines of a scanner of any shape are sorted.

A line between any two points is a point in the sinogram of a cylinder. So an imaginary cylinder within the scanner,
with bins much finer than the crystals, holds its events, and all that follows treats them as a ring scanner's.
"""

import math
from dataclasses import replace

import numpy as np

from petrecon.errors import InputError
from petrecon.geometry.crystal_table import CrystalTable
from petrecon.geometry.grid import ImageGrid
from petrecon.geometry.layout import SinogramLayout, span_segments
from petrecon.geometry.scanner import MAX_RINGS, MM_PER_PS, Scanner

_FOV_SHARE = 0.9  # of the cylinder's radius
_FEWEST_BINS, _MOST_BINS = 2**23, 2**28  # to aim for, without TOF. The most take 1 GB
# (bins per crystal, rings per crystal, span), finest first. Half a crystal is a ring scanner's own radial sampling, so
# beyond that only the span grows.
_CHOICES = [(4, 2, 3), (3, 2, 3), (3, 1, 2), *((2, 1, span) for span in range(3, 40, 2)), (1, 1, 39), (0.5, 1, 79)]
_TOF_BINS_PER_FWHM, _MOST_TOF_BINS = 3, 63
_BLUR_PER_PITCH = 0.7  # two facing crystals resolve half their width in the middle, and all of it at their faces
_MAX_DEFAULT_PIXELS = 200


def virtual_layout(table: CrystalTable, tof_window_ps: float = math.inf) -> SinogramLayout:
    """The finest that has no more bins than half the scanner's pairs. Its TOF bins lie within the coincidence window.

    The cylinder touches the nearest crystals, unless panels are so wide that much could be imaged beyond it.
    """
    across_mm, nearest_mm = table.pitch_mm[0], float(table.radii_mm.min())
    radius_mm = max(nearest_mm, 0.7 * float(table.radii_mm.max()))
    length_mm = float(np.ptp(table.positions_mm[:, 2]))
    for per_crystal, per_ring, span in _CHOICES:
        n_gaps, spacing_mm = _ring_gaps(table, per_ring)
        n_rings = min(n_gaps + 2 * round(n_gaps * (radius_mm / nearest_mm - 1) / 2), MAX_RINGS - 1) + 1
        steepest = math.ceil(min(table.max_axial_mm, length_mm) * radius_mm / nearest_mm / spacing_mm)
        bin_mm = across_mm / per_crystal
        # Neighbouring views part by two bins at half the radius; a 2D scanner can afford one.
        n_views = min(8 * math.ceil(math.pi * radius_mm / (4 if n_gaps else 2) / bin_mm / 8), 4096)
        layout = SinogramLayout(
            scanner=Scanner(
                name=table.name,
                n_rings=n_rings,
                n_detectors=2 * n_views,
                radius_mm=round(radius_mm, 3),
                ring_spacing_mm=spacing_mm,
                resolution_fwhm_mm=table.resolution_fwhm_mm or round(_BLUR_PER_PITCH * float(across_mm), 2),
                tof_fwhm_ps=table.tof_fwhm_ps,
                energy_resolution=table.energy_resolution,
                energy_window_kev=table.energy_window_kev,
                is_virtual=True,
            ),
            segments=span_segments(span, min(max(steepest, 0), n_rings - 1)),
            n_views=n_views,
            n_bins=1,
            bin_size_mm=round(float(bin_mm), 5),
        )
        n_bins = 2 * int(_FOV_SHARE * radius_mm / bin_mm) + 1
        if layout.n_planes * n_views * n_bins <= np.clip(len(table) ** 2 / 4, _FEWEST_BINS, _MOST_BINS):
            return _with_tof_bins(replace(layout, n_bins=n_bins), length_mm, tof_window_ps)
    raise InputError("the crystals are too small for a scanner of this size; check the units")


def _ring_gaps(table: CrystalTable, per_crystal: int) -> tuple[int, float]:
    """How many even steps lead from the first crystals to the last along the axis, and their size in mm."""
    length_mm, pitch_mm = float(np.ptp(table.positions_mm[:, 2])), float(table.pitch_mm[1])
    n = per_crystal * min(round(length_mm / pitch_mm), MAX_RINGS // 4)
    return n, round(length_mm / n if n else pitch_mm, 5)


def _with_tof_bins(layout: SinogramLayout, length_mm: float, window_ps: float) -> SinogramLayout:
    if not (fwhm_ps := layout.scanner.tof_fwhm_ps):
        return layout
    needed_ps = 2 * (math.hypot(layout.fov_radius_mm, length_mm / 2) / MM_PER_PS + fwhm_ps)
    range_ps = max(min(needed_ps, window_ps), fwhm_ps)
    n = min(math.ceil(_TOF_BINS_PER_FWHM * range_ps / fwhm_ps) | 1, _MOST_TOF_BINS)
    return replace(layout, n_tof_bins=n, tof_bin_ps=round(range_ps / n, 3))


def virtual_grid(table: CrystalTable, layout: SinogramLayout) -> ImageGrid:
    """Over the crystals' length, in voxels of half a crystal, or of a whole one if those would be very many."""
    size_mm, (n_gaps, spacing_mm) = float(table.pitch_mm[0]) / 2, _ring_gaps(table, 1)
    size_mm *= math.ceil(2 * layout.fov_radius_mm / size_mm / _MAX_DEFAULT_PIXELS)
    n = 2 * int(layout.fov_radius_mm / size_mm) + 1
    size_mm = round(size_mm, 4)
    return ImageGrid((2 * n_gaps + 1, n, n), (spacing_mm / (2 if n_gaps else 1), size_mm, size_mm))
