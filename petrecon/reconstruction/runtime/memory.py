"""Whether a reconstruction fits in memory, and what must go to disk for it to fit."""

import math
import re
import shutil
import tempfile
from collections.abc import Callable, MutableMapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from petrecon._text import PathLike
from petrecon.data import Scan
from petrecon.data.sinograms import SMALL_SCAN_BYTES, StoredCounts, counted_bins_among
from petrecon.errors import InputError, about
from petrecon.geometry import ImageGrid
from petrecon.reconstruction.likelihood.poisson import GROUP_ENTRIES
from petrecon.reconstruction.likelihood.shard import DiskArrays

# Peak use, counted in float32 arrays and checked by benchmarks/large.py.
_SERIES_WHILE_READING = 4
_HELD_SINOGRAMS, _HELD_WITH_POSES, _PASSING_SINOGRAMS = 1.25, 2, 4
_HELD_IMAGES = 12
_BYTES_PER_ENTRY = 28
_LEAST_GROUP = 2**22  # entries that are worked on at once, however little memory there is
_SMALL_SINOGRAM_BYTES = 2**20
_BYTES_PER_COUNTED_BIN = 8
_PROGRAM_BYTES = 5e8  # with the compiler, which takes 0.15 GB more on a first run


def parse_size(size: str | float) -> float:
    """Bytes from text such as 8GB, 500 MB or 2GiB."""
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*([kmgt])(i?)b?\s*", size, re.IGNORECASE) if isinstance(size, str) else None
    if match:
        return float(match[1]) * (1024 if match[3] else 1000) ** ("kmgt".index(match[2].lower()) + 1)
    if isinstance(size, str) or not size > 0:
        raise InputError(f"the memory limit is {size!r}; write it with a unit, such as 8GB")
    return size


@dataclass(frozen=True)
class Needs:
    """Bytes of memory with the bins in memory and with them on disk, and bytes of disk in that case."""

    in_memory: float
    streamed: float
    disk: float


def bytes_of(scan: Scan) -> float:
    """What a scan itself holds at most. A large file is read a frame at a time, and a small one at once."""
    images = [each.values for each in (scan.mu_map, scan.truth.image if scan.truth else None) if each]
    held = float(sum(each.nbytes for each in (scan.factors, scan.survival, *images) if each is not None))
    if isinstance(scan.counts, StoredCounts):
        return held
    counts = _BYTES_PER_COUNTED_BIN * float(scan.counts.n_counted_bins.sum())
    background = 4.0 * math.prod(scan.background.shape) if scan.background else 0.0
    return held + counts + background * (counts + background < SMALL_SCAN_BYTES)


def estimate(
    scan: Scan,
    grid: ImageGrid,
    images_held: Callable[[int], int],
    n_subsets: int,
    composites: int = 0,
    given: Scan | None = None,
) -> Needs:
    """`images_held` gives the number of single images that the method holds at most, for a number of frames.

    `composites` is the number of sums of frames whose bins it holds in memory whatever happens. `given` is the scan
    that `scan` was made from, if it is another.
    """
    n_frames, layout = scan.acquisitions.n_frames if scan.acquisitions else scan.n_frames, scan.layout
    meets_image = (
        np.abs(layout.radial_mm()) < grid.radius_mm + 2 * max(grid.voxel_size_mm) + layout.scanner.blur_fwhm_mm
    )
    entries = counted_bins_among(scan.counts, meets_image)
    image, sinogram = 4.0 * math.prod(grid.shape), 4.0 * math.prod(layout.shape[-3:])
    # A scan that moves has a sensitivity image for each frame, and while EM runs, for each subset too.
    sensitivities = n_frames * bool(scan.acquisitions)
    solving = max(images_held(n_frames), _SERIES_WHILE_READING * n_frames + n_subsets * sensitivities) + sensitivities
    # Whole sinograms are worked on before and after the solver, while most of its images do not exist.
    reading = image * n_frames * _SERIES_WHILE_READING + sinogram * _PASSING_SINOGRAMS
    model = sinogram * (_HELD_SINOGRAMS + _HELD_WITH_POSES * bool(scan.acquisitions)) + _HELD_IMAGES * image
    summed = (_BYTES_PER_ENTRY + _BYTES_PER_COUNTED_BIN) * min(entries.sum(), composites * math.prod(layout.shape))
    rest = _PROGRAM_BYTES + bytes_of(given or scan) + model + max(image * solving, reading) + summed
    # Only one group of entries at a time needs room for its projections.
    in_group = min(entries.sum(), max(GROUP_ENTRIES, entries.max()))
    whole = (_BYTES_PER_ENTRY - 4) * entries.sum() + 4 * in_group
    streamed = _BYTES_PER_ENTRY * max(2 * entries.max(), min(entries.sum(), _LEAST_GROUP))
    return Needs(float(rest + whole), float(rest + min(streamed, whole)), float(whole))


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


def must_stream(needs: Needs, limit: str | float | None, *, remote: bool = False) -> bool:
    """Refuse a job that cannot fit."""
    allowed = allowed_bytes(limit)
    if needs.streamed > allowed:
        raise InputError(
            f"this reconstruction needs about {needs.streamed / 1e9:.2f} GB even with its sinograms on disk, and "
            f"{allowed / 1e9:.2f} GB is {'free' if limit is None else 'allowed'}; use a larger --voxel-size, "
            "a smaller --fov or fewer frames"
        )
    return needs.in_memory > allowed and not remote


def group_entries(needs: Needs, limit: str | float | None) -> float:
    """How many streamed entries can be worked on at once."""
    return _LEAST_GROUP + (allowed_bytes(limit) - needs.streamed) / _BYTES_PER_ENTRY


def store_for_pools(stack: ExitStack, parent: PathLike | None, scan: Scan) -> MutableMapping[str, np.ndarray]:
    """For the sinograms of a scan's pools: on disk, unless they are small."""
    sinogram = 4 * math.prod(scan.layout.shape)
    if sinogram < _SMALL_SINOGRAM_BYTES:
        return {}
    return DiskArrays(scratch_folder(stack, parent, _BYTES_PER_COUNTED_BIN * float(scan.counts.n_counted_bins.max())))


def room_for_result(shape: tuple[int, ...], limit: str | float | None, parent: PathLike | None) -> np.ndarray:
    """An empty array. One that would take over half of the memory is mapped to a file that has no name."""
    n_bytes = 4 * math.prod(shape)
    if n_bytes < allowed_bytes(limit) / 2:
        return np.empty(shape, np.float32)
    with ExitStack() as stack:
        scratch_folder(stack, parent, n_bytes)
        return np.asarray(
            np.memmap(stack.enter_context(tempfile.TemporaryFile(dir=parent)), np.float32, "w+", shape=shape)
        )


def scratch_folder(stack: ExitStack, parent: PathLike | None, n_bytes: float) -> Path:
    """A folder for streamed sinograms, which lasts as long as the stack."""
    with about(parent or tempfile.gettempdir()):
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix=".petrecon-", dir=parent)))
        if (free := shutil.disk_usage(folder).free) < n_bytes:
            raise InputError(
                f"has {free / 1e9:.1f} GB free, and streaming needs about {n_bytes / 1e9:.1f} GB; "
                "choose another with --scratch"
            )
    return folder
