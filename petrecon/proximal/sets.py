"""Closed convex sets, as indicator functionals: 0 on the set, +inf off it. The prox is the projection."""

from typing import Any

import numpy as np
from scipy import fft

from petrecon.proximal.protocols import Array, Functional, Parameter
from petrecon.proximal.scalar import require

_ROUNDING = 1e-9


class ConvexSet(Functional):
    """A subclass defines `project`. Points within rounding of the set count as on it."""

    def project(self, x: Array) -> Array:
        raise NotImplementedError

    def prox(self, x: Array, step: float) -> Array:
        return self.project(x)

    def __call__(self, x: Array) -> float:
        return 0.0 if np.linalg.norm(x - self.project(x)) <= _ROUNDING * np.linalg.norm(x) else np.inf


class Box(ConvexSet):
    """low ≤ x ≤ high, and x = 0 wherever `support` is false. It is also the uniform prior."""

    def __init__(self, low: Parameter = 0.0, high: Parameter = np.inf, *, support: Array | None = None) -> None:
        require(np.less_equal(low, high), "low <= high")
        self.low, self.high, self.support = low, high, support

    def project(self, x: Array) -> Array:
        clipped = np.clip(x, self.low, self.high)
        return clipped if self.support is None else np.where(self.support, clipped, 0)


class Hyperplane(ConvexSet):
    """⟨normal, x⟩ = offset: a known mean or total. `normal` broadcasts against x."""

    def __init__(self, normal: Parameter, offset: float) -> None:
        require(np.any(normal), "normal != 0")
        self.normal, self.offset = normal, offset

    def _excess(self, product: float) -> float:
        return product - self.offset

    def project(self, x: Array) -> Array:
        normal = np.broadcast_to(self.normal, x.shape)
        return x - self._excess(float(np.vdot(normal, x))) / np.vdot(normal, normal) * normal


class HalfSpace(Hyperplane):
    """⟨normal, x⟩ ≤ offset."""

    def _excess(self, product: float) -> float:
        return max(product - self.offset, 0.0)


class Ball(ConvexSet):
    """‖x - centre‖ ≤ radius."""

    def __init__(self, radius: float, centre: Parameter = 0.0) -> None:
        require(radius >= 0, "radius >= 0")
        self.radius, self.centre = radius, centre

    def project(self, x: Array) -> Array:
        distance = np.linalg.norm(x - self.centre)
        return x if distance <= self.radius else self.centre + (x - self.centre) * (self.radius / distance)


class NullSpace(ConvexSet):
    """L x = 0, for a dense matrix L that acts on the flattened x."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = np.atleast_2d(matrix)
        self._inverse = np.linalg.pinv(self.matrix)

    def project(self, x: Array) -> Array:
        return x - (self._inverse @ (self.matrix @ x.ravel())).reshape(x.shape)


class _FourierSet(ConvexSet):
    """A constraint on the unitary DFT within `band`, a mask in FFT order that is symmetric about frequency 0."""

    def __init__(self, band: Array) -> None:
        self.band = np.asarray(band, bool)
        mirrored = np.roll(np.flip(self.band), 1, tuple(range(self.band.ndim)))
        require(self.band == mirrored, "band[k] == band[-k]")

    def _constrain(self, inside: Array) -> Array:
        raise NotImplementedError

    def project(self, x: Array) -> Array:
        spectrum = fft.fftn(x, norm="ortho")
        spectrum[self.band] = self._constrain(spectrum[self.band])
        return fft.ifftn(spectrum, norm="ortho").real


class FourierMagnitude(_FourierSet):
    """|X_k| ≤ bound in the band. The default bound, 0, makes the spectrum vanish there."""

    def __init__(self, band: Array, bound: float = 0.0) -> None:
        require(bound >= 0, "bound >= 0")
        super().__init__(band)
        self.bound = bound

    def _constrain(self, inside: Array) -> Array:
        return np.minimum(np.abs(inside), self.bound) * np.exp(1j * np.angle(inside))


class FourierEnergy(_FourierSet):
    """Σ |X_k|² ≤ energy over the band."""

    def __init__(self, band: Array, energy: float) -> None:
        require(energy >= 0, "energy >= 0")
        super().__init__(band)
        self._ball = Ball(np.sqrt(energy))

    def _constrain(self, inside: Array) -> Array:
        return self._ball.project(inside)


class FourierPhase(_FourierSet):
    """X_k has the given phase, in radians, in the band."""

    def __init__(self, band: Array, phase: Array) -> None:
        super().__init__(band)
        self._direction = np.exp(1j * phase[self.band])

    def _constrain(self, inside: Array) -> Array:
        return np.maximum((inside * self._direction.conj()).real, 0) * self._direction
