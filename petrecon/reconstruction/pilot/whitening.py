"""Units in which every frame has the same noise, so that one step size and one weight serve them all."""

import math
from dataclasses import dataclass

import numpy as np

from petrecon._filters import FWHM_PER_SIGMA, gaussian_blur
from petrecon.reconstruction.likelihood.em import COUNTS
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.parameters import PARAMETERS


@dataclass(frozen=True)
class Whitening:
    """Activity is `noise` times the whitened image u, in which a resolution element ℓ has noise of order 1.

    With the criterion multiplied by `likelihood_weight`, the data term's curvature is about 2 / (ℓ |ω|) at angular
    frequency ω, whatever the counts, scanner and voxel size. Prior weights are then pure numbers.
    """

    noise: np.ndarray  # σ per frame, in the image's unit
    scales: np.ndarray  # per frame, from u to what is projected
    cell_mm: float
    blur_cells: float  # the FWHM of the resolution model
    likelihood_weight: float  # w: the voxels in a cell, over the data's dispersion
    typical_line: np.ndarray  # per frame, A x + offset on lines through the object
    typical_factor: float
    lowest_frequency: float  # rad/mm, below which the curvature stops growing
    relative_activity: np.ndarray  # (z, y, x): the smooth image of all counts, over its own typical value

    @property
    def gains(self) -> np.ndarray:
        """Per frame, from a back-projection to the whitened criterion's gradient."""
        return (self.likelihood_weight * self.scales).astype(np.float32)

    @property
    def inside(self) -> np.ndarray:
        """Where the object is."""
        return self.relative_activity > min(PARAMETERS.object_level, 0.5 * float(self.relative_activity.max()))


def whiten(data: PoissonData, pilot: np.ndarray) -> Whitening:
    """Measure each frame's noise level σ from its back-projected counts.

    With ⟨·⟩ the mean over the object, weighted by activity, a frame's Fisher information per mm of line is
    I = ⟨s⟩² / ⟨Aᵀy⟩, where s is the sensitivity and y the counts. With TOF it is multiplied by Δ / (2 √π σ_t), for bins
    of width Δ and a timing kernel of standard deviation σ_t. Then σ = 1 / (scale x √(w I ℓ)).
    """
    p, grid, resolution = PARAMETERS, data.grid, data.model.resolution
    length = resolution.cell_mm
    mean_image = np.tensordot(data.scales, pilot, 1)
    # Counts from outside the image, and background that was not given, pile up on its rim.
    core = data.support & grid.disc(max(grid.radius_mm - p.rim_cells * length, 0.8 * grid.radius_mm))
    core = core if core.any() else data.support
    mean_image *= core
    if not mean_image.any():
        mean_image = core.astype(np.float32)
    level = gaussian_blur(mean_image, length, grid.voxel_size_mm) * core
    level /= np.float32(np.square(level).sum(dtype=float) / level.sum(dtype=float))
    mean_image /= mean_image.sum(dtype=float)

    def average(image: np.ndarray) -> float:
        return float((mean_image * image).sum(dtype=float))

    sensitivity = np.array([average(each) for each in data.sensitivity])
    counted = np.array([average(frame) for frame in data.sweep(COUNTS, None)])
    counted = np.maximum(counted, p.quietest_frame * counted.max() or 1.0)
    information, lowest = sensitivity**2 / counted, p.lowest_frequency / grid.radius_mm
    if width := resolution.tof_bin_mm:
        sigma = math.sqrt((resolution.tof_fwhm_mm / FWHM_PER_SIGMA) ** 2 + width**2 / 12)
        information *= min(1.0, width / (2 * math.sqrt(math.pi) * sigma))
        lowest = max(lowest, 1 / (math.sqrt(2 * math.pi) * sigma))
    depth = min(grid.shape[0] * grid.voxel_size_mm[0], max(length, grid.voxel_size_mm[0]))
    voxels = length**2 * depth / math.prod(grid.voxel_size_mm) / data.model.dispersion(data.counts)
    scales = 1 / np.sqrt(voxels * information * length)
    # A nearly empty frame would ring for hundreds of iterations. In smaller units its few counts hold it firmly.
    busiest = int(counted.argmax())
    amplitude = average(pilot[busiest]) * data.scales[busiest] / scales[busiest]
    scales *= np.sqrt(np.minimum(counted / counted[busiest] * max(1 / p.sparse_frame, amplitude**2), 1))
    return Whitening(
        noise=scales / data.scales,
        scales=scales,
        cell_mm=length,
        blur_cells=resolution.psf_fwhm_mm / length,
        likelihood_weight=voxels,
        typical_line=counted / sensitivity,
        typical_factor=average(data.model.squared_factors()) / float(sensitivity.mean()),
        lowest_frequency=lowest,
        relative_activity=level,
    )
