"""The variance of each frame of curves that come without it, from their scatter about a smooth course."""

import numpy as np

from petrecon.data import Nuclide
from petrecon.geometry import Frames
from petrecon.kinetics.models.problem import Array

_SMOOTH_FROM, _MOST_TERMS = 1 / 30, 6  # of the scan's end; and of the polynomial in ln t
_LEAST_ACTIVITY = 0.02  # of the peak: randoms and scatter are noisy too
_EXPONENTS, _SPREADS = (0.7, -1.0), (0.5, 0.5, 1.5)  # what is expected of α and β, and how sure that and γ are
_ROUNDS = 8


def smooth_basis(frames: Frames, usable: Array) -> tuple[Array, Array]:
    """Polynomials in ln t, (frame, term), and the frames after the first pass on which a curve is one of them."""
    late = usable & (frames.mid_s >= _SMOOTH_FROM * frames.end_s[-1])
    logs = np.log(np.maximum(frames.mid_s, _SMOOTH_FROM * abs(frames.end_s[-1])))
    n_terms = int(np.clip(late.sum() // 2, 2, _MOST_TERMS))
    return np.polynomial.legendre.legvander(2 * (logs - logs[0]) / (np.ptp(logs) or 1) - 1, n_terms - 1), late


def _squared_residuals(values: Array, bases: Array, precisions: Array) -> tuple[Array, Array]:
    """Of weighted least squares on each curve's basis, in units of the variance; and 1 - leverage, their mean."""
    root = np.sqrt(precisions)
    weighted = bases * root[..., None]
    vectors, sizes, _ = np.linalg.svd(weighted / (np.linalg.norm(weighted, axis=1, keepdims=True) + 1e-300), False)
    vectors = vectors * (sizes > 1e-7)[:, None]
    y = (root * values)[..., None]
    residuals = (y - vectors @ (vectors.swapaxes(1, 2) @ y))[..., 0]
    return np.square(residuals), (1 - np.square(vectors).sum(axis=2)) * (root > 0)


def _covariates(curves: Array, frames: Frames) -> Array:
    """(curve, frame, 3): ln C, ln D and t / T. C is averaged with its neighbours, or it would weigh its own noise."""
    padded = np.pad(np.abs(curves), ((0, 0), (1, 1)), "edge")
    level = (padded[:, :-2] + 2 * padded[:, 1:-1] + padded[:, 2:]) / 4
    level = np.log(np.maximum(level / (level.max(axis=1, keepdims=True) + 1e-300), _LEAST_ACTIVITY))
    return np.stack(np.broadcast_arrays(level, np.log(frames.duration_s), frames.mid_s / frames.end_s[-1]), axis=-1)


class NoiseModel:
    """A curve's variance is σ² C^α D^β exp(γ t / T), for its activity C, the frame's duration D and the scan's end T.

    Counting gives α = 1, β = -1 and the nuclide's decay for γ. They are fitted to all curves' residuals together, by
    restricted maximum likelihood (Smyth 2002), and drawn towards those values. Each curve has its own σ. With `weights`
    that were made for the table, the variance is σ² / weight.

    `residuals`, (curve, frame), are noise plus anything in the span of `bases`, (curve, frame, term), on the
    frames `used`.
    """

    def __init__(
        self,
        frames: Frames,
        nuclide: Nuclide | None,
        weights: Array | None,
        curves: Array,
        residuals: Array,
        bases: Array,
        used: Array,
    ) -> None:
        self._frames, self._weights = frames, weights
        expected = np.array([*_EXPONENTS, np.log(2) * frames.end_s[-1] / nuclide.half_life_s if nuclide else 1.0])
        self._exponents, prior = expected, np.diag(np.square(1 / np.array(_SPREADS)))
        covariates, used = _covariates(curves, frames), used & (curves != 0)
        for _ in range(_ROUNDS if weights is None else 0):
            squares, freedom = _squared_residuals(residuals, bases, used / self._shape(curves))
            n_free = np.maximum(freedom.sum(axis=1), 1e-9)[:, None]
            freedom = freedom * (squares.sum(axis=1, keepdims=True) > 0)
            squares = squares * n_free / np.maximum(squares.sum(axis=1, keepdims=True), 1e-300)
            centred = covariates - (np.einsum("ct,ctk->ck", freedom, covariates) / n_free)[:, None]
            score = np.einsum("ct,ctk->k", squares - freedom, centred) / 2 - prior @ (self._exponents - expected)
            step = np.linalg.solve(np.einsum("ct,ctk,ctl->kl", freedom, centred, centred) / 2 + prior, score)
            self._exponents = self._exponents + step / max(np.abs(step).max(), 1)

    def _shape(self, curves: Array) -> Array:
        if self._weights is not None:
            return np.broadcast_to(1 / np.maximum(self._weights, self._weights[self._weights > 0].min()), curves.shape)
        return np.exp(_covariates(curves, self._frames) @ self._exponents)

    def variances(self, curves: Array, residuals: Array, bases: Array, used: Array) -> Array:
        """(curve, frame); NaN where the residuals have no freedom."""
        shape = self._shape(curves)
        squares, freedom = _squared_residuals(residuals, bases, (used & (curves != 0)) / shape)
        n_free = freedom.sum(axis=1)
        return shape * (squares.sum(axis=1) / np.where(n_free > 0.5, n_free, np.nan))[:, None]

    def sigmas_like(self, typical: Array, curves: Array, basis: Array, used: Array) -> Array:
        """Standard deviations of many curves, which all take the `typical` one's course. That is far quicker."""
        sigma = np.sqrt(self._shape(typical)[0])
        apart = np.linalg.qr(basis[used] / sigma[used, None], "complete")[0][:, basis.shape[1] :]
        scores = curves[:, used] @ (apart / sigma[used, None]).astype(curves.dtype)
        return np.sqrt(np.square(scores).sum(axis=1, keepdims=True) / apart.shape[1]) * sigma.astype(curves.dtype)
