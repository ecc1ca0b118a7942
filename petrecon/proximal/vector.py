"""Functionals that couple the entries of an array."""

from typing import Any

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

from petrecon.proximal.operators import Convolution, Identity
from petrecon.proximal.protocols import Array, Functional, Parameter, as_operator
from petrecon.proximal.scalar import L1, Separable, bisect, require
from petrecon.proximal.sets import ConvexSet


class L2(Functional):
    """weight ‖x‖. With `axis`, the sum of the norms along it: group sparsity, or isotropic TV of a gradient."""

    def __init__(self, weight: Parameter = 1.0, *, axis: int | tuple[int, ...] | None = None) -> None:
        require(np.greater_equal(weight, 0), "weight >= 0")
        self.weight, self.axis = weight, axis

    def _norms(self, x: Array) -> Array:
        return np.sqrt(np.square(x).sum(axis=self.axis, keepdims=True))

    def __call__(self, x: Array) -> float:
        return float((self.weight * self._norms(x)).sum(dtype=float))

    def prox(self, x: Array, step: float) -> Array:
        norms = self._norms(x)
        return x * (np.maximum(norms - step * self.weight, 0) / np.where(norms > 0, norms, 1))


class LeastSquares(Functional):
    """‖L x - data‖² / 2. The prox is by FFT for a periodic convolution, and by conjugate gradients otherwise."""

    def __init__(self, data: Array, operator: Any = None) -> None:
        self.data = np.asarray(data, float)
        self.operator = Identity(self.data.shape) if operator is None else as_operator(operator)
        self.lipschitz = self.operator.norm_squared()
        self._back_projection = self.operator.adjoint(self.data)

    def __call__(self, x: Array) -> float:
        return float(np.square(self.operator.forward(x) - self.data).sum()) / 2

    def gradient(self, x: Array) -> Array:
        return self.operator.adjoint(self.operator.forward(x) - self.data)

    def prox(self, x: Array, step: float) -> Array:
        operator, right = self.operator, x + step * self._back_projection
        if operator.frame_bound:
            return right / (1 + step * operator.frame_bound)
        if isinstance(operator, Convolution) and operator.decimation == 1:
            return fft.irfftn(fft.rfftn(right) / (1 + step * np.abs(operator.spectrum) ** 2), x.shape)
        system = LinearOperator((x.size,) * 2, lambda u: u + step * operator.rmatvec(operator.matvec(u)), dtype=float)
        return cg(system, right.ravel(), rtol=1e-13)[0].reshape(x.shape)


class Distance(Functional):
    """φ(distance to a set), for an even potential φ; the distance itself by default. It is smooth if φ is."""

    def __init__(self, convex_set: ConvexSet, potential: Separable | None = None) -> None:
        self.convex_set, self.potential = convex_set, potential or L1()
        self.lipschitz = self.potential.lipschitz

    def _split(self, x: Array) -> tuple[Array, Array, Array]:
        nearest = self.convex_set.project(x)
        distance = np.linalg.norm(x - nearest)
        return nearest, np.array([distance]), (x - nearest) / (distance or 1)

    def __call__(self, x: Array) -> float:
        return self.potential(self._split(x)[1])

    def prox(self, x: Array, step: float) -> Array:
        nearest, distance, direction = self._split(x)
        return nearest + self.potential.prox(distance, step)[0] * direction

    def gradient(self, x: Array) -> Array:
        _, distance, direction = self._split(x)
        return self.potential.gradient(distance)[0] * direction


class PaschHausdorff(Separable):
    """min over u of φ(u) + slope |t - u|: the potential φ with its slope limited. φ is least at 0."""

    def __init__(self, potential: Separable, slope: float) -> None:
        require(slope > 0, "slope > 0")
        self.inner, self.slope = potential, slope

    def potential(self, t: Array) -> Array:
        # The minimiser lies between 0 and t, where φ's slope reaches the limit: there u is the prox of φ at u + slope.
        sign = np.sign(t)
        u = sign * bisect(lambda u: u - np.abs(self.inner.prox(sign * (u + self.slope), 1.0)), 0.0, np.abs(t))
        return self.inner.values(u) + self.slope * np.abs(t - u)

    def prox(self, x: Array, step: float) -> Array:
        return np.clip(self.inner.prox(x, step), x - step * self.slope, x + step * self.slope)


class Perspective(Functional):
    """‖x‖² / ξ for ξ > 0, and 0 at (0, 0). The argument is the vector x with ξ as its last entry."""

    def __call__(self, x: Array) -> float:
        size = float(np.square(x[:-1]).sum())
        return size / float(x[-1]) if x[-1] > 0 else 0.0 if size == x[-1] == 0 else np.inf

    def prox(self, x: Array, step: float) -> Array:
        size, xi = float(np.linalg.norm(x[:-1])), float(x[-1])
        if 4 * step * xi + size**2 <= 0:
            return np.zeros_like(x)
        # The new ξ solves ξ' - ξ = step ‖x‖² / (ξ' + 2 step)².
        high = max(xi, 0) + size**2 / (4 * step)
        new = float(bisect(lambda t: t - xi - step * (size / (t + 2 * step)) ** 2, 0.0, high))
        return np.append(x[:-1] * (new / (new + 2 * step)), new)
