"""`reconstruct`: its options, and the choice of grid."""

import inspect
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from petrecon.data import DynamicImage, Fields, Motion, Scan, Volume
from petrecon.errors import InputError, unknown
from petrecon.files.names import PathLike
from petrecon.geometry import ImageGrid
from petrecon.geometry.blur import Fwhm
from petrecon.proximal import Functional, Term
from petrecon.reconstruction.choices import Choices
from petrecon.reconstruction.device.choosing import device_of
from petrecon.reconstruction.motion.poses import motion_option
from petrecon.reconstruction.parameters import DEFAULTS, Parameters
from petrecon.reconstruction.pipeline import reconstructed
from petrecon.reconstruction.settings import Callback, Resources, Settings


def reconstruct(
    scan: Scan,
    method: str = "ppxa",
    *,
    strength: float = 1.0,
    anatomy: Volume | str | None = None,
    prior: str | Sequence[Term | Functional | str] = "learned",
    solver: str = "circulant",
    max_activity: float | None = None,
    iterations: int | None = None,
    subsets: int | None = None,
    tolerance: float | None = None,
    filter_fwhm_mm: float | None = None,
    like: ImageGrid | DynamicImage | Volume | None = None,
    voxel_size_mm: float | None = None,
    fov_mm: float | None = None,
    psf_fwhm_mm: Fwhm | None = None,
    rays: int | None = None,
    seed: int = 0,
    callback: Callback | None = None,
    choices: Choices | None = None,
    motion: Motion | Fields | PathLike = "auto",
    select_frames: Sequence[int] | None = None,
    component_filters_mm: Sequence[float] | None = None,
    scatter: bool = True,
    insist: bool = False,
    parameters: Parameters = DEFAULTS,
    **resources: Any,
) -> DynamicImage:
    """Reconstruct all frames of a scan. The defaults need no tuning.

    Parameters
    ----------
    method : "ppxa", "mlem", "osem", "sieves", "kernel-em", "rdp", "pca-em", "fbp" or "fb-dr".
    strength : multiplies the prior's automatic weights: below 1 is sharper, above 1 smoother.
    anatomy : a registered MR or CT image, whose edges make the total variation directional. For a head
        without one, "learned" has a small network make a guide from the counts; the result then has it as its `guide`.
    prior : "learned", "published", or a list of `petrecon.proximal` terms and functionals, each with a prox or a
        gradient. They act on the activity, indexed [frame, z, y, x], and are added to the Poisson divergence.
        A list that starts with "learned" adds its terms, such as a `Denoiser`, to the default prior.
    solver : "circulant", or "row-groups" for the published form of PPXA, which takes all but the learned prior.
    max_activity : the upper end of the box constraint.
    iterations, tolerance : the most iterations, and the residual at which PPXA stops sooner.
    subsets : of views, for OSEM.
    filter_fwhm_mm : a Gaussian after any of the methods without a prior.
    like, voxel_size_mm, fov_mm : the grid, in place of the scan's default.
    psf_fwhm_mm, rays : the resolution model, in place of the scan's, and the lines per bin.
    seed : of the thinning that chooses the weights.
    callback : called after each iteration with its number and the activity, before any filter.
    choices : what an earlier run learned, to use in place of learning it again: `Choices.of(image)`.
    motion : "auto" finds a head's poses, or a body's breathing and slow change, and corrects them where the counts
        prefer that; "none" leaves them; a `Motion` or `Fields`, or their files, give them. The image is in the
        μ-map's pose, at the end of expiration.
    select_frames : the only frames to reconstruct, counted from 0. All frames still help to find the poses.
    component_filters_mm : for "pca-em", the FWHM for each component that is kept, in place of its own choice.
    scatter : whether to estimate scatter and prompt gammas, where there is a μ-map and the background lacks them.
    insist : keep the norm, the μ-map and the background as they were given, although the counts contradict them.
    parameters : the default method's constants, for research on the method. Their names may change between releases.
    resources : any of `threads`; `memory`, such as "8GB"; `scratch`, a folder for streamed sinograms;
        `checkpoint`, a file that is deleted at the end, with `checkpoint_every_s` and `resume`; and `scheduler`,
        a Dask address, or `workers`; or a `device` of PyTorch: "cuda", "mps" or "torch-cpu".

    Returns
    -------
    DynamicImage
        Its `metadata["petrecon"]` records the settings, what was chosen, the residuals and why the solver stopped.

    Examples
    --------
    >>> import petrecon
    >>> scan = petrecon.simulate("cylinder", "prt-1-2d", voxel_size_mm=6)
    >>> image = petrecon.reconstruct(scan, "osem")
    >>> round(float(image.values[0, 0][image.grid.disc(60)].mean()), -3), image.unit
    (10000.0, 'Bq/mL')
    """
    own: Any = prior
    is_added = not isinstance(prior, str) and len(prior) > 0 and isinstance(prior[0], str)
    settings = Settings(
        method=method,
        grid=choose_grid(scan, like, voxel_size_mm, fov_mm),
        psf_fwhm_mm=scan.psf_fwhm_mm if psf_fwhm_mm is None else psf_fwhm_mm,
        rays=rays,
        prior=own[0] if is_added else own,
        added_terms=own[1:] if is_added else (),
        solver=solver,
        strength=strength,
        anatomy=anatomy,
        max_activity=max_activity,
        iterations=iterations,
        subsets=subsets,
        tolerance=tolerance,
        filter_fwhm_mm=filter_fwhm_mm,
        component_filters_mm=None if component_filters_mm is None else tuple(map(float, component_filters_mm)),
        seed=seed,
        scatter=scatter,
        insist=insist,
        parameters=parameters,
        callback=callback,
        choices=choices or Choices(),
        motion=motion_option(motion, scan),
    )
    return reconstructed(scan, settings, resolve_resources(resources), chosen_frames(scan, select_frames))


def chosen_frames(scan: Scan, selected: Sequence[int] | None) -> list[int] | None:
    n = len(scan.image_frames or [None])
    if selected is not None and not (len(selected) and 0 <= min(selected) <= max(selected) < n):
        raise InputError(f"the frames selected are not all among the scan's {n}; correct --select-frames")
    return None if selected is None else sorted(set(map(int, selected)))


def resolve_resources(given: dict[str, Any]) -> Resources:
    """Every misspelt option arrives here, so the nearest name is sought among them all."""
    known = [each.name for each in fields(Resources)]
    for name in set(given) - set(known):
        raise unknown("option", name, [*list(inspect.signature(reconstruct).parameters)[1:-1], *known])
    device_of(given.get("device", "cpu"))  # refuses one that is not there
    return Resources(**given)


def choose_grid(
    scan: Scan, like: ImageGrid | DynamicImage | Volume | None, voxel_size_mm: float | None, fov_mm: float | None
) -> ImageGrid:
    if not isinstance(scan, Scan):
        raise InputError(f"reconstruct takes a Scan, not a {type(scan).__name__}; read one with load or import_scan")
    if like is None:
        return scan.grid.resized(voxel_size_mm=voxel_size_mm, fov_mm=fov_mm)
    if voxel_size_mm is not None or fov_mm is not None:
        raise InputError("--like gives the whole grid; drop --voxel-size and --fov")
    like = like.volume(0) if isinstance(like, DynamicImage) else like
    return like if isinstance(like, ImageGrid) else like.scanner_grid(scan.to_ras)
