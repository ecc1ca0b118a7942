"""Checking a scan's model against its counts, and completing it: dead crystals, scatter and the μ-map's breath."""

from dataclasses import replace
from typing import NamedTuple

from petrecon.checks.background import may_lack_scatter
from petrecon.checks.model import checked
from petrecon.data import Scan
from petrecon.reconstruction.motion.mu_phase import with_exhaled_mu_map
from petrecon.reconstruction.scatter.rounds import NO_SCATTER, with_scatter
from petrecon.reconstruction.settings import Settings


class Corrected(NamedTuple):
    scan: Scan
    is_cropped: bool  # whether there seems to be activity beside the grid


def corrected(scan: Scan, settings: Settings, memory: str | float | None) -> Corrected:
    """For a scan that has its poses. What is wrong is mended, or else refused."""
    gets_scatter = settings.scatter and scan.mu_map is not None and scan.factors is not None
    scan, overviews, is_cropped = checked(
        scan, settings.grid, settings.psf_fwhm_mm, insist=settings.insist, gets_scatter=gets_scatter
    )
    if gets_scatter and any(map(may_lack_scatter, overviews.values())):
        scan = with_scatter(scan, overviews, memory)
    elif gets_scatter and "scatter" not in scan.corrections:
        scan = replace(scan, notes=(*scan.notes, NO_SCATTER))
    return Corrected(with_exhaled_mu_map(scan), is_cropped)
