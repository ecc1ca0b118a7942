"""The noise of a finished image: its level in each frame, its size from place to place, and its spectrum."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from petrecon.geometry import ImageGrid
from petrecon.kernels.filters import FWHM_PER_SIGMA, gaussian_blur, mix
from petrecon.reconstruction.solvers.preconditioner import cosine_frequencies, to_cosines

_MOST_SIGNAL, _MOST_SAMPLES = 5, 6  # principal components that are left out, and that are taken as noise
_ROUNDS = 5
_STANDS_OUT = 2.0  # the variance of a component of signal, divided by that of one of noise
_LEAST_SHARED = 0.05  # of a frame's variance
_LOCAL_CELLS = 1.5  # the FWHM over which the noise's variance is taken
_FLOOR = 0.02  # of the spectrum's peak. What a filter has damped by more is not trusted
_BANDS = 20  # along each axis, to which the spectrum is smoothed


@dataclass(frozen=True)
class ImageNoise:
    """Frame t has the noise `levels[t]` x √`variance` x a stationary field, whose cosine coefficients have the
    variances `spectrum`. The last two are (z, y, x), and `variance` is 1 at a typical place in the object.
    """

    levels: np.ndarray
    variance: np.ndarray
    spectrum: np.ndarray
    sample: np.ndarray  # (z, y, x): noise alone, at level 1

    def correlation_fwhm_mm(self, grid: ImageGrid) -> float:
        """That of the Gaussian filter which would give white noise the same mean squared frequency in a plane."""
        _, y, x = cosine_frequencies(grid)
        return FWHM_PER_SIGMA * float(np.sqrt(self.spectrum.sum() / (self.spectrum * (x**2 + y**2)).sum()))


def measured_noise(frames: np.ndarray, weights: np.ndarray, grid: ImageGrid, cell_mm: float) -> ImageNoise:
    """Of (frame, z, y, x). The voxels' `weights` are 0 outside the object, and under 1 in hot organs."""
    if len(frames) > 1:
        (levels, samples), passed = _apart_from_curves(frames, weights, grid, cell_mm), None
    else:
        levels, (samples, passed) = np.ones(1), _apart_from_structure(frames, weights, grid, cell_mm)
    inside, squares = weights > 0, np.square(samples).mean(axis=0)
    local, share = gaussian_blur(
        np.array([squares * inside, inside], np.float32), _LOCAL_CELLS * cell_mm, grid.voxel_size_mm
    )
    local = np.where(inside, local / np.maximum(share, 1e-3), local)
    typical = max(float(np.average(np.sqrt(local[inside]), weights=weights[inside])) ** 2, 1e-30)
    variance = np.clip(local / np.float32(typical), 0.1, None)
    # A soft edge keeps the object's outline from leaking into the high frequencies.
    window = gaussian_blur(inside.astype(np.float32), cell_mm, grid.voxel_size_mm) ** 2 / np.sqrt(variance)
    power = np.square(to_cosines(samples * window)).mean(axis=0) / np.mean(np.square(window) * variance)
    power = ndimage.gaussian_filter(power, [n / _BANDS / 2 for n in power.shape], mode="reflect")
    if passed is not None:  # where little passes, the spectrum is continued flat
        is_known = passed > 0.5
        power = np.where(
            is_known,
            power / np.maximum(passed, 0.5) ** 2,
            (power / np.maximum(passed, 0.5) ** 2)[is_known].max(initial=0),
        )
    return ImageNoise(levels, variance, np.maximum(power, _FLOOR * power.max() + 1e-30), samples[0])


def _apart_from_curves(
    frames: np.ndarray, weights: np.ndarray, grid: ImageGrid, cell_mm: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's level of noise, and some images of noise alone at level 1, by factor analysis.

    The signal lies in a few principal components. What is left of a frame without them is its noise, once the
    frames are scaled to equal noise. So scales and components are found in turn, from the fine detail of the frames.
    """
    inside, size = weights > 0, grid.voxel_size_mm
    bands = (gaussian_blur(each, 0.4 * cell_mm, size) - gaussian_blur(each, 1.2 * cell_mm, size) for each in frames)
    detail = np.array([(each * weights)[inside] for each in bands])
    gram, n = (detail @ detail.T).astype(float) / inside.sum(), len(frames)
    variances = np.maximum(np.diag(gram), 1e-8 * gram.max() + 1e-30)
    # A nearly empty frame shares no detail with any other. It is all noise, but would pass for a component of its own.
    shared = (np.square(gram - np.diag(np.diag(gram))) / np.outer(variances, variances)).max(axis=1)
    least = np.where(shared < _LEAST_SHARED, 1, 1e-3) * variances
    # One component too many would take a single frame for signal, noise and all. So they are added while one stands
    # out.
    for n_signal in range(1, int(np.clip(n // 4, 1, _MOST_SIGNAL)) + 1):
        for _ in range(_ROUNDS):
            scaled = gram / np.sqrt(np.outer(variances, variances))
            sizes, rest = (each[..., :-n_signal] for each in np.linalg.eigh(scaled))
            outside = rest @ rest.T
            left = np.diag(outside @ scaled @ outside) / np.maximum(np.diag(outside), 0.05)
            variances = np.maximum(variances * left, least)
        if sizes[-1] < _STANDS_OUT * np.median(sizes):
            break
    # The middle of the rest: its largest components may hold a trace of signal, and its smallest empty frames.
    chosen = rest[:, max(rest.shape[1] // 2 - _MOST_SAMPLES // 2, 0) :][:, :_MOST_SAMPLES]
    return np.sqrt(variances), mix(chosen.T / np.sqrt(variances), frames)


def _apart_from_structure(
    frames: np.ndarray, weights: np.ndarray, grid: ImageGrid, cell_mm: float
) -> tuple[np.ndarray, np.ndarray]:
    """A single frame's finest detail, without its edges; and the share of each frequency that this detail holds."""
    fwhm_mm = 0.4 * cell_mm
    detail = frames - gaussian_blur(frames, fwhm_mm, grid.voxel_size_mm)
    limit = 4 * np.median(np.abs(detail[0][weights > 0]))
    squared = sum(each**2 for each in cosine_frequencies(grid))
    return np.clip(detail, -limit, limit), 1 - np.exp(-squared * (fwhm_mm / FWHM_PER_SIGMA) ** 2 / 2)
