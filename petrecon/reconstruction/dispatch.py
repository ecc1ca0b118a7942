"""Running a method: its data go in memory, on disk or on a cluster, and its result gets a record."""

from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from petrecon._jit import using_threads
from petrecon._progress import task
from petrecon.checks.before import check_scan
from petrecon.data import Counts, DynamicImage, Scan
from petrecon.data.dispersion import in_counts
from petrecon.errors import InputError, about, collected_warnings, warn
from petrecon.reconstruction import record
from petrecon.reconstruction.likelihood.model import SystemModel
from petrecon.reconstruction.likelihood.padding import padded_grid
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.methods import METHODS
from petrecon.reconstruction.methods.method import Outcome, Problem
from petrecon.reconstruction.misfit import misfit, warn_of_misfit
from petrecon.reconstruction.motion.correcting import with_motion
from petrecon.reconstruction.priors.terms import fingerprint_of_terms
from petrecon.reconstruction.runtime import cluster, memory
from petrecon.reconstruction.runtime.checkpoint import Checkpoint, fingerprint, remove_checkpoint
from petrecon.reconstruction.settings import Resources, Settings
from petrecon.reconstruction.surroundings import is_shorter_than_scanner, with_surroundings
from petrecon.reconstruction.validation import check_settings, follows_motion

_MAX_WORKER_LOSSES = 10


def _n_subsets(scan: Scan, settings: Settings) -> int:
    return settings.subsets or min(METHODS[settings.method].subsets, scan.layout.n_views)


def memory_needs(scan: Scan, settings: Settings) -> memory.Needs:
    method = METHODS[settings.method]
    return memory.estimate(scan, settings.grid, method.images_held, _n_subsets(scan, settings), method.composites)


def run_method(scan: Scan, settings: Settings, resources: Resources, frames: list[int] | None = None) -> DynamicImage:
    """Reconstruct these `frames`, or all. The poses are found from all of them, since the first are in the μ-map's."""
    check_settings(scan, settings)
    remote = resources.scheduler is not None or resources.workers is not None
    remote &= METHODS[settings.method].is_iterative
    memory.must_stream(memory_needs(scan.select_frames(frames) if frames else scan, settings), resources.memory)
    with ExitStack() as stack:
        messages = stack.enter_context(collected_warnings())
        stack.enter_context(using_threads(resources.threads))
        scan = in_counts(scan, by_bin="strength" in METHODS[settings.method].options)
        scan = _with_poses(scan, settings, memory.allowed_bytes(resources.memory))
        scan = scan.select_frames(frames) if frames else scan
        if scan.counts.totals.any():
            longer, planes = _on_padded_grid(scan, settings)
            needs = memory_needs(scan, longer)
            streams = memory.must_stream(needs, resources.memory, remote=remote)
            folder = (
                memory.scratch_folder(stack, resources.scratch, needs.disk * streams) if streams or remote else None
            )
            is_cropped = check_scan(scan, settings.grid, settings.psf_fwhm_mm) or is_shorter_than_scanner(
                scan, longer.grid
            )
            if is_cropped and METHODS[settings.method].is_iterative:
                scan = with_surroundings(scan, longer.grid, folder / "surroundings" if folder and streams else None)
            client = stack.enter_context(cluster.connected(resources.scheduler, resources.workers)) if remote else None
            outcome = _with_checkpoints(scan, longer, resources, folder, client)
            outcome = replace(outcome, images=np.ascontiguousarray(outcome.images[:, planes]))
        else:
            warn("the scan has no counts, so the image is zero")
            outcome = Outcome(np.zeros((len(scan.image_frames or [None]), *settings.grid.shape), np.float32), {})
    return scan.image(outcome.images, settings.grid, record.metadata(scan, settings, outcome, messages, frames))


def _with_poses(scan: Scan, settings: Settings, memory_bytes: float) -> Scan:
    if not scan.counts.totals.any():
        return scan
    held = settings.choices.motion if settings.motion == "auto" else None
    motion = (held or settings.motion) if follows_motion(settings) else "none"
    if not follows_motion(settings) and settings.motion == "auto" and scan.n_frames > 1:
        scan = replace(scan, notes=(*scan.notes, "this method does not look for motion, or correct it"))
    return with_motion(scan, motion, settings.grid, settings.psf_fwhm_mm, memory_bytes, as_given=held is not None)


def _on_padded_grid(scan: Scan, settings: Settings) -> tuple[Settings, slice]:
    """A user's own terms are made for the grid as it is. Its end planes then stand for what lies beyond them."""
    grid, planes = padded_grid(scan, settings.grid)
    if grid == settings.grid or not isinstance(settings.prior, str):
        return settings, slice(None)
    callback = settings.callback
    cropping = (lambda iteration, images: callback(iteration, images[:, planes])) if callback else None
    return replace(settings, grid=grid, callback=cropping), planes


def _identity(scan: Scan, settings: Settings, n_shares: int) -> str:
    """What a checkpoint must have been written for."""
    text, basis = f"{record.settings_record(settings)}{n_shares}", settings.choices.time_basis
    if not isinstance(settings.prior, str):
        text += fingerprint_of_terms(settings.prior, (len(scan.image_frames or [None]), *settings.grid.shape))
    arrays = (
        settings.anatomy.values if settings.anatomy else None,
        settings.subspace,
        basis.vectors if basis else None,
    )
    return fingerprint(scan, f"{text}{settings.choices.strength_factor or ''}", arrays)


def _load(
    stack: ExitStack,
    counts: Counts,
    n_subsets: int,
    folder: Path | None,
    client: Any,
    n_shares: int,
    model: SystemModel,
) -> PoissonData:
    with task("Reading the sinograms"):
        if client:
            data: PoissonData = stack.enter_context(
                closing(cluster.ClusterData(client, n_shares, model, counts, n_subsets=n_subsets))
            )
        else:
            data = PoissonData(model, counts, n_subsets=n_subsets, folder=folder)
    data.warn_of_unexplained_counts()
    return data


def _with_checkpoints(
    scan: Scan, settings: Settings, resources: Resources, folder: Path | None, client: Any
) -> Outcome:
    """When a worker dies, go on from the last checkpoint with those that are left."""
    method, n_subsets = METHODS[settings.method], _n_subsets(scan, settings)
    n_shares = max(min(len(cluster.wait_for_workers(client)), scan.layout.n_views // n_subsets), 1) if client else 1
    path = Path(resources.checkpoint) if resources.checkpoint else folder / "checkpoint" if client and folder else None
    identity = cache(lambda: _identity(scan, settings, n_shares))
    for losses in range(_MAX_WORKER_LOSSES):
        checkpoint = Checkpoint(path if method.is_iterative else None, identity, resources.checkpoint_every_s)
        if checkpoint.path and checkpoint.path.exists() and not (resources.resume or losses):
            with about(checkpoint.path):
                raise InputError("is the checkpoint of an unfinished run; go on with --resume, or delete it")
        checkpoint.open()
        poses = scan.acquisitions.poses.tolist() if scan.acquisitions else []
        if not np.allclose(checkpoint.facts.setdefault("poses", poses), poses, atol=0.01):
            with about(str(checkpoint.path)):
                raise InputError("belongs to other poses; repeat the first command exactly, or delete it")
        with ExitStack() as stack:
            load = partial(_load, stack, scan.counts, n_subsets, folder, client, n_shares)
            problem = Problem(scan, settings, load, checkpoint, method.voxel_means(settings))
            try:
                outcome = method.reconstruct(problem)
            except cluster.WorkerLost:
                warn("a worker was lost; the run went on from its last checkpoint")
                continue
        if checkpoint.path and resources.finished_checkpoints is not None:
            resources.finished_checkpoints.append(checkpoint.path)
        elif checkpoint.path and not resources.keep_checkpoint:
            remove_checkpoint(checkpoint.path)
        if method.is_iterative:
            share = misfit(scan, problem.model, outcome.images)
            profiles = record.profiles(problem.model, scan.counts, outcome.images)
            outcome.record.update(rays=problem.model.projector.rays, profiles=profiles, misfit=round(share, 4))
            warn_of_misfit(scan, share, is_cut_short=settings.iterations is not None)
        return outcome
    raise InputError(f"workers died {_MAX_WORKER_LOSSES} times; look at their logs, and give them more memory")
