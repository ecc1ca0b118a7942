"""Scaling simulated scatter to the counts outside the patient."""

import numpy as np

_TAIL_PRIOR = 0.05  # how much a frame's scale is expected to differ from the scan's


def tail_scales(net: np.ndarray, variance: np.ndarray, simulated: np.ndarray) -> np.ndarray:
    """Per frame, the factor that fits simulated scatter to the data outside the patient.

    The arguments are each frame's sums over those bins: of prompts less randoms, of prompts, and of the simulated
    counts. Noisy frames are drawn towards the scan's overall factor, and a noisy overall factor towards 1.
    """
    variance, simulated = np.maximum(variance, 1.0), np.asarray(simulated, float)
    information = simulated**2 / variance
    overall = (float((simulated * net / variance).sum()) + 1) / (float(information.sum()) + 1)
    prior = 1 / (_TAIL_PRIOR * max(overall, 0.1)) ** 2
    return np.maximum((simulated * net / variance + prior * overall) / (information + prior), 0)
