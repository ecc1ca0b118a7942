"""The checks that need no reconstruction. Each gives a warning with the fault's size and its cure."""

import numpy as np

from petrecon.checks.detectors import weak_crystals
from petrecon.checks.overview import Overview, box_sums, smoothed
from petrecon.data import Scan
from petrecon.errors import warn
from petrecon.geometry import ImageGrid
from petrecon.geometry.blur import Fwhm, across_axis
from petrecon.geometry.models import known_model

_MATTER_PER_MM = 0.001  # a tenth of water's μ; lungs have three times that
_MOST_IN_AIR = 0.02  # of the patient's counts
_MOST_OUTSIDE = 0.002
_BACKGROUND_ERROR = 0.03  # of the trues on lines through the patient
_WIDEST_PSF = 1.3  # times the scanner's resolution


def check_scan(scan: Scan, grid: ImageGrid, psf_fwhm_mm: Fwhm) -> bool:
    """Warn of whatever is wrong. Returns whether there seems to be activity beside the grid."""
    _check_psf(scan, across_axis(psf_fwhm_mm))
    if not scan.counts.totals.any():
        return False
    overview = Overview(scan)
    matter = _lines_through_matter(overview)
    _check_mu_map(overview, matter)
    _check_background(overview, matter)
    if message := weak_crystals(scan, overview.whole, overview.noise):
        warn(message)
    return overview.share_on(lines_beside(scan, grid)[None]) > _MOST_OUTSIDE


def lines_beside(scan: Scan, grid: ImageGrid) -> np.ndarray:
    """(view, bin): the lines that miss the image, which is the part of the grid within its circle."""
    radial_mm, angles = scan.layout.radial_mm(), scan.layout.view_angles_rad[:, None]
    x, y = (np.outer(direction(angles), grid.axis_mm(axis)[[0, -1]]) for axis, direction in ((2, np.cos), (1, np.sin)))
    low, high = (
        np.clip(pick(x, 1) + pick(y, 1), -grid.radius_mm, grid.radius_mm)[:, None] for pick in (np.min, np.max)
    )
    return (radial_mm < low - grid.voxel_size_mm[2]) | (radial_mm > high + grid.voxel_size_mm[2])


def _check_psf(scan: Scan, psf_fwhm_mm: float) -> None:
    scanner = scan.layout.scanner
    is_known = scanner.resolution_fwhm_mm or known_model(scanner.name)
    if is_known and psf_fwhm_mm > _WIDEST_PSF * scanner.blur_fwhm_mm:
        warn(
            f"--psf {psf_fwhm_mm:g} is {psf_fwhm_mm / scanner.blur_fwhm_mm - 1:.0%} wider than the scanner's "
            f"resolution, {scanner.blur_fwhm_mm:.2g} mm, so small hot spots will ring and read too high; lower it, "
            "unless the positrons' range explains it"
        )


def _lines_through_matter(overview: Overview) -> np.ndarray | None:
    scan = overview.scan
    if scan.mu_map is None:
        if scan.survival is None:
            return None
        is_known = scan.survival > 0
        return box_sums(overview.in_slabs(is_known & (scan.survival < 0.98)), 2, 5) > 0
    grid = scan.mu_map.scanner_grid(scan.to_ras)
    steps = [max(int(2 * scan.layout.central_bin_mm / size), 1) for size in grid.voxel_size_mm]
    sampled = np.zeros(grid.shape, bool)
    sampled[:: steps[0], :: steps[1], :: steps[2]] = True
    points_mm = grid.points_mm(sampled & (scan.mu_map.values > _MATTER_PER_MM))
    if grid.shape[0] == 1:
        points_mm[:, 2] = 0
    reach_mm = -overview.first_mm + steps[0] * grid.voxel_size_mm[0]
    return overview.lines_through(points_mm[np.abs(points_mm[:, 2]) <= reach_mm], steps[2] * grid.voxel_size_mm[2])


def _check_mu_map(overview: Overview, matter: np.ndarray | None) -> None:
    scan = overview.scan
    if scan.mu_map is not None and scan.layout.scanner.n_rings > 1:
        # An end is cut off if the map stops there at full size, and the patient's counts go on.
        grid, areas = scan.mu_map.scanner_grid(scan.to_ras), (scan.mu_map.values > _MATTER_PER_MM).sum(axis=(1, 2))
        planes, spacing_mm = np.flatnonzero(areas > 0.05 * areas.max()), scan.layout.scanner.ring_spacing_mm
        by_slab = (overview.net * overview.through_body).sum(axis=(1, 2)) / overview.factors.sum(axis=(1, 2)).clip(
            1e-30
        )
        for end, sign in ((0, -1), (-1, 1)) if len(planes) else ():
            short_mm = -overview.first_mm - sign * grid.axis_mm(0)[planes[end]] - grid.voxel_size_mm[0] / 2
            is_flat = areas[planes[max(end, -len(planes))]] > 0.3 * areas.max()
            if short_mm > 1.1 * spacing_mm and is_flat and by_slab[end] > 0.25 * by_slab.max():
                warn(
                    f"the μ-map does not cover the scanner's whole length: {short_mm:.0f} mm at one end are "
                    "taken as air, so the activity there reads far too low; check --centre, or give a longer map"
                )
    if matter is not None and (share := overview.share_on(~matter)) > _MOST_IN_AIR:
        warn(
            f"{share:.0%} of the patient's counts lie on lines where the μ-map has only air, so the map is "
            "misplaced or cut off, and the activity reads too low; check --centre, --position and the map's origin"
        )


def _check_background(overview: Overview, matter: np.ndarray | None) -> None:
    """In the tails, beside the patient, the background should be all there is."""
    scan, body = overview.scan, overview.through_body
    tails = (box_sums(body, 2, 9) == 0) & (overview.factors > 0)
    if matter is not None:
        tails &= ~matter
    else:  # a faint body around a hot organ could pass for tails, so only the quietest lines count
        profile = smoothed(overview.prompts.sum(axis=0)).sum(axis=(0, 1)) / smoothed(overview.factors).sum(
            axis=(0, 1)
        ).clip(1e-30)
        tails &= profile <= np.percentile(profile, 20)
    found = []
    for t, prompts, background in zip(overview.frames, overview.prompts, overview.background):
        # Where the background exceeds even the patient's lines, they are the better witness.
        for lines in (tails, np.ones_like(tails)):
            measured, expected = prompts[lines].sum(dtype=float), background[lines].sum(dtype=float)
            # Randoms are as dense under the patient as beside; scatter is denser.
            error = (
                (expected - measured) * body.sum() / max(lines.sum(), 1) / max(prompts[body].sum(dtype=float), 1e-30)
            )
            is_significant = abs(expected - measured) > max(
                5 * np.sqrt(max(expected, measured)) * overview.noise, 0.08 * measured
            )
            if (
                is_significant
                and (lines is tails or error > 0)
                and (abs(error) > _BACKGROUND_ERROR or expected > 1.5 * prompts.sum())
            ):
                found.append((abs(error), t, measured, expected, lines is tails))
    if not found:
        return
    error, t, measured, expected, is_tails = max(found)
    frame = f"frame {(scan.acquisitions.frame[t] if scan.acquisitions else t) + 1}"
    if expected > measured:
        warn(
            f"the background is {expected / max(measured, 1e-3 * expected):.3g} times the counts "
            f"{'beside the patient ' * is_tails}in {frame}, so the activity reads too low, by "
            f"{min(error, 1):.0%} or more; make it for this scan's frames, in counts and not divided by the norm"
        )
    else:
        cure = (
            "check its scale and timing"
            if "scatter" in scan.corrections
            else "give --background, or --delayeds and --estimate-scatter"
        )
        warn(
            f"the background explains only {expected / measured:.0%} of the counts beside the patient in "
            f"{frame}, so the activity reads too high, by {min(error, 1):.0%} or more; {cure}"
        )
