"""From a scan to its likelihood, for the small problems that a method solves on the way."""

from pathlib import Path

from petrecon.data import Scan
from petrecon.geometry import ImageGrid
from petrecon.geometry.blur import Fwhm
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.likelihood.sinogram_model import SinogramModel
from petrecon.reconstruction.parameters import PARAMETERS

SURVEYED_ENTRIES = 2e7  # that the search for motion holds at once


def pilot_subsets(n_views: int) -> int:
    return min(PARAMETERS.pilot_subsets, n_views)


def likelihood_of(
    scan: Scan,
    grid: ImageGrid,
    psf_fwhm_mm: Fwhm,
    rays: int | None = None,
    folder: Path | None = None,
    *,
    voxel_means: bool = False,
) -> tuple[PoissonData, SinogramModel]:
    """A scan's data term, in memory or in `folder`, with the pilot's subsets; and its system model."""
    model = SinogramModel(scan, grid, psf_fwhm_mm=psf_fwhm_mm, rays=rays, voxel_means=voxel_means)
    return PoissonData(model, scan.counts, n_subsets=pilot_subsets(model.n_views), folder=folder), model
