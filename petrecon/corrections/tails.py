"""Scaling simulated scatter to the counts outside the patient."""

import numpy as np
import scipy

_TAIL_PRIOR = 0.05  # how much a frame's scale is expected to differ from the scan's
_SCALE_SPREAD = 0.2  # how much the scan's scale is expected to differ from 1
_BEYOND_SPREAD = 0.7
_TURNS = 3
_CLEAR_CHI_SQUARED = 9.0  # three standard deviations
_MODEL_ERROR = 0.02  # of the simulated scatter in one slab's tails


def fitted_parts(
    net: np.ndarray, variance: np.ndarray, simulated: np.ndarray, flat: np.ndarray | None, *, is_due: bool = True
) -> np.ndarray:
    """(4,): the factors on the scatter of the image, on that of its two continuations, and on a flat background.

    The arguments are sums over the tails by (slab, distance from the axis); `simulated` has one for each of the three.
    Their course along the axis tells how much activity lies beyond each end. Scatter falls with the distance, and
    prompt gammas hardly do, which tells those apart. The two courses are fitted in turn: in one fit, a small error of
    the simulation along the axis would pass for a flat background. The first factor is drawn towards 1, and the next
    two towards the first. A flat background that is not `is_due`, as that of prompt gammas is, must clearly show.
    """
    by_slab, by_distance = ((net.sum(axis), variance.sum(axis)) for axis in (1, 0))
    priors = np.array([[1, 0, 0], [-1, 1, 0], [-1, 0, 1]]) / [[_SCALE_SPREAD], [_BEYOND_SPREAD], [_BEYOND_SPREAD]]
    shares, level = _fitted(simulated.sum(axis=2), *by_slab, priors)[0], 0.0
    for _ in range(_TURNS):
        if flat is None:
            break
        scatter = np.tensordot(shares / max(shares[0], 1e-3), simulated.sum(axis=1), 1)
        both, misfit = _fitted(np.array([scatter, flat.sum(axis=0)]), *by_distance, priors[:1, :2])
        if not (
            is_due or level or _fitted(scatter[None], *by_distance, priors[:1, :1])[1] > misfit + _CLEAR_CHI_SQUARED
        ):
            break
        level = both[1]
        shares = _fitted(simulated.sum(axis=2), by_slab[0] - level * flat.sum(axis=1), by_slab[1], priors)[0]
    return np.r_[shares, level]


def _fitted(columns: np.ndarray, net: np.ndarray, variance: np.ndarray, priors: np.ndarray) -> tuple[np.ndarray, float]:
    """The factors, not below 0, and their χ². Each row of `priors` is a sum of factors over its spread: the first is
    due to be 1, and the others 0."""
    sigma = np.sqrt(np.maximum(variance, 1.0) + (_MODEL_ERROR * net) ** 2)
    due = np.r_[priors[0, 0], np.zeros(len(priors) - 1)]
    factors, misfit = scipy.optimize.nnls(np.r_[(columns / sigma).T, priors], np.r_[net / sigma, due])
    return factors, misfit**2


def shows_no_scatter(net: float, variance: float, simulated: float, is_unlikely: bool = False) -> bool:
    """Whether the tails, given by their sums, are as good as empty where scatter would have shown, or `is_unlikely`."""
    noise = 3 * np.sqrt(max(variance, 1.0))
    return bool(net < noise + 0.05 * simulated and (is_unlikely or simulated > net + noise))


def tail_scales(net: np.ndarray, variance: np.ndarray, simulated: np.ndarray) -> np.ndarray:
    """Per frame, the factor that fits simulated scatter to the data outside the patient.

    The arguments are each frame's sums over those bins: of prompts less randoms, of prompts, and of the simulated
    counts. Noisy frames are drawn towards the scan's factor, and a noisy factor of the scan towards 1.
    """
    variance, simulated = np.maximum(variance, 1.0), np.asarray(simulated, float)
    information = simulated**2 / variance
    usual = _SCALE_SPREAD**-2
    overall = (float((simulated * net / variance).sum()) + usual) / (float(information.sum()) + usual)
    prior = 1 / (_TAIL_PRIOR * max(overall, 0.1)) ** 2
    return np.maximum((simulated * net / variance + prior * overall) / (information + prior), 0)
