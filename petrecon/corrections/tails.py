"""Scaling simulated scatter to the counts outside the patient."""

import numpy as np
import scipy

_TAIL_PRIOR = 0.05  # how much a frame's scale is expected to differ from the scan's
_SCALE_SPREAD = 0.2  # how much the scan's scale is expected to differ from 1
_BEYOND_SPREAD, _MODEL_ERROR = 0.7, 0.02


def shares_beyond(net: np.ndarray, variance: np.ndarray, simulated: np.ndarray) -> np.ndarray:
    """(1, a, b): how much activity lies beyond each end of the image, against its end planes going on unchanged.

    The arguments are sums over the tails, by slab along the axis; `simulated`, (3, slab), is for the image and for its
    two continuations. s (1, a, b) is fitted by least squares, not below 0, and a and b are drawn towards 1.
    """
    sigma = np.sqrt(np.maximum(variance, 1.0) + (_MODEL_ERROR * net) ** 2)
    priors = np.array([[1, 0, 0], [-1, 1, 0], [-1, 0, 1]]) / [[_SCALE_SPREAD], [_BEYOND_SPREAD], [_BEYOND_SPREAD]]
    fitted = scipy.optimize.nnls(np.r_[(simulated / sigma).T, priors], np.r_[net / sigma, 1 / _SCALE_SPREAD, 0, 0])[0]
    return fitted / fitted[0] if fitted[0] > 0.1 else np.ones(3)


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
