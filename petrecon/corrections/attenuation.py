"""Attenuation at 511 keV, from a μ-map or from CT numbers."""

from dataclasses import replace

import numpy as np

from petrecon.data import Scan, Volume
from petrecon.errors import InputError, unknown
from petrecon.geometry import ImageGrid, SinogramLayout
from petrecon.geometry.grid import scanner_to_ras
from petrecon.geometry.models import default_grid
from petrecon.projection import Projector

WATER_PER_MM = 0.0096
_PER_MM = {"1/mm": 1.0, "1/cm": 0.1, "1e-4/cm": 1e-5}
# Above the break, μ = slope x (HU + 1000) + intercept, in 1/cm (Carney et al., Med Phys 33:976, 2006).
_BONE_BY_KVP = {80: (3.64e-5, 6.26e-2, 50), 100: (4.43e-5, 5.44e-2, 52), 110: (4.92e-5, 4.88e-2, 43)}
_BONE_BY_KVP |= {120: (5.10e-5, 4.71e-2, 47), 130: (5.51e-5, 4.24e-2, 37), 140: (5.64e-5, 4.08e-2, 30)}


def mu_map_from_ct(ct: Volume, kvp: float = 120.0) -> Volume:
    """Hounsfield units to μ in 1/mm, by the bilinear rule for the nearest tabulated tube voltage."""
    if not 60 <= kvp <= 160:
        raise InputError(f"a tube voltage of {kvp:g} kVp is outside 60 to 160; give the CT's own with --kvp")
    if not np.nanmin(ct.values) < -500:
        raise InputError("has no air near -1000, so it is not in Hounsfield units; rescale it, or give it as --mu-map")
    slope, intercept, knee = _BONE_BY_KVP[min(_BONE_BY_KVP, key=lambda known: abs(known - kvp))]
    shifted = np.maximum(np.nan_to_num(ct.values, nan=-1000) + 1000, 0)
    per_mm = np.where(shifted < 1000 + knee, WATER_PER_MM / 1000 * shifted, (slope * shifted + intercept) / 10)
    return replace(ct, values=per_mm.astype(np.float32), unit="1/mm")


def with_unit(mu_map: Volume, unit: str | None) -> tuple[Volume, list[str]]:
    """The μ-map with the unit given, or its own; and a note if STIR's convention had to stand in for both."""
    spelt = (unit or mu_map.unit or "1/cm").lower().replace("^", "")
    notes = ["the μ-map states no unit: 1/cm, as in STIR, is assumed (--mu-unit)"] * (not (unit or mu_map.unit))
    return replace(mu_map, unit={"cm-1": "1/cm", "mm-1": "1/mm", "/cm": "1/cm", "/mm": "1/mm"}.get(spelt, spelt)), notes


def in_per_mm(mu_map: Volume, *, is_whole: bool = True) -> Volume:
    """The μ-map in 1/mm. Its unit must be stated, and its values must fit it. A part, such as a bed, may be faint."""
    if mu_map.unit not in _PER_MM:
        raise unknown("μ-map unit", str(mu_map.unit), _PER_MM)
    if not np.isfinite(mu_map.values).all() or mu_map.values.min() < -0.1:
        raise InputError("the μ-map holds NaN or negative values; clean it, or give CT numbers with --ct")
    values = np.maximum(mu_map.values * np.float32(_PER_MM[mu_map.unit]), 0)
    if values.any():
        typical = float(np.median(values[values >= 0.2 * np.percentile(values[values > 0], 95)]))
        if not is_whole * WATER_PER_MM / 5 < typical < WATER_PER_MM * 5:
            raise InputError(
                f"read in {mu_map.unit}, the μ-map's tissue is {typical / WATER_PER_MM:.2g} times water; "
                "state its unit with --mu-unit (1/cm, 1/mm or 1e-4/cm), or give CT numbers with --ct"
            )
    return replace(mu_map, values=values, unit="1/mm")


def in_scanner(
    mu_map: Volume,
    layout: SinogramLayout,
    to_ras: np.ndarray | None = None,
    *,
    is_whole: bool = True,
    like: ImageGrid | None = None,
    more_planes: tuple[int, int] = (0, 0),
) -> Volume:
    """The μ-map in 1/mm, on a grid along the scanner's axes that is no finer than the sinograms need.

    A map that is resampled gets the scanner's planes, or those of `like`, which several beds need; and
    `more_planes` before and after them.
    """
    to_ras = scanner_to_ras(None) if to_ras is None else to_ras
    mu_map, scanner = in_per_mm(mu_map, is_whole=is_whole), layout.scanner
    grid = mu_map.scanner_grid(to_ras)
    reach = scanner.n_rings * scanner.ring_spacing_mm / 2
    low, high = like.axis_mm(0)[[0, -1]] if like else (-reach, reach)
    z_mm, half_plane = grid.axis_mm(0), grid.voxel_size_mm[0] / 2
    if (
        z_mm[0] - half_plane > high
        or z_mm[-1] + half_plane < low
        or max(map(abs, grid.offset_mm[1:])) > layout.fov_radius_mm
    ):
        raise InputError(
            "lies outside the scanner; say where the scanner's centre is in this image with --centre X,Y,Z"
        )
    if mu_map.grid is None:
        size = max(min(grid.voxel_size_mm[1:]), 0.9 * layout.central_bin_mm)
        width = 2 * min(grid.radius_mm + size, scanner.radius_mm)
        grid = (like or default_grid(layout)).padded(*more_planes).resized(voxel_size_mm=size, fov_mm=width)
    return Volume(mu_map.on_grid(grid, to_ras), grid.affine(to_ras), "1/mm", grid=grid)


def along_activity(mu_map: Volume, activity: ImageGrid, layout: SinogramLayout, to_ras: np.ndarray) -> Volume:
    """As `in_scanner`, with more planes where the grid of the `activity` passes the end rings.

    The body there scatters photons into the scanner, and attenuates those that it emits.
    """
    planes = default_grid(layout)
    half_length_mm, dz = activity.shape[0] * activity.voxel_size_mm[0] / 2, planes.voxel_size_mm[0]
    beyond_mm = half_length_mm - planes.shape[0] * dz / 2
    before, after = (max(round((beyond_mm + side * activity.offset_mm[0]) / dz), 0) for side in (-1, 1))
    return in_scanner(mu_map, layout, to_ras, more_planes=(before, after))


def summed_in_scanner(
    placed: list[Volume], layout: SinogramLayout, to_ras: np.ndarray, like: ImageGrid | None = None
) -> Volume:
    """The sum of maps that `in_scanner` gave, on a grid that holds them all."""
    grids = [each.scanner_grid(to_ras) for each in placed]
    grid = grids[0]
    if len(set(grids)) > 1:
        size = max(min(each.voxel_size_mm[2] for each in grids), 0.9 * layout.central_bin_mm)
        width = 2 * min(max(each.radius_mm for each in grids) + size, layout.scanner.radius_mm)
        grid = (like or default_grid(layout)).resized(voxel_size_mm=size, fov_mm=width)
    return Volume(
        np.sum([each.on_grid(grid, to_ras) for each in placed], axis=0), grid.affine(to_ras), "1/mm", grid=grid
    )


def attenuation_factors(mu_map: Volume, layout: SinogramLayout, to_ras: np.ndarray | None = None) -> np.ndarray:
    """(plane, view, bin): the probability that both photons survive. `to_ras` is the scan's, for a NIfTI map."""
    placed = in_scanner(mu_map, layout, to_ras)
    grid = placed.scanner_grid(np.eye(4))
    return np.exp(-Projector(layout.without_tof(), grid).forward(placed.values))


def survival_of(scan: Scan) -> np.ndarray | None:
    """(plane, view, bin): the attenuation that a scan's factors hold; None if they hold none that is known."""
    return scan.survival if scan.mu_map is None else attenuation_factors(scan.mu_map, scan.layout)


def efficiency_of(scan: Scan) -> np.ndarray | None:
    """(plane, view, bin): a scan's factors without the attenuation, so what belongs to the scanner alone."""
    survival = None if scan.factors is None else survival_of(scan)
    return scan.factors if survival is None else scan.factors / np.maximum(survival, 1e-6)
