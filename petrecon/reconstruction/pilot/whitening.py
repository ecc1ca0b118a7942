"""Units in which every frame has the same noise, so that one step size and one weight serve them all."""

import math
from dataclasses import dataclass

import numpy as np

from petrecon.geometry import ImageGrid
from petrecon.kernels.bfloat16 import widened
from petrecon.kernels.filters import FWHM_PER_SIGMA, gaussian_blur
from petrecon.reconstruction.likelihood.em import COUNTS
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.likelihood.shard import BinOperation, Bins
from petrecon.reconstruction.parameters import DEFAULTS, Parameters

_LEAST_MEAN = 0.01  # counts; one count where the pilot expects next to none must not decide alone


def _information(frame: int, values: np.ndarray, bins: Bins) -> None:
    line = np.maximum(values + bins["offsets"], _LEAST_MEAN / widened(bins["factors"]))
    values[:] = bins["counts"] / np.square(line)


_INFORMATION = BinOperation(_information, ("counts", "factors", "offsets"))  # back-projects f² y / ȳ²


@dataclass(frozen=True)
class Whitening:
    """Activity is `noise` times the whitened image u, in which a resolution element ℓ has noise of order 1.

    With the criterion multiplied by `likelihood_weight`, the data term's curvature is about 2 / (ℓ |ω|) at angular
    frequency ω, whatever the counts, scanner and voxel size. Prior weights are then pure numbers.
    """

    noise: np.ndarray  # σ per frame, in the image's unit
    cell_mm: float
    blur_cells: float  # the FWHM of the resolution model
    likelihood_weight: float  # w: the voxels in a cell
    relative_activity: np.ndarray  # (z, y, x): the smooth image of all counts, over its own typical value
    exposure: np.ndarray  # by voxel or by plane: the variance of the data term's gradient, divided by its usual one
    inside: np.ndarray  # (z, y, x): where the object is
    voxel_weights: np.ndarray  # 0 outside the object. Inside, they scale a hot voxel's curve down to a typical size

    def levels(self, images: np.ndarray) -> np.ndarray:
        """Each frame's typical activity: its median in the object."""
        return np.array([np.median(frame[self.inside]) for frame in images])


@dataclass(frozen=True)
class CountWhitening(Whitening):
    """With what the Poisson term needs too."""

    scales: np.ndarray  # per frame, from u to what is projected
    typical_line: np.ndarray  # per frame, A x + offset on lines through the object
    typical_factor: float
    lowest_frequency: float  # rad/mm, below which the curvature stops growing

    @property
    def gains(self) -> np.ndarray:
        """Per frame, from a back-projection to the whitened criterion's gradient."""
        return (self.likelihood_weight * self.scales).astype(np.float32)


def object_of(level: np.ndarray, p: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """`Whitening.inside` and `voxel_weights`, from the relative activity."""
    inside = level > min(p.object_level, 0.5 * float(level.max()))
    return inside, inside / np.maximum(level / np.float32(p.hot_level), 1)


def voxels_per_cell(grid: ImageGrid, cell_mm: float) -> float:
    depth = min(grid.shape[0] * grid.voxel_size_mm[0], max(cell_mm, grid.voxel_size_mm[0]))
    return cell_mm**2 * depth / math.prod(grid.voxel_size_mm)


def whiten(data: PoissonData, pilot: np.ndarray, p: Parameters = DEFAULTS) -> CountWhitening:
    """Measure each frame's noise level σ from its Fisher information in the object.

    With ⟨·⟩ the mean over the object, in which no voxel counts for more than a typical one, the information per mm of
    line is I = ⟨Aᵀ(f² y / ȳ²)⟩, for the factors f, the counts y and the pilot's means ȳ. The noisy lines through a hot
    organ add little to it, and take nothing away. It is at least ⟨s⟩² / ⟨Aᵀy⟩, with s the sensitivity (Cauchy-Schwarz),
    which holds up a frame with too few counts to show it. With TOF it is multiplied by Δ / (2 √π σ_t), for bins
    of width Δ and a timing kernel of standard deviation σ_t. Then σ = 1 / (scale x √(w I ℓ)).
    """
    grid, resolution = data.grid, data.model.resolution
    length = resolution.cell_mm
    level = relative_activity(data, pilot, p)
    inside, voxel_weights = object_of(level, p)
    shares = np.minimum(level, 1) * (level > p.object_level)
    shares /= shares.sum(dtype=float)

    def average(image: np.ndarray) -> float:
        return float((shares * image).sum(dtype=float))

    sensitivity = np.array([average(each) for each in data.sensitivity])
    counted = np.array([average(frame) for frame in data.sweep(COUNTS, None)])
    observed = np.array([average(frame) for frame in data.sweep(_INFORMATION, pilot)])
    counted = np.minimum(counted, sensitivity**2 / np.maximum(observed, 1e-30))
    counted = np.maximum(counted, p.quietest_frame * counted.max() or 1.0)
    information, lowest = sensitivity**2 / counted, p.lowest_frequency / grid.radius_mm
    if width := resolution.tof_bin_mm:
        sigma = math.sqrt((resolution.tof_fwhm_mm / FWHM_PER_SIGMA) ** 2 + width**2 / 12)
        information *= min(1.0, width / (2 * math.sqrt(math.pi) * sigma))
        lowest = max(lowest, 1 / (math.sqrt(2 * math.pi) * sigma))
    voxels = voxels_per_cell(grid, length)
    scales = 1 / np.sqrt(voxels * information * length)
    # A nearly empty frame would ring for hundreds of iterations. In smaller units its few counts hold it firmly.
    busiest = int(counted.argmax())
    amplitude = average(pilot[busiest] / np.maximum(level, 1)) * data.scales[busiest] / scales[busiest]
    scales *= np.sqrt(np.minimum(counted / counted[busiest] * max(1 / p.sparse_frame, amplitude**2), 1))
    exposure = np.ones(grid.shape[0])
    if data.model.n_beds > 1:
        seen = data.sensitivity.mean(axis=0)
        by_plane = (shares * seen).sum(axis=(1, 2)) / np.maximum(shares.sum(axis=(1, 2)), 1e-30)
        exposure = np.maximum(by_plane / average(seen), 1)
    return CountWhitening(
        noise=scales / data.scales,
        scales=scales,
        cell_mm=length,
        blur_cells=resolution.psf_fwhm_mm / length,
        likelihood_weight=voxels,
        typical_line=counted / sensitivity,
        typical_factor=average(data.model.squared_factors()) / float(sensitivity.mean()),
        lowest_frequency=lowest,
        relative_activity=level,
        exposure=exposure.astype(np.float32)[:, None, None],
        inside=inside,
        voxel_weights=voxel_weights,
    )


def typical_value(values: np.ndarray, haze: float) -> float:
    """The lowest L that is the median of the values x when each has the weight min(x, L).

    Faint voxels count by their activity, so air and blurred edges count for little. No voxel counts for more than a
    typical one, so a hot organ counts by its volume alone. Values under twice the `haze` in the air are left out.
    """
    above = values[values > min(2 * haze, 0.5 * float(values.max()))]
    ordered = np.sort(above[:: len(above) // 2**16 + 1]).astype(float)
    sums, n = np.cumsum(ordered), len(ordered)
    # For L = ordered[i], the weight below it is sums[i], and that above it is (n - 1 - i) L.
    return float(ordered[np.argmax(sums >= (n - 1 - np.arange(n)) * ordered)])


def relative_activity(data: PoissonData, pilot: np.ndarray, p: Parameters = DEFAULTS) -> np.ndarray:
    """(z, y, x): the smooth image of all counts, over its typical value in the object."""
    grid, length = data.grid, data.model.resolution.cell_mm
    # Counts from outside the image, and background that was not given, pile up on its rim.
    radius_mm = max(grid.radius_mm - p.rim_cells * length, 0.8 * grid.radius_mm)
    core = data.support & grid.disc(radius_mm)
    core = core if core.any() else data.support
    level = gaussian_blur(np.tensordot(data.scales, pilot, 1) * core, length, grid.voxel_size_mm) * core
    if not level.any():
        return core.astype(np.float32)
    air = core & (~grid.disc(radius_mm - length) if data.model.air is None else data.model.air)
    haze = float(np.median(level[air])) if air.any() else 0.0
    return level / np.float32(typical_value(level[core], haze))


def signal_to_noise(pilot: np.ndarray, whitening: Whitening) -> float:
    """The RMS, in the object, of the whitened curves' length."""
    weights = whitening.voxel_weights
    weighted = (frame * weights / np.float32(noise) for frame, noise in zip(pilot, whitening.noise))
    energy = sum(float(np.vdot(each, each)) for each in weighted)
    energy /= whitening.inside.sum()
    return max(float(np.sqrt(energy)), 1.0)
