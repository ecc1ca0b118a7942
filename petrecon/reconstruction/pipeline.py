"""Running a method: its data go in memory, on disk or on a cluster, and its result gets a record."""

from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from petrecon.checks.before import check_scan
from petrecon.corrections.one_bed import at_bed, bed_positions_mm
from petrecon.data import Counts, DynamicImage, Scan, Volume
from petrecon.data.beds import has_beds
from petrecon.data.dispersion import in_counts
from petrecon.errors import InputError, about, collected_warnings, naming, warn
from petrecon.files.publishing import using_scratch
from petrecon.kernels.compiling import using_threads
from petrecon.kernels.filters import mix
from petrecon.kernels.heap import release_freed_memory
from petrecon.progress import task
from petrecon.reconstruction import record
from petrecon.reconstruction.goodness_of_fit import misfit, warn_of_misfit
from petrecon.reconstruction.grouping import prepared, wants_pools
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.likelihood.system_model import SystemModel, padded_grid
from petrecon.reconstruction.methods import METHODS
from petrecon.reconstruction.methods.method import Outcome, Problem
from petrecon.reconstruction.outside_fov import is_shorter_than_scanner, with_surroundings
from petrecon.reconstruction.parameters import PARAMETERS
from petrecon.reconstruction.pooling import Pools, frame_mixing
from petrecon.reconstruction.priors.terms import fingerprint_of_terms
from petrecon.reconstruction.runtime import cluster, memory
from petrecon.reconstruction.runtime.checkpoint import Checkpoint, fingerprint
from petrecon.reconstruction.runtime.memory_estimate import Needs, estimate
from petrecon.reconstruction.settings import Resources, Settings
from petrecon.reconstruction.validation import check_settings

_MAX_WORKER_LOSSES = 10


def _n_subsets(scan: Scan, settings: Settings) -> int:
    return settings.subsets or min(METHODS[settings.method].subsets, scan.layout.n_views)


def memory_needs(
    scan: Scan, settings: Settings, given: Scan | None = None, n_components: int = memory.USUAL_COMPONENTS
) -> Needs:
    work = METHODS[settings.method].work(settings, len(scan.image_frames or [None]), n_components)
    return estimate(scan, settings.grid, work, _n_subsets(scan, settings), given)


def run_method(scan: Scan, settings: Settings, resources: Resources, frames: list[int] | None = None) -> DynamicImage:
    """Reconstruct these `frames`, or all."""
    check_settings(scan, settings)
    given = scan
    with ExitStack() as stack:
        stack.enter_context(using_threads(resources.threads))
        stack.enter_context(using_scratch(resources.scratch))
        _admit(scan.select_frames(frames) if frames else scan, given, settings, resources)
        messages = stack.enter_context(collected_warnings())
        scan = in_counts(scan, by_bin="strength" in METHODS[settings.method].options)
        new_store = partial(memory.store_for_pools, stack, scan)
        scan, pools = prepared(scan, settings, frames, memory.allowed_bytes(resources.memory), new_store)
        if scan.counts.totals.any():
            outcome = _outcome(stack, scan, given, pools, settings, resources)
        else:
            warn("the scan has no counts, so the image is zero")
            outcome = Outcome(np.zeros((len(scan.image_frames or [None]), *settings.grid.shape), np.float32), {})
    image = scan.image(outcome.images, settings.grid, record.metadata(scan, settings, outcome, messages, frames))
    return (
        image if outcome.guide is None else replace(image, guide=Volume(outcome.guide, image.affine, grid=image.grid))
    )


def _admit(scan: Scan, given: Scan, settings: Settings, resources: Resources) -> None:
    """Refuse at once what cannot fit. Pools and components are not known yet, and count as the fewest."""
    if wants_pools(settings, n_frames := len(scan.image_frames or [None])):
        scan = scan.select_frames(range(min(round(1 / PARAMETERS.largest_pool), n_frames)))
    memory.Plan(partial(memory_needs, scan, settings, given), resources.memory)


def _outcome(
    stack: ExitStack, scan: Scan, given: Scan, pools: Pools | None, settings: Settings, resources: Resources
) -> Outcome:
    """The frames, on the grid that was asked for. `scan` was prepared from the one that was `given`."""
    is_iterative, solved = METHODS[settings.method].is_iterative, pools.scan if pools else scan
    remote = is_iterative and (resources.scheduler is not None or resources.workers is not None)
    longer, planes = _on_padded_grid(solved, settings)
    if callback := settings.callback:
        shown = pools.of_frame if pools else slice(None)
        longer = replace(longer, callback=lambda iteration, images: callback(iteration, images[shown, planes]))
    plan = memory.Plan(partial(memory_needs, solved, longer, given), resources.memory, is_remote=remote)
    folder = memory.scratch_folder(stack, plan.disk_bytes) if plan.streams or remote else None
    is_cropped = _checked(scan, settings) or is_shorter_than_scanner(scan, longer.grid)
    if is_cropped and is_iterative:
        solved = with_surroundings(solved, longer.grid, folder / "surroundings" if folder and plan.streams else None)
    client = stack.enter_context(cluster.connected(resources.scheduler, resources.workers)) if remote else None
    outcome = _with_checkpoints(solved, pools, longer, resources, folder, plan, client)
    images = np.ascontiguousarray(outcome.images[:, planes])
    release_freed_memory()
    if outcome.mixing is not None:
        frames = memory.room_for_result((len(outcome.mixing), *images.shape[1:]), resources.memory)
        for weights, frame in zip(outcome.mixing, frames):
            np.clip(mix(weights[None], images)[0], 0, settings.max_activity, out=frame)
        images = frames
    estimated = {"memory_estimate_gb": round(plan.peak_bytes / 1e9, 3)}
    return Outcome(images, outcome.record | estimated, guide=None if outcome.guide is None else outcome.guide[planes])


def _checked(scan: Scan, settings: Settings) -> bool:
    """Check each bed's model against its counts. Returns whether there seems to be activity beside the grid."""
    beds = (at_bed(scan, mm) for mm in bed_positions_mm(scan)) if has_beds(scan) else [scan]
    return sum(check_scan(each, settings.grid, settings.psf_fwhm_mm) for each in beds) > 0


def _on_padded_grid(scan: Scan, settings: Settings) -> tuple[Settings, slice]:
    """A user's own terms are made for the grid as it is. Its end planes then stand for what lies beyond them."""
    grid, planes = padded_grid(scan, settings.grid)
    if grid == settings.grid or not isinstance(settings.prior, str):
        return settings, slice(None)
    return replace(settings, grid=grid), planes


def _identity(scan: Scan, settings: Settings, n_shares: int) -> str:
    """What a checkpoint must have been written for."""
    text, basis = f"{record.settings_record(settings)}{n_shares}", settings.choices.time_basis
    if not isinstance(settings.prior, str):
        text += fingerprint_of_terms(settings.prior, (len(scan.image_frames or [None]), *settings.grid.shape))
    arrays = (
        settings.given_anatomy.values if settings.given_anatomy else None,
        settings.subspace,
        basis.vectors if basis else None,
    )
    return fingerprint(scan, f"{text}{settings.choices.strength_factor or ''}", arrays)


def _load(
    stack: ExitStack,
    counts: Counts,
    n_subsets: int,
    folder: Path | None,
    group_entries: float,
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
            data = PoissonData(model, counts, n_subsets=n_subsets, folder=folder, group_entries=group_entries)
    data.warn_of_unexplained_counts()
    return data


def _with_checkpoints(
    scan: Scan,
    pools: Pools | None,
    settings: Settings,
    resources: Resources,
    folder: Path | None,
    plan: memory.Plan,
    client: Any,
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
        checkpoint.open(may_replace=resources.replaces_checkpoint)
        poses = scan.acquisitions.poses.tolist() if scan.acquisitions else []
        if not np.allclose(checkpoint.facts.setdefault("poses", poses), poses, atol=0.01):
            if not resources.replaces_checkpoint:
                raise naming(str(checkpoint.path), "belongs to other poses; repeat the first command, or add --force")
            checkpoint.facts, checkpoint.resumed = {"poses": poses}, False
        with ExitStack() as stack:
            load = partial(_load, stack, scan.counts, n_subsets, folder, plan.group_entries, client, n_shares)
            problem = Problem(scan, settings, load, checkpoint, method.voxel_means(settings), plan.admit)
            try:
                outcome = method.reconstruct(problem)
            except cluster.WorkerLost:
                warn("a worker was lost; the run went on from its last checkpoint")
                continue
        if checkpoint.path and resources.finished_checkpoints is not None:
            resources.finished_checkpoints.append(checkpoint.path)
        elif checkpoint.path:
            checkpoint.path.unlink(missing_ok=True)
        if method.is_iterative:
            share = misfit(scan, problem.model, outcome.images)
            profiles = record.profiles(problem.model, scan.counts, outcome.images)
            outcome.record.update(rays=problem.model.projector.rays, profiles=profiles, misfit=round(share, 4))
            warn_of_misfit(scan, share, is_cut_short=settings.iterations is not None)
        if pools:
            mixing = frame_mixing(pools, problem.model, outcome.images, outcome.record["time_basis"]["rank"])
            return Outcome(outcome.images, outcome.record | {"pools": pools.of_frame.tolist()}, mixing, outcome.guide)
        return outcome
    raise InputError(f"workers died {_MAX_WORKER_LOSSES} times; look at their logs, and give them more memory")
