"""Units in which every frame has the same noise, so that one step size and one weight serve them all."""

import math
from dataclasses import dataclass

import numpy as np

from petrecon._filters import FWHM_PER_SIGMA, gaussian_blur
from petrecon.data import Scan
from petrecon.geometry import ImageGrid, SinogramLayout
from petrecon.geometry.scanner import MM_PER_PS
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.solvers.bin_operations import COUNTS

_BINS_PER_CELL = 4
_SPARSE_SHARE = 0.01  # of the busiest frame's counts: below it, and below its own noise, a frame is nearly empty
_QUIETEST_FRAME = 1e-4  # of the busiest one's counts: an empty frame is not infinitely precise


def cell_mm(layout: SinogramLayout, grid: ImageGrid, psf_fwhm_mm: float) -> float:
    """The size ℓ of the smallest structure that the scan resolves well."""
    return max(_BINS_PER_CELL * layout.central_bin_mm, 2 * psf_fwhm_mm, 2 * max(grid.voxel_size_mm[1:]))


@dataclass(frozen=True)
class Whitening:
    """Activity is `noise` times the whitened image u, in which a cell of side ℓ has noise of order 1.

    With the criterion multiplied by `voxels_per_cell`, the data term's curvature is about 2 / (ℓ |ω|) at angular
    frequency ω, whatever the counts, scanner and voxel size. Prior weights are then pure numbers.
    """

    noise: np.ndarray
    scales: np.ndarray  # per frame, from u to what is projected
    cell_mm: float
    blur_cells: float  # the FWHM of the resolution model
    voxels_per_cell: float  # over the data's dispersion
    typical_line: np.ndarray  # per frame, A x + offset on lines through the object
    typical_factor: float
    lowest_frequency: float  # rad/mm, below which the curvature stops growing
    level: np.ndarray  # the smooth image of all counts, over its own typical value

    @property
    def gains(self) -> np.ndarray:
        """Per frame, from a back-projection to the whitened criterion's gradient."""
        return (self.voxels_per_cell * self.scales).astype(np.float32)

    @property
    def inside(self) -> np.ndarray:
        """Where the object is."""
        return self.level > min(0.1, 0.5 * float(self.level.max()))


def dispersion(scan: Scan) -> float:
    """Variance over mean, from neighbouring bins of the busiest frame. Precorrected data are noisier than counts."""
    if scan.counts.are_whole or min(scan.layout.n_views, scan.layout.n_bins) < 2:
        return 1.0
    frame = np.asarray(scan.counts[int(scan.counts.totals.argmax())])
    factors = np.broadcast_to(np.float32(1) if scan.factors is None else scan.factors, frame.shape)
    variance = mean = 0.0
    for plane in np.ndindex(frame.shape[:-2]):
        counts, factor = frame[plane], factors[plane]
        lines = counts / np.where(factor > 0, factor, np.nan)
        noise = np.diff(np.diff(lines, axis=0), axis=1) * factor[1:, 1:] / 2
        variance += float(np.nansum(np.square(noise), dtype=float))
        mean += float(counts[1:, 1:][np.isfinite(noise)].sum(dtype=float))
    return max(variance / mean, 1.0) if mean else 1.0


def whiten(data: PoissonData, pilot: np.ndarray) -> Whitening:
    """Measure each frame's Fisher information in the object from its back-projected counts."""
    grid, layout = data.grid, data.scan.layout
    length = cell_mm(layout, grid, data.projector.psf_fwhm_mm)
    mean_image = np.tensordot(data.scales, pilot, 1)
    # Counts from outside the image, and background that was not given, pile up on its rim.
    core = data.support & grid.disc(max(grid.radius_mm - 1.5 * length, 0.8 * grid.radius_mm))
    core = core if core.any() else data.support
    mean_image *= core
    if not mean_image.any():
        mean_image = core.astype(np.float32)
    level = gaussian_blur(mean_image, length, grid.voxel_size_mm) * core
    level /= np.float32(np.square(level).sum(dtype=float) / level.sum(dtype=float))
    mean_image /= mean_image.sum(dtype=float)

    def average(image: np.ndarray) -> float:
        return float((mean_image * image).sum(dtype=float))

    sensitivity = average(data.sensitivity)
    counted = np.array([average(frame) for frame in data.sweep(COUNTS, None)])
    counted = np.maximum(counted, _QUIETEST_FRAME * counted.max() or 1.0)
    information, lowest = sensitivity**2 / counted, 0.8 / grid.radius_mm
    if layout.is_tof and layout.scanner.tof_fwhm_ps and layout.tof_bin_ps:
        width = layout.tof_bin_ps * MM_PER_PS
        sigma = math.sqrt((layout.scanner.tof_fwhm_ps * MM_PER_PS / FWHM_PER_SIGMA) ** 2 + width**2 / 12)
        information *= min(1.0, width / (2 * math.sqrt(math.pi) * sigma))
        lowest = max(lowest, 1 / (math.sqrt(2 * math.pi) * sigma))
    depth = min(grid.shape[0] * grid.voxel_size_mm[0], max(length, grid.voxel_size_mm[0]))
    voxels = length**2 * depth / math.prod(grid.voxel_size_mm) / dispersion(data.scan)
    scales = 1 / np.sqrt(voxels * information * length)
    # A nearly empty frame would ring for hundreds of iterations. In smaller units its few counts hold it firmly.
    busiest = int(counted.argmax())
    amplitude = average(pilot[busiest]) * data.scales[busiest] / scales[busiest]
    scales *= np.sqrt(np.minimum(counted / counted[busiest] * max(1 / _SPARSE_SHARE, amplitude**2), 1))
    return Whitening(
        noise=scales / data.scales,
        scales=scales,
        cell_mm=length,
        blur_cells=data.projector.psf_fwhm_mm / length,
        voxels_per_cell=voxels,
        typical_line=counted / sensitivity,
        typical_factor=average(data.back_projected_factors(None, 2)) / sensitivity,
        lowest_frequency=lowest,
        level=level,
    )
