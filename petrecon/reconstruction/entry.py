"""`reconstruct`: checking the options, and giving a method its data, in memory, on disk or on a cluster."""

import shutil
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from petrecon._jit import using_threads
from petrecon._progress import task
from petrecon._text import PathLike
from petrecon.data import DynamicImage, Scan, Volume
from petrecon.errors import InputError, about, collected_warnings, require_non_negative, require_positive, unknown, warn
from petrecon.geometry import ImageGrid
from petrecon.reconstruction import cluster, memory, record
from petrecon.reconstruction.baselines import em_family
from petrecon.reconstruction.checkpoint import Checkpoint, fingerprint
from petrecon.reconstruction.data_term import PoissonData
from petrecon.reconstruction.em import PILOT_SUBSETS
from petrecon.reconstruction.fbp import fbp
from petrecon.reconstruction.nested import nested
from petrecon.reconstruction.ppxa import ppxa
from petrecon.reconstruction.settings import Callback, Outcome, PriorTerms, Settings

_ITERATIVE: dict[str, Callable[[PoissonData, Settings], Outcome]] = {"ppxa": ppxa, "fb-dr": nested}
_ITERATIVE |= dict.fromkeys(("mlem", "osem", "sieves", "kernel-em"), em_family)
METHODS = (*_ITERATIVE, "fbp")
_USED_BY = {
    "prior": ("ppxa",),
    "solver": ("ppxa",),
    "anatomy": ("ppxa",),
    "strength": ("ppxa", "fb-dr"),
    "max_activity": ("ppxa", "fb-dr"),
    "tolerance": ("ppxa", "fb-dr"),
    "subsets": ("osem",),
    "iterations": tuple(_ITERATIVE),
    "filter_fwhm_mm": ("mlem", "osem", "sieves", "kernel-em", "fbp"),
}
_OSEM_SUBSETS = 8
_MAX_WORKER_LOSSES = 10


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
        `checkpoint`, a file, with `checkpoint_every_s` and `resume`; and `scheduler`, a Dask address, or `workers`.

    Returns
    -------
    The image. `metadata["petrecon"]` records the settings, what was chosen, the residuals and why it stopped.
    """
    grid = choose_grid(scan, like, voxel_size_mm, fov_mm)
    settings = Settings(
        method=method,
        grid=grid,
        psf_fwhm_mm=scan.psf_fwhm_mm if psf_fwhm_mm is None else psf_fwhm_mm,
        rays=rays,
        prior=prior,
        solver=solver,
        strength=strength,
        anatomy=anatomy,
        max_activity=max_activity,
        iterations=iterations,
        subsets=subsets,
        tolerance=tolerance,
        filter_fwhm_mm=filter_fwhm_mm,
        seed=seed,
        callback=callback,
    )
    return carry_out(scan, settings, Resources(**resources))


def choose_grid(
    scan: Scan, like: ImageGrid | DynamicImage | Volume | None, voxel_size_mm: float | None, fov_mm: float | None
) -> ImageGrid:
    if like is None:
        return scan.grid.resized(voxel_size_mm=voxel_size_mm, fov_mm=fov_mm)
    if voxel_size_mm is not None or fov_mm is not None:
        raise InputError("--like gives the whole grid; drop --voxel-size and --fov")
    like = like.volume(0) if isinstance(like, DynamicImage) else like
    return like if isinstance(like, ImageGrid) else like.scanner_grid(scan.to_ras)


@dataclass(frozen=True, kw_only=True)
class Resources:
    """Where and how the work is done. None of it changes the image."""

    threads: int | None = None
    memory: str | float | None = None
    scratch: PathLike | None = None
    checkpoint: PathLike | None = None
    checkpoint_every_s: float = 60.0
    resume: bool = False
    scheduler: str | None = None
    workers: int | None = None


def _check(scan: Scan, settings: Settings) -> None:
    s = settings
    if not isinstance(scan, Scan):
        raise InputError(f"reconstruct takes a Scan, not a {type(scan).__name__}; read one with load or import_scan")
    for kind, name, known in (("method", s.method, METHODS), ("solver", s.solver, ("circulant", "row-groups"))):
        if name not in known:
            raise unknown(kind, name, known)
    if isinstance(s.prior, str) and s.prior not in ("learned", "published"):
        raise unknown("prior", s.prior, ("learned", "published"))
    require_positive(strength=s.strength, max_activity=s.max_activity, iterations=s.iterations, subsets=s.subsets)
    require_non_negative(tolerance=s.tolerance, filter_fwhm_mm=s.filter_fwhm_mm, seed=s.seed)
    if not 1e-3 <= s.strength <= 1e3 or (s.filter_fwhm_mm or 0) > 200:
        raise InputError("the strength must be from 0.001 to 1000, and the filter at most 200 mm; change them")
    for option, methods in _USED_BY.items():
        if s.method not in methods and getattr(s, option) != getattr(Settings, option):
            raise InputError(
                f"{option} has no meaning for {s.method}, only for {', '.join(methods)}; drop it or change the method"
            )
    if s.prior == "learned" and s.solver == "row-groups":
        raise InputError("the row-group solver does not take the learned prior; add --prior published")
    if s.prior != "learned" and (s.anatomy or (s.strength != 1 and s.prior != "published")):
        raise InputError("anatomy guides only the learned prior, and strength does not scale your own terms; drop it")
    if s.anatomy is not None:
        if not np.isfinite(s.anatomy.values).all():
            raise InputError("the anatomical image holds NaN or infinite values; replace them with 0")
        s.anatomy.on_grid(s.grid, scan.to_ras)


def carry_out(scan: Scan, settings: Settings, resources: Resources) -> DynamicImage:
    _check(scan, settings)
    remote = resources.scheduler is not None or resources.workers is not None
    needs = memory.estimate(scan, settings.grid, settings.method)
    streams = memory.must_stream(needs, resources.memory, remote=remote)
    with ExitStack() as stack:
        messages = stack.enter_context(collected_warnings())
        stack.enter_context(using_threads(resources.threads))
        extra: dict[str, Any] = {}
        if not scan.counts.totals.any():
            warn("the scan has no counts, so the image is zero")
            outcome = Outcome(np.zeros((scan.n_frames, *settings.grid.shape), np.float32), {})
        elif settings.method == "fbp":
            outcome = fbp(scan, settings)
        else:
            folder = _scratch(stack, resources.scratch, needs.disk * streams) if streams or remote else None
            client = stack.enter_context(cluster.connected(resources.scheduler, resources.workers)) if remote else None
            outcome, extra = _iterate(scan, settings, resources, folder, client)
        record.warn_of_motion(outcome.motion_mm)
    return scan.image(outcome.images, settings.grid, record.metadata(scan, settings, outcome, messages, extra))


def _scratch(stack: ExitStack, parent: PathLike | None, n_bytes: float) -> Path:
    with about(parent or tempfile.gettempdir()):
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix=".petrecon-", dir=parent)))
        if (free := shutil.disk_usage(folder).free) < n_bytes:
            raise InputError(
                f"has {free / 1e9:.1f} GB free, and streaming needs about {n_bytes / 1e9:.1f} GB; "
                "choose another with --scratch"
            )
    return folder


def _iterate(
    scan: Scan, settings: Settings, resources: Resources, folder: Path | None, client: Any
) -> tuple[Outcome, dict[str, Any]]:
    """When a worker dies, go on from the last checkpoint with those that are left."""
    n_views = scan.layout.n_views
    n_subsets = {"osem": settings.subsets or min(_OSEM_SUBSETS, n_views), "mlem": 1, "sieves": 1}.get(
        settings.method, min(PILOT_SUBSETS, n_views)
    )
    n_shares = max(min(len(cluster.wait_for_workers(client)), n_views // n_subsets), 1) if client else 1
    options: dict[str, Any] = {"psf_fwhm_mm": settings.psf_fwhm_mm, "rays": settings.rays, "n_subsets": n_subsets}
    path = Path(resources.checkpoint) if resources.checkpoint else folder / "checkpoint" if client and folder else None
    if resources.checkpoint and (not isinstance(settings.prior, str)):
        raise InputError("a checkpoint cannot tell whether your own prior terms changed; run without one")
    extras = (settings.anatomy.values if settings.anatomy else None, settings.subspace)
    identity = cache(lambda: fingerprint(scan, f"{record.settings_record(settings)}{n_shares}", extras))
    for losses in range(_MAX_WORKER_LOSSES):
        checkpoint = Checkpoint(path, identity, resources.checkpoint_every_s)
        if path and path.exists() and not (resources.resume or losses):
            with about(path):
                raise InputError("is the checkpoint of an unfinished run; go on with --resume, or delete it")
        checkpoint.open()
        with ExitStack() as stack:
            try:
                with task("Reading the sinograms"):
                    if client:
                        data: PoissonData = cluster.ClusterData(client, n_shares, scan, settings.grid, **options)
                        stack.callback(data.close)  # type: ignore[attr-defined]
                    else:
                        data = PoissonData(scan, settings.grid, folder=folder, **options)
                data.warn_of_unexplained_counts()
                outcome = _ITERATIVE[settings.method](data, replace(settings, checkpoint=checkpoint))
            except cluster.WorkerLost:
                warn("a worker was lost; the run went on from its last checkpoint")
                continue
        if path:
            for leftover in (path, path.with_name(path.name + ".part")):
                leftover.unlink(missing_ok=True)
        return outcome, {"rays": data.projector.rays, "profiles": record.profiles(data, outcome.images)}
    raise InputError(f"workers died {_MAX_WORKER_LOSSES} times; look at their logs, and give them more memory")
