"""Whether the μ-map lies where the patient's counts are."""

import numpy as np

from petrecon.checks.overview import MATTER_PER_MM, Overview, refuse
from petrecon.errors import warn

_MOST_IN_AIR = 0.02  # of the patient's counts
_MOST_CUT_OFF = 0.3  # arms that a map leaves out hold less


def check_mu_map(overview: Overview, *, insist: bool) -> None:
    """It is called once the search for motion has moved a map whose outline settles its place."""
    _check_length(overview, insist=insist)
    matter, bulk = overview.through_matter, overview.through_bulk
    if matter is None or not bulk.any():
        return
    # No line counts for more than a typical one, or a hot spot in the air would be the patient.
    counts = np.clip(overview.net, 0, max(np.percentile(overview.net[bulk], 75), 1)) * bulk
    in_air = float(counts[~matter].sum() / max(counts.sum(), 1e-30))
    if in_air <= _MOST_IN_AIR:
        return
    cause = f"{in_air:.0%} of the patient's counts lie on lines where the μ-map has only air"
    moved, apart_mm = _centred_on(matter, bulk, overview)
    if in_air > _MOST_CUT_OFF or counts[~moved].sum() < 0.5 * in_air * counts.sum():
        cause += f": it lies about {apart_mm:.0f} mm from the activity" if apart_mm else ""
        refuse(cause, "check --centre, --position and the map's origin", insist=insist)
    else:
        warn(f"{cause}, as with arms that it cuts off, so the activity there reads too low; give a wider map")


def _centred_on(matter: np.ndarray, body: np.ndarray, overview: Overview) -> tuple[np.ndarray, float]:
    """The lines through `matter`, with the map shifted so that the two shadows have one centre; and by how many mm."""
    layout = overview.scan.layout
    if not matter.any():
        return matter, 0.0
    bins, angles = np.arange(layout.n_bins), layout.view_angles_rad
    of_body, of_matter = (each.sum(axis=0) @ bins / np.maximum(each.sum(axis=(0, 2)), 1) for each in (body, matter))
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    shift = np.linalg.lstsq(directions, of_body - of_matter)[0]
    sources = np.clip(np.rint(bins - (directions @ shift)[:, None]).astype(int), 0, len(bins) - 1)
    return np.take_along_axis(matter, sources[None], 2), float(np.linalg.norm(shift) * layout.central_bin_mm)


def _check_length(overview: Overview, *, insist: bool) -> None:
    """An end is cut off if the map stops there at full size, and the patient's counts go on."""
    scan = overview.scan
    if scan.mu_map is None or scan.layout.scanner.n_rings == 1:
        return
    grid, areas = scan.mu_map.scanner_grid(scan.to_ras), (scan.mu_map.values > MATTER_PER_MM).sum(axis=(1, 2))
    planes, spacing_mm = np.flatnonzero(areas > 0.05 * areas.max()), scan.layout.scanner.ring_spacing_mm
    z_mm, is_level = scan.layout.plane_z_mm, overview.is_level
    net = (overview.whole - overview.whole_background) * overview.on_planes(overview.through_body)
    rates = net.sum(axis=(1, 2)) / (1 if scan.factors is None else scan.factors.max(axis=(1, 2)).clip(1e-30))
    for end, sign in ((0, -1), (-1, 1)) if len(planes) else ():
        short_mm = -overview.first_mm - sign * grid.axis_mm(0)[planes[end]] - grid.voxel_size_mm[0] / 2
        is_flat = areas[planes[end]] > 0.3 * areas.max()
        beyond = is_level & (sign * (z_mm - grid.axis_mm(0)[planes[end]]) > max(short_mm / 2, spacing_mm))
        if (
            short_mm > 1.1 * spacing_mm
            and is_flat
            and beyond.any()
            and rates[beyond].mean() > 0.25 * rates[is_level].max()
        ):
            cause = (
                f"the μ-map does not cover the scanner's whole length: {short_mm:.0f} mm at one end are taken as air, "
                "so the activity there reads far too low"
            )
            refuse(cause, "check --centre, or give a longer map", insist=insist)
