"""`reconstruct`: its options, and the choice of grid."""

from dataclasses import fields
from typing import Any

from petrecon.data import DynamicImage, Scan, Volume
from petrecon.errors import InputError, unknown
from petrecon.geometry import ImageGrid
from petrecon.reconstruction.dispatch import Resources, carry_out
from petrecon.reconstruction.settings import Callback, PriorTerms, Settings


def reconstruct(
    scan: Scan,
    method: str = "ppxa",
    *,
    strength: float = 1.0,
    anatomy: Volume | None = None,
    prior: str | PriorTerms = "learned",
    solver: str = "circulant",
    max_activity: float | None = None,
    iterations: int | None = None,
    subsets: int | None = None,
    tolerance: float | None = None,
    filter_fwhm_mm: float | None = None,
    like: ImageGrid | DynamicImage | Volume | None = None,
    voxel_size_mm: float | None = None,
    fov_mm: float | None = None,
    psf_fwhm_mm: float | None = None,
    rays: int | None = None,
    seed: int = 0,
    callback: Callback | None = None,
    **resources: Any,
) -> DynamicImage:
    """Reconstruct all frames of a scan. The defaults need no tuning.

    Parameters
    ----------
    method : "ppxa", "mlem", "osem", "sieves", "kernel-em", "fbp" or "fb-dr".
    strength : multiplies the prior's automatic weights: below 1 is sharper, above 1 smoother.
    anatomy : a registered MR or CT image, whose edges the total variation spares.
    prior : "learned", "published", or a list of `petrecon.proximal` terms and functionals. They act on the activity,
        indexed [frame, z, y, x], and are added to the Poisson divergence.
    solver : "circulant", or "row-groups" for the published form of PPXA, which takes all but the learned prior.
    max_activity : the upper end of the box constraint.
    iterations, tolerance : the most iterations, and the residual at which PPXA stops sooner.
    subsets : of views, for OSEM.
    filter_fwhm_mm : a Gaussian after any of the methods without a prior.
    like, voxel_size_mm, fov_mm : the grid, in place of the scan's default.
    psf_fwhm_mm, rays : the resolution model, in place of the scan's, and the lines per bin.
    seed : of the thinning that chooses the weights.
    callback : called after each iteration with its number and the activity, before any filter.
    resources : any of `threads`; `memory`, such as "8GB"; `scratch`, a folder for streamed sinograms;
        `checkpoint`, a file that is deleted at the end, with `checkpoint_every_s` and `resume`; and `scheduler`,
        a Dask address, or `workers`.

    Returns
    -------
    The image. `metadata["petrecon"]` records the settings, what was chosen, the residuals and why it stopped.
    """
    options = {name: value for name, value in locals().items() if name not in ("scan", "resources")}
    return carry_out(scan, *sorted_options(scan, resources, **options))


def sorted_options(
    scan: Scan,
    resources: dict[str, Any],
    *,
    like: ImageGrid | DynamicImage | Volume | None,
    voxel_size_mm: float | None,
    fov_mm: float | None,
    psf_fwhm_mm: float | None,
    **settings: Any,
) -> tuple[Settings, Resources]:
    """A caller's options, with the grid and the resolution that they leave to the scan."""
    if not isinstance(scan, Scan):
        raise InputError(f"reconstruct takes a Scan, not a {type(scan).__name__}; read one with load or import_scan")
    known = [each.name for each in fields(Resources)]
    for name in set(resources) - set(known):
        raise unknown("option", name, [*settings, "like", "voxel_size_mm", "fov_mm", "psf_fwhm_mm", *known])
    grid = choose_grid(scan, like, voxel_size_mm, fov_mm)
    psf_fwhm_mm = scan.psf_fwhm_mm if psf_fwhm_mm is None else psf_fwhm_mm
    return Settings(grid=grid, psf_fwhm_mm=psf_fwhm_mm, **settings), Resources(**resources)


def choose_grid(
    scan: Scan, like: ImageGrid | DynamicImage | Volume | None, voxel_size_mm: float | None, fov_mm: float | None
) -> ImageGrid:
    if like is None:
        return scan.grid.resized(voxel_size_mm=voxel_size_mm, fov_mm=fov_mm)
    if voxel_size_mm is not None or fov_mm is not None:
        raise InputError("--like gives the whole grid; drop --voxel-size and --fov")
    like = like.volume(0) if isinstance(like, DynamicImage) else like
    return like if isinstance(like, ImageGrid) else like.scanner_grid(scan.to_ras)
