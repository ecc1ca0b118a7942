"""The prox of a function that has only a gradient."""

import math

import numpy as np

from petrecon.errors import InputError
from petrecon.proximal.protocols import Array, Functional

_ERROR_LEFT = 0.05  # of the starting point's distance from the prox
_MAX_STEPS = 500


def has_prox(functional: Functional, x: Array) -> bool:
    """Whether the functional defines `prox`. One that does not must have a gradient with a Lipschitz constant."""
    try:
        functional.prox(x, 1.0)
    except NotImplementedError:
        if not math.isfinite(functional.lipschitz):
            raise InputError(
                "a term has neither a prox nor a finite `lipschitz` for its gradient; define one of them"
            ) from None
        return False
    return True


def prox_by_gradient(functional: Functional, v: Array, step: float, start: Array) -> Array:
    """argmin over p of step f(p) + ‖p - v‖² / 2, approached from `start` by Nesterov's method.

    The problem's condition number is κ = 1 + step x lipschitz, and its error in value falls by 1 - 1 / √κ per step
    (Nesterov 2004, section 2.2). Each call removes a fixed share of the error. So in a splitting method that passes the
    last result as `start`, the error vanishes as v settles, and the fixed point is exact.
    """
    condition = 1 + step * functional.lipschitz
    root = math.sqrt(condition)
    rate, momentum = max(1 - 1 / root, 1e-9), (root - 1) / (root + 1)
    p = ahead = start
    for _ in range(min(math.ceil(2 * math.log(_ERROR_LEFT) / math.log(rate)), _MAX_STEPS)):
        previous, p = p, ahead - (step * functional.gradient(ahead) + ahead - v) / condition
        ahead = p + momentum * (p - previous)
    return np.asarray(p, v.dtype)
