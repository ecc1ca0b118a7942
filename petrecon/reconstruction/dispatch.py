"""Giving a method its data, in memory, on disk or on a cluster."""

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
from petrecon.data import DynamicImage, Scan
from petrecon.errors import InputError, about, collected_warnings, require_non_negative, require_positive, unknown, warn
from petrecon.reconstruction import record
from petrecon.reconstruction.likelihood.em import PILOT_SUBSETS
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.methods.em import em_family
from petrecon.reconstruction.methods.fb_dr import nested
from petrecon.reconstruction.methods.fbp import fbp
from petrecon.reconstruction.methods.ppxa import ppxa
from petrecon.reconstruction.runtime import cluster, memory
from petrecon.reconstruction.runtime.checkpoint import Checkpoint, fingerprint, remove_checkpoint
from petrecon.reconstruction.settings import Outcome, Settings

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


@dataclass(frozen=True, kw_only=True)
class Resources:
    """Where and how the work is done. None of it changes the image."""

    threads: int | None = None
    memory: str | float | None = None
    scratch: PathLike | None = None
    checkpoint: PathLike | None = None
    checkpoint_every_s: float = 60.0
    resume: bool = False
    keep_checkpoint: bool = False  # for the command, which deletes it once the result is written
    scheduler: str | None = None
    workers: int | None = None


def _check(scan: Scan, settings: Settings) -> None:
    s = settings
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
        if path and not resources.keep_checkpoint:
            remove_checkpoint(path)
        return outcome, {"rays": data.projector.rays, "profiles": record.profiles(data, outcome.images)}
    raise InputError(f"workers died {_MAX_WORKER_LOSSES} times; look at their logs, and give them more memory")
