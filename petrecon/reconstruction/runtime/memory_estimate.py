"""The memory that a reconstruction takes at its peak: the most of any of its stages.

The numbers count the arrays that each stage holds. benchmarks/memory.py compares the sum with measured peaks.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from petrecon.data import Scan
from petrecon.data.sinograms import SMALL_SCAN_BYTES, counted_bins_among, held_bytes, ray_major
from petrecon.geometry import ImageGrid
from petrecon.kernels.compiling import is_on_disk, thread_count
from petrecon.projection.projector import frames_per_group
from petrecon.reconstruction.guide.pixels import PIXELS_PER_CELL
from petrecon.reconstruction.likelihood.poisson import PILOT_SUBSETS, SURVEYED_ENTRIES
from petrecon.reconstruction.likelihood.shard import SOLVER_ARRAYS
from petrecon.reconstruction.likelihood.system_model import CACHED_FACTORS_BYTES, entry_types
from petrecon.reconstruction.parameters import DEFAULTS
from petrecon.reconstruction.resolution import Resolution
from petrecon.reconstruction.solvers.bin_operations import prox_at_bins

LEAST_GROUP = 2**22  # entries that are worked on at once, however little memory there is
SMALL_SINOGRAM_BYTES = 2**20  # pools of smaller ones are kept in memory
_PROGRAM_BYTES, _COMPILER_BYTES = 2.68e8, 1.25e8  # Python, numba and the libraries; and more on a first run
_MARGIN = 1.03  # for the gaps between arrays
_MODEL_IMAGES = 5  # the sensitivity, the support, the activity's level and the voxels' weights
_PASSING_SINOGRAMS = 4.5  # while the motion is sought and the scan is checked
_PASSING_PER_BIN = 28  # bytes for each counted bin of the frame that is being read
_SEARCH_PER_BIN, _SEARCH_PER_LINE = 40, 12  # bytes, in the strength search
_GUIDE_BYTES, _GUIDE_PER_PIXEL = 1e7, 150  # the network's weights and kernel; its images and four layers' values
_HEAD_MM = 240
SPARSE_BYTES = 8  # per counted bin of a `SparseSinogram`


@dataclass(frozen=True)
class Needs:
    """Bytes of memory with the entries and a long result in it, and with them on disk; of disk; and of one entry."""

    in_memory: float
    streamed: float
    disk: float
    per_entry: float


@dataclass(frozen=True)
class Job:
    """The `scan` that a method gets, the one that was `given` before any pooling, the grid and the subsets."""

    scan: Scan
    given: Scan
    grid: ImageGrid
    n_subsets: int


@dataclass(frozen=True, kw_only=True)
class Work:
    """What a method holds, counted in single images.

    `images` are held throughout. `passing` are held only between passes over the data, each of which needs room too.
    `composites` is the number of sums of frames whose entries are in memory whatever happens. `sinograms` are
    whole ones, without TOF bins. PPXA has a pilot, and variables at the entries.
    """

    images: float
    passing: float = 0
    components: int = 0
    composites: int = 0
    sinograms: int = 0
    is_ppxa: bool = False
    learns_guide: bool = False


@cache
def _is_first_run() -> bool:
    """Whether the solver's kernels must be compiled, or were in this process. The compiler keeps its memory."""
    return not is_on_disk(prox_at_bins)


def bytes_of(scan: Scan) -> float:
    """What a scan itself holds. A large file's background is read a frame at a time, and a small one's at once."""
    images = [each.values for each in (scan.mu_map, scan.truth.image if scan.truth else None) if each]
    arrays = sum(each.nbytes for each in (scan.factors, scan.survival, *images) if each is not None)
    return arrays + (counts := held_bytes(scan.counts)) + (_small_background(scan) if counts else 0)


def _small_background(scan: Scan) -> float:
    n_bytes = 4.0 * math.prod(scan.background.shape) if scan.background else 0.0
    return n_bytes * (n_bytes + SPARSE_BYTES * scan.counts.n_counted_bins.sum() < SMALL_SCAN_BYTES)


def _model_bytes(scan: Scan, sinogram: float) -> float:
    """The mask of the bins that are seen, any copy of the factors, and where the patient moved, those of its poses."""
    is_copied = scan.factors is None or not ray_major(scan.factors).flags.c_contiguous
    posed = sinogram + min(scan.n_frames * sinogram, max(CACHED_FACTORS_BYTES, sinogram))
    return sinogram * (0.25 + is_copied) + (posed if scan.acquisitions and scan.mu_map else 0)


def _pass_images(scan: Scan, grid: ImageGrid, n_frames: int, n_components: int) -> float:
    """Each thread back-projects into its own copy of the images that share their rays, with a border and padding."""
    n_planes = max(grid.shape[0], 2 * scan.layout.scanner.n_rings - 1)
    n_images = max(min(frames_per_group(n_planes), n_frames), n_components)
    return n_images * (1.15 * thread_count() * n_planes / grid.shape[0] + 2 + 2 * bool(scan.acquisitions))


def _search_bytes(scan: Scan, grid: ImageGrid, n_images: float) -> float:
    """The strength is sought on a few slices, whose counts are held several times over."""
    layout, scanner = scan.layout, scan.layout.scanner
    n_rings = DEFAULTS.slab_rings(scanner, Resolution.of(layout, grid, scan.psf_fwhm_mm).cell_mm)
    is_cut = n_rings < scanner.n_rings and grid.shape[0] > 1
    n_planes, share = (2 * n_rings - 1, n_rings / scanner.n_rings) if is_cut else (layout.n_planes, 1.0)
    n_lines = scan.n_frames * n_planes * layout.n_views * layout.n_bins
    counted = min(n_lines * layout.n_tof_bins, share * float(scan.counts.n_counted_bins.sum()))
    return _SEARCH_PER_BIN * counted + _SEARCH_PER_LINE * n_lines + 2 * share * n_images * 4 * math.prod(grid.shape)


def _guide_bytes(scan: Scan, grid: ImageGrid) -> float:
    """The network works on pixels of its own, in a box around the head."""
    pixel_mm = Resolution.of(scan.layout, grid, scan.psf_fwhm_mm).cell_mm / PIXELS_PER_CELL
    nz, ny, nx = np.minimum(np.multiply(grid.shape, grid.voxel_size_mm), _HEAD_MM) / pixel_mm
    return _GUIDE_BYTES + _GUIDE_PER_PIXEL * max(nz, 2) * ny * nx


def estimate(job: Job, work: Work) -> Needs:
    scan, given, grid, layout = job.scan, job.given, job.grid, job.scan.layout
    n_frames, n_subsets = (
        len(scan.image_frames or [None]),
        min(job.n_subsets, PILOT_SUBSETS) if work.is_ppxa else job.n_subsets,
    )
    reach_mm = grid.radius_mm + 2 * max(grid.voxel_size_mm) + layout.scanner.blur_fwhm_mm
    entries = counted_bins_among(scan.counts, np.abs(layout.radial_mm()) < reach_mm)
    image, sinogram = 4.0 * math.prod(grid.shape), 4.0 * math.prod(layout.shape[-3:])
    stored = sum(each.itemsize for each in entry_types(scan.counts).values())
    per_entry = stored + (sum(np.dtype(each).itemsize for each in SOLVER_ARRAYS.values()) if work.is_ppxa else 4)
    pointers = 8.0 * scan.n_frames * layout.n_views * layout.n_bins
    reading = _PASSING_PER_BIN * float(scan.counts.n_counted_bins.max())
    # A scan that moves has a sensitivity image for each frame, and while EM runs, for each subset too.
    sensitivities, in_pass = n_frames if scan.acquisitions else 1, _pass_images(scan, grid, n_frames, work.components)
    debiasing = (4 * n_frames + in_pass) * image * work.is_ppxa

    # Beside the model and the entries: reading or checking; EM; the strength search; the method itself; debiasing.
    stage = max(
        2 * sinogram + reading + 2 * n_frames * image,
        (2 * n_frames + (1 + work.is_ppxa) * n_subsets * sensitivities + in_pass) * image,
        n_frames * image + _search_bytes(scan, grid, work.images) if work.components else 0,
        (work.images + max(work.passing, in_pass)) * image,
        debiasing,
    )
    stage += _guide_bytes(scan, grid) if work.learns_guide else 0
    summed = (per_entry + SPARSE_BYTES) * min(entries.sum(), work.composites * math.prod(layout.shape))
    model = _model_bytes(scan, sinogram) + (sensitivities + _MODEL_IMAGES) * image + work.sinograms * sinogram
    n_given = len(given.image_frames or [None])
    pools = bytes_of(scan) if n_given > n_frames and sinogram < SMALL_SINOGRAM_BYTES else 0

    def peak(n_entries: float, n_results: int) -> float:
        surveyed = stored * min(n_entries, SURVEYED_ENTRIES + entries.max())
        data, result = model + per_entry * n_entries + pointers, (n_results + n_frames) * (1 + work.is_ppxa) * image
        stages = (
            _small_background(given) + surveyed + reading + _PASSING_SINOGRAMS * sinogram,
            data + summed + stage,
            result + (data + debiasing) * (n_given > n_frames),  # frames that were pooled are debiased one by one
        )
        arrays = bytes_of(given) + pools + max(stages)
        return float(_PROGRAM_BYTES + _COMPILER_BYTES * _is_first_run() + _MARGIN * arrays)

    n_streamed = min(max(2 * entries.max(), LEAST_GROUP), entries.sum())
    disk = float(per_entry * entries.sum() + pointers)
    return Needs(peak(entries.sum(), n_given), peak(n_streamed, n_frames), disk, per_entry)
