"""All the checks of a scan's model against its counts that need no reconstruction."""

from typing import NamedTuple

from petrecon.checks.background import check_deficit, check_excess
from petrecon.checks.detectors import without_dead_crystals
from petrecon.checks.mu_map import check_mu_map
from petrecon.checks.options import check_psf, is_cropped_by
from petrecon.checks.overview import Overview, overviews_by_bed
from petrecon.data import Scan
from petrecon.geometry import ImageGrid
from petrecon.geometry.blur import Fwhm, across_axis


class Checked(NamedTuple):
    scan: Scan
    overviews: dict[float, Overview]  # by bed position; none without counts
    is_cropped: bool  # whether there seems to be activity beside the grid


def checked(scan: Scan, grid: ImageGrid, psf_fwhm_mm: Fwhm, *, insist: bool, gets_scatter: bool) -> Checked:
    """What is wrong is mended, or else refused. If the user would `insist`, it is only warned of.

    Counts that the background does not explain are no fault in a scan that `gets_scatter` next.
    """
    check_psf(scan, across_axis(psf_fwhm_mm))
    if not scan.counts.totals.any():
        return Checked(scan, {}, False)
    overviews = overviews_by_bed(scan)
    mended = without_dead_crystals(scan, next(iter(overviews.values())), insist=insist)
    overviews = overviews if mended is scan else overviews_by_bed(mended)
    for overview in overviews.values():
        check_mu_map(overview, insist=insist)
        check_excess(overview, insist=insist)
    if not gets_scatter:
        check_deficit(next(iter(overviews.values())))
    return Checked(mended, overviews, any(is_cropped_by(grid, each) for each in overviews.values()))
