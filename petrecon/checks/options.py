"""The grid and the resolution that were asked for, against the scan."""

import numpy as np

from petrecon.checks.overview import Overview
from petrecon.data import Scan
from petrecon.errors import warn
from petrecon.geometry import ImageGrid
from petrecon.geometry.models import known_model

_MOST_OUTSIDE = 0.002
_WIDEST_PSF = 1.3  # times the scanner's resolution


def is_cropped_by(grid: ImageGrid, overview: Overview) -> bool:
    """Whether there seems to be activity beside the grid."""
    return overview.share_on(lines_beside(overview.scan, grid)[None]) > _MOST_OUTSIDE


def lines_beside(scan: Scan, grid: ImageGrid) -> np.ndarray:
    """(view, bin): the lines that miss the image, which is the part of the grid within its circle."""
    radial_mm, angles = scan.layout.radial_mm(), scan.layout.view_angles_rad[:, None]
    x, y = (np.outer(direction(angles), grid.axis_mm(axis)[[0, -1]]) for axis, direction in ((2, np.cos), (1, np.sin)))
    low, high = (
        np.clip(pick(x, 1) + pick(y, 1), -grid.radius_mm, grid.radius_mm)[:, None] for pick in (np.min, np.max)
    )
    return (radial_mm < low - grid.voxel_size_mm[2]) | (radial_mm > high + grid.voxel_size_mm[2])


def check_psf(scan: Scan, psf_fwhm_mm: float) -> None:
    scanner = scan.layout.scanner
    is_known = scanner.resolution_fwhm_mm or known_model(scanner.name)
    own_mm = scan.nuclide.resolution_mm(scanner.blur_fwhm_mm) if scan.nuclide else scanner.blur_fwhm_mm
    if is_known and own_mm and psf_fwhm_mm > _WIDEST_PSF * own_mm:
        warn(
            f"--psf {psf_fwhm_mm:g} is {psf_fwhm_mm / own_mm - 1:.0%} wider than the scanner's resolution with this "
            f"nuclide, {own_mm:.2g} mm, so small hot spots will ring and read too high; lower it"
        )
