"""Tests for a spot whose curve the known components do not explain.

A small lesion or a transient is too little of the whole variance to be a principal component. Chi-squared tests look
for any curve at all, and with more power for a step up or down that lasts a few frames.
"""

import numpy as np
from scipy.special import chdtrc

from petrecon.geometry import ImageGrid
from petrecon.kernels.filters import gaussian_blur
from petrecon.reconstruction.parameters import PARAMETERS
from petrecon.reconstruction.pilot.whitening import Whitening

_CANDIDATES = 1500  # voxels with the largest residuals, which are tested for transients
_CHUNK = 4096


class OutlierCurves:
    """The whitened pilot's curves at spots all over the object, each frame of each with its own variance."""

    def __init__(self, pilot: np.ndarray, whitening: Whitening, grid: ImageGrid) -> None:
        cell, size = whitening.cell_mm, np.array(grid.voxel_size_mm)
        strides = np.maximum(cell / PARAMETERS.samples_per_cell // size, 1).astype(int)
        spots = tuple(slice(None, None, stride) for stride in strides)
        self._inside, self._size, self._cell = whitening.inside[spots], size * strides, cell
        self._voxels = np.argwhere(self._inside) * strides
        self._n_tests = PARAMETERS.tests_per_cell * max(whitening.inside.sum() / whitening.likelihood_weight, 10)
        curves, levels, self._weights = [], [], whitening.voxel_weights[spots][self._inside]
        for frame, noise in zip(pilot, whitening.noise):
            smooth = gaussian_blur(frame, PARAMETERS.outlier_smoothing * cell, grid.voxel_size_mm)[spots] / np.float32(
                noise
            )
            curves.append(smooth[self._inside])
            levels.append(gaussian_blur(smooth, cell, self._size)[self._inside])
        self._busy = (
            np.square(curves * self._weights).sum(axis=1) > PARAMETERS.gaussian_amplitude**2 * self._inside.sum()
        )
        self._curves, level = np.array(curves)[self._busy].T, np.array(levels)[self._busy].T
        share = np.minimum(whitening.relative_activity, 1)[spots][self._inside]
        self._precision = np.maximum(level * share.sum() / (share * self._weights @ level), 0.05) ** (
            -PARAMETERS.variance_power / 2
        )

    def _explained(self, known: np.ndarray, spots: slice | np.ndarray) -> np.ndarray:
        """Per spot, an orthonormal basis of the known curves in units of its own noise."""
        return np.linalg.qr(self._precision[spots, :, None] * known)[0]

    def _fitted(self, known: np.ndarray, spots: slice, curves: np.ndarray) -> np.ndarray:
        """The part of each spot's curve, in units of its own noise, that the known curves explain: least squares."""
        precision, n = self._precision[spots], known.shape[1]
        normal = (np.square(precision) @ (known[:, :, None] * known[:, None]).reshape(len(known), -1)).reshape(-1, n, n)
        amounts = np.linalg.solve(normal + 1e-9 * np.eye(n), ((curves * precision) @ known)[..., None])
        return precision * (amounts[..., 0] @ known.T)

    def _local_mean(self, values: np.ndarray) -> np.ndarray:
        images = np.zeros((2, *self._inside.shape), np.float32)
        images[0, self._inside], images[1, self._inside] = values, 1
        # Each plane has its own: the end planes are far noisier than their neighbours.
        total, weight = gaussian_blur(images, PARAMETERS.noise_smoothing * self._cell, self._size[1:])[:, self._inside]
        return total / weight

    def most_unusual(self, known: np.ndarray) -> np.ndarray | None:
        """The curve of the spot that departs most from the first of `known`, if it does so far more than the rest."""
        departure = np.square(self._curves @ known[self._busy, 1:]).sum(axis=1) * self._weights**2
        if departure.max() <= PARAMETERS.unusual_departure**2 * departure.mean():
            return None
        curve = known @ (self._curves[departure.argmax()] @ known[self._busy])
        curve[self._busy] = self._curves[departure.argmax()]
        return curve

    def most_significant(self, known: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Find the time-activity curve that the basis `known`, (frame, component), explains least well.

        At each sampled voxel, `known` is fitted by weighted least squares. The residual r, scaled to unit variance, has
        n = usable frames - components degrees of freedom, and is tested twice:

            any shape     ‖r‖² against χ²(n)
            a transient   (sᵀr)² / ‖s⊥‖² against χ²(1), with its p-value multiplied by 2n for the windows tried

        s is the first component inside a window of a few frames, and s⊥ its part outside the span of `known`. The
        smaller p-value is multiplied by the number of independent tests in the object (Bonferroni).

        Returns the curve and its voxel (z, y, x) if that is at most `false_alarms`, and else None.
        """
        busy, n = self._busy, int(self._busy.sum()) - known.shape[1]
        if n < 2:
            return None
        residuals = self._curves * self._precision
        for start in range(0, len(residuals), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            residuals[chunk] -= self._fitted(known[busy], chunk, residuals[chunk])
        # What is left of the noise level changes slowly, and a spot must not raise its own threshold.
        energy = np.square(residuals).sum(axis=1)
        noise = np.maximum(self._local_mean(np.minimum(energy, 2.5 * self._local_mean(energy))) / n, 1e-12)
        spots = np.argsort(energy / noise)[-_CANDIDATES:]
        scores, precision = residuals[spots] / np.sqrt(noise[spots, None]), self._precision[spots]

        frame = np.arange(len(known))[:, None]
        steps = known[:, :1] * np.hstack(
            [(frame >= frame.T) & (frame < frame.T + each) for each in PARAMETERS.transient_frames]
        )
        whole = np.square(precision) @ np.square(steps[busy])
        explained = (self._explained(known[busy], spots) * precision[..., None]).swapaxes(1, 2) @ steps[busy]
        unexplained = np.maximum(whole - np.square(explained).sum(axis=1), 1e-3 * whole + 1e-30)
        matches = np.square((scores * precision) @ steps[busy]) / unexplained

        # Overlapping steps are far from independent: they count as about two tests per frame.
        any_curve, a_step = chdtrc(n, np.square(scores[-1]).sum()), 2 * n * chdtrc(1, matches.max())
        if min(any_curve, a_step) * self._n_tests > PARAMETERS.false_alarms:
            return None
        if a_step < any_curve:
            spot, step = np.unravel_index(matches.argmax(), matches.shape)
            return steps[:, step], self._voxels[spots[spot]]
        curve = np.zeros(len(known))
        curve[busy] = scores[-1] / precision[-1]
        return curve, self._voxels[spots[-1]]
