"""Checking a scan's model against its counts, and completing it: dead crystals, scatter and prompt gammas."""

from dataclasses import replace
from typing import NamedTuple

from petrecon.checks.background import check_deficit, check_excess, may_lack_scatter
from petrecon.checks.detectors import without_dead_crystals
from petrecon.checks.mu_map import check_mu_map
from petrecon.checks.options import check_psf, is_cropped_by
from petrecon.checks.overview import overviews_by_bed
from petrecon.data import Scan
from petrecon.geometry.blur import across_axis
from petrecon.reconstruction.scatter.rounds import NO_SCATTER, with_scatter
from petrecon.reconstruction.settings import Settings


class Corrected(NamedTuple):
    scan: Scan
    is_cropped: bool  # whether there seems to be activity beside the grid


def corrected(scan: Scan, settings: Settings, memory: str | float | None) -> Corrected:
    """For a scan that has its poses. What is wrong is mended, or else refused."""
    check_psf(scan, across_axis(settings.psf_fwhm_mm))
    if not scan.counts.totals.any():
        return Corrected(scan, False)
    by_bed = overviews_by_bed(scan)
    mended = without_dead_crystals(scan, next(iter(by_bed.values())), insist=settings.insist)
    if mended is not scan:
        scan, by_bed = mended, overviews_by_bed(mended)
    for overview in by_bed.values():
        check_mu_map(overview, insist=settings.insist)
        check_excess(overview, insist=settings.insist)
    is_cropped = any(is_cropped_by(settings.grid, each) for each in by_bed.values())
    if not (settings.scatter and scan.mu_map and scan.factors is not None):
        check_deficit(next(iter(by_bed.values())))
    elif any(map(may_lack_scatter, by_bed.values())):
        scan = with_scatter(scan, by_bed, memory)
    elif "scatter" not in scan.corrections:
        scan = replace(scan, notes=(*scan.notes, NO_SCATTER))
    return Corrected(scan, is_cropped)
