"""How a scan's frames are grouped for a method: by their poses, and in pools if they are many."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from petrecon.data import Scan
from petrecon.data.beds import has_beds
from petrecon.errors import InputError, warn, withheld_warnings
from petrecon.kernels.filters import mix
from petrecon.progress import shown, task, track
from petrecon.reconstruction.debiasing.frames import debiased_frames
from petrecon.reconstruction.likelihood.system_model import SystemModel
from petrecon.reconstruction.methods import METHODS
from petrecon.reconstruction.methods.method import Outcome
from petrecon.reconstruction.motion.poses import RECORD, with_motion
from petrecon.reconstruction.outside_fov import with_surroundings
from petrecon.reconstruction.pooling import Pools, frame_mixing
from petrecon.reconstruction.resolution import Resolution
from petrecon.reconstruction.runtime import memory
from petrecon.reconstruction.runtime.storage import Storage
from petrecon.reconstruction.settings import Resources, Settings
from petrecon.reconstruction.validation import follows_motion


def wants_pools(scan: Scan, settings: Settings) -> bool:
    """A time basis that is given was learned on the pools that come with it, or on none."""
    choices, n_frames = settings.choices, len(scan.image_frames or [None])
    if has_beds(scan) or not METHODS[settings.method].pools_frames(settings):
        return False
    return bool(choices.pools) or (n_frames > settings.parameters.frames_without_pools and not choices.time_basis)


def fewest_pools(scan: Scan, settings: Settings, frames: list[int] | None) -> Scan:
    """A scan as small as the one that the method will get can be."""
    scan = scan.select_frames(frames) if frames else scan
    n_pools = min(round(1 / settings.parameters.largest_pool), len(scan.image_frames or [None]))
    return scan.select_frames(range(n_pools)) if wants_pools(scan, settings) else scan


def pooled(scan: Scan, settings: Settings, stack: ExitStack) -> Pools | None:
    """Their sinograms last as long as the stack."""
    if not wants_pools(scan, settings):
        return None
    given, n_frames = settings.choices.pools, len(scan.image_frames or [None])
    if given and len(given) != n_frames:
        raise InputError(
            f"the choices are for {len(given)} frames, and this run has {n_frames}; take them from a run like it"
        )
    cell_mm = Resolution.of(scan.layout, settings.grid, settings.psf_fwhm_mm).cell_mm
    with task("Pooling the frames"):
        return Pools(scan, cell_mm, memory.store_for_pools(stack, scan), given, settings.parameters)


def unpooled(
    outcome: Outcome,
    pools: Pools,
    model: SystemModel,
    scan: Scan,
    settings: Settings,
    storage: Storage,
    *,
    is_cropped: bool,
) -> Outcome:
    """The frames of `scan`, from the images of its pools.

    Each frame is debiased by its own counts, so that a change within a pool shows, and so that its noise is its own.
    """
    mixing = frame_mixing(pools, model, outcome.images, outcome.record["time_basis"]["rank"])
    shape = (len(mixing), *settings.grid.shape)
    images, debiased = memory.room_for_result((2, *shape), storage.plan.limit)
    for weights, frame in zip(mixing, images):
        np.clip(mix(weights[None], outcome.images)[0], 0, settings.max_activity, out=frame)
    for first in track(range(0, len(mixing), len(outcome.images)), "Debiasing the frames"):
        own = slice(first, first + len(outcome.images))
        with withheld_warnings(), shown(False):
            part = scan.select_frames(range(len(mixing))[own])
            part = with_surroundings(part, settings.grid, storage) if is_cropped else part
            own_model = settings.model_of(part, voxel_means=True)
            debiased[own] = debiased_frames(storage.load(own_model, part.counts), images[own], settings.parameters)
    return Outcome(images, outcome.record | {"pools": pools.of_frame.tolist()}, debiased, outcome.guide)


def with_poses(scan: Scan, settings: Settings, resources: Resources) -> Scan:
    """The scan with its poses, and their record. Of many frames, a look at their pools shows most scans to be still."""
    if not scan.counts.totals.any():
        return scan
    is_sought = settings.motion == "auto" and not (settings.choices.motion or scan.acquisitions)
    if is_sought and wants_pools(scan, settings) and not (scan.counts.events or settings.choices.pools):
        return _if_still(scan, settings, resources) or _with_poses(scan, settings, resources)
    return _with_poses(scan, settings, resources)


def _with_poses(scan: Scan, settings: Settings, resources: Resources) -> Scan:
    held = settings.choices.motion if settings.motion == "auto" else None
    motion = (held or settings.motion) if follows_motion(settings) else "none"
    if not follows_motion(settings) and settings.motion == "auto" and scan.n_frames > 1:
        scan = replace(scan, notes=(*scan.notes, "this method does not look for motion, or correct it"))
    room, p = memory.allowed_bytes(resources.memory), settings.parameters.motion
    return with_motion(scan, motion, settings.grid, settings.psf_fwhm_mm, room, as_given=held is not None, p=p)


def _if_still(scan: Scan, settings: Settings, resources: Resources) -> Scan | None:
    """The scan with the record of its motion, if its pools show none. A move changes the shape, and so parts pools."""
    with withheld_warnings() as messages, ExitStack() as stack:
        pools = pooled(scan, settings, stack)
        assert pools
        posed = _with_poses(pools.scan, settings, resources)
    if posed.acquisitions:
        return None
    for message in messages:
        warn(message)
    record = dict(posed.metadata[RECORD])
    if by_pool := record.get("poses"):
        assert scan.frames
        record["poses"] = {name: np.array(column)[pools.of_frame].tolist() for name, column in by_pool.items()} | {
            "frame": list(range(1, scan.n_frames + 1)),
            "time": scan.frames.shifted(scan.injection_s).start_s.tolist(),
        }
    return replace(scan, metadata=scan.metadata | {RECORD: record})
