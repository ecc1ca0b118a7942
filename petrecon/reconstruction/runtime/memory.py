"""Whether a reconstruction fits in memory, and what must go to disk for it to fit."""

import math
import re
import shutil
import tempfile
from collections.abc import MutableMapping
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import psutil

from petrecon.data import Scan
from petrecon.errors import InputError, about
from petrecon.files.scratch import HiddenFolder, scratch_place
from petrecon.reconstruction.likelihood.poisson import GROUP_ENTRIES
from petrecon.reconstruction.likelihood.shard import DiskArrays
from petrecon.reconstruction.runtime.memory_estimate import (
    LEAST_GROUP,
    SMALL_SINOGRAM_BYTES,
    SPARSE_BYTES,
    Job,
    Needs,
    Work,
    estimate,
)

USUAL_COMPONENTS, FEWEST_COMPONENTS = 8, 2  # all but a pelvis or a bolus on its way have 8 or fewer


def parse_size(size: str | float) -> float:
    """Bytes from text such as 8GB, 500 MB or 2GiB."""
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*([kmgt])(i?)b?\s*", size, re.IGNORECASE) if isinstance(size, str) else None
    if match:
        return float(match[1]) * (1024 if match[3] else 1000) ** ("kmgt".index(match[2].lower()) + 1)
    if isinstance(size, str) or not size > 0:
        raise InputError(f"the memory limit is {size!r}; write it with a unit, such as 8GB")
    return size


def container_limit(groups: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> float:
    """The least memory limit of this process's control groups, as Docker and SLURM set them, in either version."""
    limits = [math.inf]
    for line in groups.read_text().splitlines() if groups.is_file() else ():
        _, controllers, name = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own = Path(name.lstrip("/"))
            for folder in (own, *own.parents):
                path = (
                    root / "memory" / folder / "memory.limit_in_bytes" if controllers else root / folder / "memory.max"
                )
                with suppress(OSError, ValueError):  # "max" is no limit
                    limits.append(float(path.read_text()))
    return min(limits)


def allowed_bytes(limit: str | float | None) -> float:
    """Without a limit, it is the memory that is free now, within the container's."""
    if limit is not None:
        return min(parse_size(limit), container_limit())
    return min(psutil.virtual_memory().available + psutil.Process().memory_info().rss, container_limit())


class Plan:
    """Where a job's entries go, and `peak_bytes`, the estimate of its memory. A job that cannot fit is refused.

    The work depends on the number of components, which is known only once the entries are read. So a job is refused if
    its least work does not fit, its entries stream if the usual work does not, and `admit` judges the real work.
    """

    def __init__(
        self, job: Job, usual_work: Work, least_work: Work, limit: str | float | None, *, is_remote: bool = False
    ) -> None:
        self.job, self.limit, self._allowed, self.is_remote = job, limit, allowed_bytes(limit), is_remote
        usual = estimate(job, usual_work)
        self.streams = must_stream(usual, self._allowed) and not is_remote
        self.disk_bytes = usual.disk * self.streams
        # Larger groups share more projections. They get half of the room, and leave half for further components.
        self._spare_bytes = min(max(self._allowed - usual.streamed, 0) / 2, GROUP_ENTRIES * usual.per_entry)
        self.group_entries = LEAST_GROUP + self._spare_bytes / usual.per_entry if self.streams else GROUP_ENTRIES
        self._require(least_work, "even with its sinograms on disk")

    def admit(self, work: Work) -> None:
        self._require(work, f"for the {work.components} components of its curves" if work.components else "in all")

    def _require(self, work: Work, why: str) -> None:
        needs = estimate(self.job, work)
        self.peak_bytes = needs.in_memory
        if self.streams or self.is_remote:
            self.peak_bytes = min(needs.streamed + self._spare_bytes * self.streams, needs.in_memory)
        if self.peak_bytes > self._allowed:
            raise InputError(
                f"this reconstruction needs about {self.peak_bytes / 1e9:.2f} GB {why}, and "
                f"{self._allowed / 1e9:.2f} GB is {'free' if self.limit is None else 'allowed'}; "
                "use a larger --voxel-size, a smaller --fov or fewer frames"
            )


def must_stream(needs: Needs, allowed: float) -> bool:
    return needs.in_memory > allowed


def store_for_pools(stack: ExitStack, scan: Scan) -> MutableMapping[str, np.ndarray]:
    """For the sinograms of a scan's pools: on disk, unless they are small."""
    sinogram = 4 * math.prod(scan.layout.shape)
    if sinogram < SMALL_SINOGRAM_BYTES:
        return {}
    return DiskArrays(scratch_folder(stack, SPARSE_BYTES * float(scan.counts.n_counted_bins.max())))


def room_for_result(shape: tuple[int, ...], limit: str | float | None) -> np.ndarray:
    """An empty array. One that would take over half of the memory is mapped to a file that has no name."""
    n_bytes = 4 * math.prod(shape)
    if n_bytes < allowed_bytes(limit) / 2:
        return np.empty(shape, np.float32)
    _require_room(n_bytes)
    with tempfile.TemporaryFile(dir=scratch_place()) as file:
        return np.asarray(np.memmap(file, np.float32, "w+", shape=shape))


def _require_room(n_bytes: float) -> None:
    with about(scratch_place()):
        if (free := shutil.disk_usage(scratch_place()).free) < n_bytes:
            raise InputError(
                f"has {free / 1e9:.1f} GB free, and streaming needs about {n_bytes / 1e9:.1f} GB; "
                "choose another with --scratch"
            )


def scratch_folder(stack: ExitStack, n_bytes: float) -> Path:
    """A folder for streamed sinograms, which lasts as long as the stack."""
    _require_room(n_bytes)
    return stack.enter_context(HiddenFolder(scratch_place()))
