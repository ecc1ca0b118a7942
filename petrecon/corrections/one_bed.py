"""One bed position of a scan of several, as a scan of its own."""

from dataclasses import replace

import numpy as np

from petrecon.corrections.attenuation import attenuation_factors, efficiency_of
from petrecon.data import Scan
from petrecon.data.acquisitions import Acquisitions
from petrecon.geometry import ImageGrid


def seen_from(grid: ImageGrid, bed_mm: float) -> ImageGrid:
    """The same voxels, in the coordinates of the scanner at a bed position."""
    return replace(grid, offset_mm=(grid.offset_mm[0] - bed_mm, *grid.offset_mm[1:]))


def near_bed(values: np.ndarray, grid: ImageGrid, bed_mm: float, reach_mm: float) -> tuple[np.ndarray, ImageGrid]:
    """The planes of (..., z, y, x) within reach of a bed position, and their grid as the scanner there sees it."""
    distances_mm = np.abs(grid.axis_mm(0) - bed_mm)
    first, last = np.flatnonzero(distances_mm <= max(reach_mm, distances_mm.min()))[[0, -1]].tolist()
    return values[..., first : last + 1, :, :], seen_from(grid.padded(-first, last + 1 - grid.shape[0]), bed_mm)


def bed_positions_mm(scan: Scan) -> list[float]:
    """By falling counts."""
    assert scan.acquisitions
    beds, index = np.unique(scan.acquisitions.bed_mm, return_inverse=True)
    return beds[np.argsort(-np.bincount(index, scan.counts.totals), kind="stable")].tolist()


def at_bed(scan: Scan, bed_mm: float) -> Scan:
    """Its sinograms as frames, without poses, in the scanner's coordinates at that bed."""
    assert scan.acquisitions
    chosen = np.flatnonzero(scan.acquisitions.bed_mm == bed_mm).tolist()
    own = replace(scan, acquisitions=Acquisitions.still(scan.n_frames), truth=None).select_frames(chosen)
    own = replace(own, acquisitions=None, grid=seen_from(scan.grid, bed_mm))
    if scan.mu_map is None:
        return own
    grid = seen_from(scan.mu_map.scanner_grid(scan.to_ras), bed_mm)
    mu_map = replace(scan.mu_map, grid=grid, affine=grid.affine(scan.to_ras))
    return replace(own, mu_map=mu_map, factors=efficiency_of(scan) * attenuation_factors(mu_map, scan.layout))
