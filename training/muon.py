"""Muon (Jordan et al. 2024): gradient descent with momentum, whose step for each matrix has equal singular values."""

import numpy as np

_QUINTIC = (3.4445, -4.7750, 2.0315)  # five steps of it take singular values from between 0.002 and 1 to near 1


def orthogonalised(matrices: np.ndarray) -> np.ndarray:
    """Near U Vᵀ, for each U S Vᵀ of (..., row, column), by Newton-Schulz iterations. Best with few columns."""
    x = matrices / (np.linalg.norm(matrices, axis=(-2, -1), keepdims=True) + 1e-20)
    (a, b, c), identity = _QUINTIC, np.eye(x.shape[-1], dtype=x.dtype)
    for _ in range(5):
        gram = np.ascontiguousarray(x.swapaxes(-2, -1)) @ x
        x = x @ (a * identity + b * gram + c * gram @ gram)
    return x


class Muon:
    """Changes `values` in place. They are (..., row, column); a vector is one column, and takes steps of length 1."""

    def __init__(self, values: np.ndarray, decay: float, momentum: float = 0.9) -> None:
        self._values, self._decay, self._momentum, self._sum = values, decay, momentum, np.zeros_like(values)

    def step(self, gradient: np.ndarray, rates: np.ndarray) -> None:
        self._sum = self._momentum * self._sum + gradient
        self._values -= rates * (orthogonalised(gradient + self._momentum * self._sum) + self._decay * self._values)
