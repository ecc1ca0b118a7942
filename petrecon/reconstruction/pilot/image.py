"""A quick, smooth image to start from and to learn from."""

import numpy as np

from petrecon.kernels.compiling import in_runs
from petrecon.kernels.filters import gaussian_blur, per_frame
from petrecon.reconstruction.likelihood.em import EM_RATIO, em_update, subset_sensitivities, uniform_start
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.parameters import DEFAULTS, Parameters

_FRAMES_AT_ONCE = 4  # are smoothed, which takes two copies of them


def pilot_image(
    data: PoissonData, p: Parameters = DEFAULTS, *, fwhm_mm: float | None = None, start: np.ndarray | None = None
) -> np.ndarray:
    """(frame, z, y, x) by OSEM with smoothed updates: x ← x G Aᵀ(f y / ȳ) / G s.

    s is the subset's sensitivity, and G a Gaussian of `fwhm_mm`, which is one resolution element by default.
    It begins at `start`, or at a uniform image.
    """
    fwhm_mm, n_subsets = fwhm_mm or data.model.resolution.cell_mm, data.n_pilot_subsets
    images = uniform_start(data)
    floor = p.pilot_floor * per_frame(images.max(axis=(1, 2, 3)))
    if start is not None:
        images = np.maximum(start, floor) * (images > 0)
    size, back = data.grid.voxel_size_mm, np.empty_like(images)
    seen = np.broadcast_to(_well_seen(data, fwhm_mm), images.shape)
    sensitivities = [
        gaussian_blur(each * seen if len(each) > 1 else each, fwhm_mm, size)
        for each in subset_sensitivities(data, n_subsets)
    ]

    def keep_within_bounds(first: int, end: int) -> None:
        for t in range(first, end):
            np.multiply(np.maximum(images[t], floor[t], out=images[t]), seen[t], out=images[t])

    for subset in list(range(n_subsets)) * p.pilot_epochs:
        data.sweep(EM_RATIO, images, subset=(subset, n_subsets), out=back)
        for frames in (slice(t, t + _FRAMES_AT_ONCE) for t in range(0, len(images), _FRAMES_AT_ONCE)):
            sensitivity = sensitivities[subset][frames if len(data.sensitivity) > 1 else slice(1)]
            if len(data.sensitivity) > 1:
                back[frames] *= seen[frames]
            em_update(images[frames], gaussian_blur(back[frames], fwhm_mm, size), sensitivity)
        in_runs(keep_within_bounds, len(images), images.size)
    # Smoothed updates do not conserve counts, and with a handful of them in a subset they can run away.
    excess = np.maximum(data.expected_trues(images) / np.maximum(data.totals, 1e-30), 1)
    images /= per_frame(excess)
    _fill_unseen(data, images, seen)
    _fill_sparse_frames(data, images, fwhm_mm, p)
    return images


def _well_seen(data: PoissonData, fwhm_mm: float) -> np.ndarray:
    """A voxel that has moved out of view would follow its neighbours' updates unchecked, and could grow without end."""
    if len(data.sensitivity) == 1:
        return data.support
    nearby = gaussian_blur(data.sensitivity, fwhm_mm, data.grid.voxel_size_mm)
    return data.support & (data.sensitivity > 0.5 * nearby) & (data.sensitivity > 1e-2 * data.sensitivity.max())


def _fill_unseen(data: PoissonData, images: np.ndarray, seen: np.ndarray) -> None:
    """What a frame did not see is taken from the frames that did, in proportion to its level."""
    if len(data.sensitivity) == 1:
        return
    levels = (data.expected_trues(images) / data.scales).astype(np.float32)
    weights = data.scales * levels
    per_level = np.tensordot(data.scales, images, 1) / np.maximum(np.tensordot(weights, seen, 1), 1e-30)
    for image, own, level in zip(images, seen, levels):
        np.copyto(image, level * per_level, where=~own)


def _fill_sparse_frames(data: PoissonData, images: np.ndarray, fwhm_mm: float, p: Parameters) -> None:
    """A frame with hardly a count per cell takes a busy neighbour's shape, or else the whole scan's.

    Its own image is spikes, some in the air. They would pass for a component, and the solver would not remove them.
    """
    overall, trues = np.tensordot(data.scales, images, 1), np.maximum(data.expected_trues(images), 1e-9)
    n_voxels = overall.sum(dtype=float) ** 2 / max(np.square(overall).sum(dtype=float), 1e-30)
    sides = [min(size / fwhm_mm, 1) for size, n in zip(data.grid.voxel_size_mm, overall.shape) if n > 1]
    own = 1 / (1 + (p.sparse_counts * n_voxels * np.prod(sides) / trues) ** 2)  # the share of its own shape
    for t in np.flatnonzero(own < 0.99).tolist():
        beside = max({max(t - 1, 0), t, min(t + 1, len(images) - 1)}, key=lambda other: trues[other])
        near = own[beside] ** 4 * (beside != t)
        per_count = near * data.scales[beside] / trues[beside] * images[beside] + (1 - near) / trues.sum() * overall
        images[t] = own[t] * images[t] + (1 - own[t]) * trues[t] / data.scales[t] * per_count
