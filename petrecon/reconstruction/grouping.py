"""What a method is given: the scan with its poses, of the frames that were chosen, in pools if they are many."""

from collections.abc import Callable, MutableMapping
from dataclasses import replace

import numpy as np

from petrecon.data import Scan
from petrecon.data.beds import has_beds
from petrecon.data.resampling import bootstrapped
from petrecon.errors import InputError, warn, withheld_warnings
from petrecon.progress import task
from petrecon.reconstruction.methods import METHODS
from petrecon.reconstruction.motion.poses import RECORD, with_motion
from petrecon.reconstruction.parameters import PARAMETERS
from petrecon.reconstruction.pooling import Pools
from petrecon.reconstruction.resolution import Resolution
from petrecon.reconstruction.settings import Settings
from petrecon.reconstruction.validation import follows_motion

NewStore = Callable[[], MutableMapping[str, np.ndarray]]


def wants_pools(settings: Settings, n_frames: int) -> bool:
    """A time basis that is given was learned on the pools that come with it, or on none."""
    choices = settings.choices
    if not METHODS[settings.method].pools_frames(settings):
        return False
    if choices.pools and len(choices.pools) != n_frames:
        raise InputError(
            f"the choices are for {len(choices.pools)} frames, and this run has {n_frames}; "
            "take them from a run like it"
        )
    return bool(choices.pools) or (n_frames > PARAMETERS.frames_without_pools and not choices.time_basis)


def _pools(scan: Scan, settings: Settings, new_store: NewStore) -> Pools:
    cell_mm = Resolution.of(scan.layout, settings.grid, settings.psf_fwhm_mm).cell_mm
    with task("Pooling the frames"):
        return Pools(scan, cell_mm, new_store(), settings.choices.pools)


def _with_poses(scan: Scan, settings: Settings, memory_bytes: float) -> Scan:
    held = settings.choices.motion if settings.motion == "auto" else None
    motion = (held or settings.motion) if follows_motion(settings) else "none"
    if not follows_motion(settings) and settings.motion == "auto" and scan.n_frames > 1:
        scan = replace(scan, notes=(*scan.notes, "this method does not look for motion, or correct it"))
    return with_motion(scan, motion, settings.grid, settings.psf_fwhm_mm, memory_bytes, as_given=held is not None)


def _if_still(scan: Scan, pools: Pools, settings: Settings, memory_bytes: float) -> Scan | None:
    """The scan with the record of its motion, if its pools show none. A move changes the shape, and so parts pools."""
    with withheld_warnings() as messages:
        posed = _with_poses(pools.scan, settings, memory_bytes)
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


def prepared(
    scan: Scan, settings: Settings, frames: list[int] | None, memory_bytes: float, new_store: NewStore
) -> tuple[Scan, Pools | None]:
    """The poses are found from all frames, since the first are in the μ-map's. `new_store` makes room for the pools."""
    if not scan.counts.totals.any():
        return scan.select_frames(frames) if frames else scan, None
    is_pooled = not has_beds(scan) and wants_pools(settings, len(frames or scan.image_frames or [None]))
    is_sought = settings.motion == "auto" and not (settings.choices.motion or scan.acquisitions)
    if is_pooled and is_sought and not (frames or scan.counts.events) and settings.choices.bootstrap_seed is None:
        pools = _pools(scan, settings, new_store)
        if still := _if_still(scan, pools, settings, memory_bytes):
            return still, pools
        del pools
    scan = _with_poses(scan, settings, memory_bytes)
    scan = scan.select_frames(frames) if frames else scan
    if settings.choices.bootstrap_seed is not None:
        scan = bootstrapped(scan, settings.choices.bootstrap_seed)
    return scan, _pools(scan, settings, new_store) if is_pooled and scan.counts.totals.any() else None
