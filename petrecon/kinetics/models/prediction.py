"""Exact tissue curves of the compartment models, for fits and for the simulator alike."""

import numpy as np

from petrecon.geometry import Frames
from petrecon.kinetics.models._compartment_kernels import PLASMA, modes_of
from petrecon.kinetics.models.convolution import Curve


def tissue_curves(
    parameters: np.ndarray,
    driver: Curve,
    blood: np.ndarray,
    frames: Frames,
    *,
    family: int = PLASMA,
    averaged: bool = True,
) -> np.ndarray:
    """A curve per row of (K1, k2, k3, k4, vB), or of (R1, k2', BPND) for the reference family.

    `driver` is the plasma or the reference curve; `blood` is whole blood, or the reference, in each frame.
    """
    a, slow, b, fast, direct = modes_of(family, np.ascontiguousarray(np.atleast_2d(parameters), float)).T
    first, second = np.split(driver.convolved(np.r_[slow, fast], frames, averaged=averaged), 2)
    return a[:, None] * first + b[:, None] * second + direct[:, None] * blood
