"""Running a method on a prepared scan: the plan for its memory, its checkpoints, and the check of its result."""

from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from petrecon.data import Scan
from petrecon.errors import InputError, naming, warn
from petrecon.reconstruction import record
from petrecon.reconstruction.goodness_of_fit import misfit, warn_of_misfit
from petrecon.reconstruction.likelihood.system_model import SystemModel
from petrecon.reconstruction.methods import METHODS
from petrecon.reconstruction.methods.method import Outcome, Problem
from petrecon.reconstruction.priors.terms import fingerprint_of_terms
from petrecon.reconstruction.runtime.checkpoint import Checkpoint, Stages, fingerprint
from petrecon.reconstruction.runtime.cluster import WorkerLost
from petrecon.reconstruction.runtime.memory import FEWEST_COMPONENTS, USUAL_COMPONENTS, Plan
from petrecon.reconstruction.runtime.memory_estimate import Job
from petrecon.reconstruction.runtime.storage import Storage
from petrecon.reconstruction.settings import Resources, Settings

_MAX_WORKER_LOSSES = 10


def planned(scan: Scan, given: Scan, settings: Settings, resources: Resources) -> Plan:
    """For a `scan` that was made from the one that was `given`. One that cannot fit in memory is refused."""
    method, n_frames = METHODS[settings.method], len(scan.image_frames or [None])
    job = Job(scan, given, settings.grid, settings.subsets or min(method.subsets, scan.layout.n_views))
    usual, least = (method.work(settings, n_frames, n) for n in (USUAL_COMPONENTS, FEWEST_COMPONENTS))
    is_remote = method.is_iterative and (resources.scheduler is not None or resources.workers is not None)
    return Plan(job, usual, least, resources.memory, is_remote=is_remote)


def run_method(
    scan: Scan, settings: Settings, storage: Storage, resources: Resources
) -> tuple[Outcome, SystemModel | None]:
    """The outcome, with an iterative method's system model.

    When a worker dies, the run goes on from its last checkpoint with those that are left.
    """
    method = METHODS[settings.method]
    for losses in range(_MAX_WORKER_LOSSES):
        checkpoint = _checkpoint(scan, settings, storage, replace(resources, resume=resources.resume or losses > 0))
        problem = Problem(scan, settings, storage, checkpoint, method.voxel_means(settings))
        try:
            outcome = method.reconstruct(problem)
        except WorkerLost:
            warn("a worker was lost; the run went on from its last checkpoint")
            continue
        if checkpoint.path and resources.finished_checkpoints is not None:
            resources.finished_checkpoints.append(checkpoint.path)
        elif checkpoint.path:
            checkpoint.path.unlink(missing_ok=True)
        outcome.record["memory_estimate_gb"] = round(storage.plan.peak_bytes / 1e9, 3)
        if method.is_iterative:
            share = misfit(scan, problem.model, outcome.images)
            profiles = record.profiles(problem.model, scan.counts, outcome.images)
            outcome.record.update(rays=problem.model.projector.rays, profiles=profiles, misfit=round(share, 4))
            warn_of_misfit(scan, share, is_cut_short=settings.iterations is not None)
        return outcome, problem.model if method.is_iterative else None
    raise InputError(f"workers died {_MAX_WORKER_LOSSES} times; look at their logs, and give them more memory")


def _checkpoint(scan: Scan, settings: Settings, storage: Storage, resources: Resources) -> Checkpoint:
    """The user's, with what it holds of this run. A run on a cluster has one in any case."""
    path = Path(resources.checkpoint) if resources.checkpoint else None
    path = path or (storage.folder / "checkpoint" if storage.folder and storage.plan.is_remote else None)
    path = path if METHODS[settings.method].is_iterative else None
    if path and path.exists() and not resources.resume:
        raise naming(path, "is the checkpoint of an unfinished run; go on with --resume, or delete it")
    identity = cache(partial(_identity, scan, storage.plan.job.given, settings, storage.n_shares))
    checkpoint = Checkpoint(path, identity, resources.checkpoint_every_s)
    checkpoint.open(may_replace=resources.replaces_checkpoint)
    poses = scan.acquisitions.places.tolist() if scan.acquisitions else []
    if checkpoint.resumed and np.allclose(checkpoint.stages.poses, poses, atol=0.01):
        return checkpoint
    if checkpoint.resumed and not resources.replaces_checkpoint:
        raise naming(str(checkpoint.path), "belongs to other poses; repeat the first command, or add --force")
    checkpoint.stages, checkpoint.resumed = Stages(poses), False
    return checkpoint


def _identity(scan: Scan, given: Scan, settings: Settings, n_shares: int) -> str:
    """What a checkpoint must have been written for. Estimated scatter differs by rounding with the number of threads,
    so the counts and the model are those that were `given`."""
    text, basis = f"{record.settings_record(settings)}{settings.parameters}{n_shares}", settings.choices.time_basis
    if settings.own_terms:
        text += fingerprint_of_terms(settings.own_terms, (len(scan.image_frames or [None]), *settings.grid.shape))
    arrays = (
        settings.given_anatomy.values if settings.given_anatomy else None,
        settings.subspace,
        basis.vectors if basis else None,
    )
    return fingerprint(
        given, f"{text}{settings.choices.strength_factor}", (*arrays, scan.frame_scales, scan.counts.totals)
    )
