"""Tests for a spot whose curve the known components do not explain.

A small lesion or a transient is too little of the whole variance to be a principal component. Chi-squared tests look
for any curve at all, and with more power for a step up or down that lasts a few frames.
"""

import numpy as np
from scipy.special import chdtrc

from petrecon._filters import gaussian_blur
from petrecon.geometry import ImageGrid
from petrecon.reconstruction.pilot.whitening import Whitening

_FALSE_ALARMS = 0.15  # per scan; one costs a few per cent in MSE, and a miss erases a lesion
_TESTS_PER_CELL = 7  # peaks of a smooth field, by its Euler characteristic near 5 standard deviations
_TRANSIENT_FRAMES = (2, 3, 4, 6)
_GAUSSIAN_AMPLITUDE = 1.5  # weaker frames have so few counts per cell that their noise comes in spikes
_VARIANCE_POWER = 1.5  # of the local activity: 1 where EM has converged, and 2 where it has not
_SPOTS_PER_CELL = 3  # along each axis
_UNUSUAL = 4.0  # times the RMS departure from the first component
_CANDIDATES = 1500
_CHUNK = 4096


class RareCurves:
    """The whitened pilot's curves at spots all over the object, each frame of each with its own variance."""

    def __init__(self, pilot: np.ndarray, whitening: Whitening, grid: ImageGrid) -> None:
        cell, size = whitening.cell_mm, np.array(grid.voxel_size_mm)
        strides = np.maximum(cell / _SPOTS_PER_CELL // size, 1).astype(int)
        spots = tuple(slice(None, None, stride) for stride in strides)
        self._inside, self._size, self._cell = whitening.inside[spots], size * strides, cell
        self._voxels = np.argwhere(self._inside) * strides
        self._n_tests = _TESTS_PER_CELL * max(whitening.inside.sum() / whitening.voxels_per_cell, 10)
        curves, levels = [], []
        for frame, noise in zip(pilot, whitening.noise):
            smooth = gaussian_blur(frame, 0.7 * cell, grid.voxel_size_mm)[spots] / np.float32(noise)
            curves.append(smooth[self._inside])
            levels.append(gaussian_blur(smooth, cell, self._size)[self._inside])
        self._busy = np.square(curves).sum(axis=1) > _GAUSSIAN_AMPLITUDE**2 * self._inside.sum()
        self._curves, level = np.array(curves)[self._busy].T, np.array(levels)[self._busy].T
        share = whitening.level[spots][self._inside]
        self._precision = np.maximum(level * share.sum() / (share @ level), 0.05) ** (-_VARIANCE_POWER / 2)

    def _explained(self, known: np.ndarray, spots: slice | np.ndarray) -> np.ndarray:
        """Per spot, an orthonormal basis of the known curves in units of its own noise."""
        return np.linalg.qr(self._precision[spots, :, None] * known)[0]

    def _local_mean(self, values: np.ndarray) -> np.ndarray:
        images = np.zeros((2, *self._inside.shape), np.float32)
        images[0, self._inside], images[1, self._inside] = values, 1
        total, weight = gaussian_blur(images, 5 * self._cell, self._size * (4, 1, 1))[:, self._inside]
        return total / weight

    def most_unusual(self, known: np.ndarray) -> np.ndarray | None:
        """The curve of the spot that departs most from the first of `known`, if it does so far more than the rest."""
        departure = np.square(self._curves @ known[self._busy, 1:]).sum(axis=1)
        if departure.max() <= _UNUSUAL**2 * departure.mean():
            return None
        curve = known @ (self._curves[departure.argmax()] @ known[self._busy])
        curve[self._busy] = self._curves[departure.argmax()]
        return curve

    def strongest(self, known: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """A curve that is unlikely to be noise, beyond the columns of `known`, and its voxel, if there is one."""
        busy, n = self._busy, int(self._busy.sum()) - known.shape[1]
        if n < 2:
            return None
        residuals = self._curves * self._precision
        for start in range(0, len(residuals), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            explained = self._explained(known[busy], chunk)
            residuals[chunk] -= (explained @ (residuals[chunk, None] @ explained).swapaxes(1, 2))[..., 0]
        # What is left of the noise level changes slowly, and a spot must not raise its own threshold.
        energy = np.square(residuals).sum(axis=1)
        noise = np.maximum(self._local_mean(np.minimum(energy, 2.5 * self._local_mean(energy))) / n, 1e-12)
        spots = np.argsort(energy / noise)[-_CANDIDATES:]
        scores, precision = residuals[spots] / np.sqrt(noise[spots, None]), self._precision[spots]

        frame = np.arange(len(known))[:, None]
        steps = known[:, :1] * np.hstack([(frame >= frame.T) & (frame < frame.T + each) for each in _TRANSIENT_FRAMES])
        whole = np.square(precision) @ np.square(steps[busy])
        explained = (self._explained(known[busy], spots) * precision[..., None]).swapaxes(1, 2) @ steps[busy]
        unexplained = np.maximum(whole - np.square(explained).sum(axis=1), 1e-3 * whole + 1e-30)
        matches = np.square((scores * precision) @ steps[busy]) / unexplained

        # Overlapping steps are far from independent: they count as about two tests per frame.
        any_curve, a_step = chdtrc(n, np.square(scores[-1]).sum()), 2 * n * chdtrc(1, matches.max())
        if min(any_curve, a_step) * self._n_tests > _FALSE_ALARMS:
            return None
        if a_step < any_curve:
            spot, step = np.unravel_index(matches.argmax(), matches.shape)
            return steps[:, step], self._voxels[spots[spot]]
        curve = np.zeros(len(known))
        curve[busy] = scores[-1] / precision[-1]
        return curve, self._voxels[spots[-1]]
