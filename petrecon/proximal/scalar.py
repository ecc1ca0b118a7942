"""Separable potentials: Σ φ(xᵢ). Parameters may be arrays that broadcast against x.

The proxes follow Chaux, Combettes, Pesquet and Wajs 2007 (Examples 4.2 to 4.15), in forms that do not cancel.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import xlogy

from petrecon.errors import InputError
from petrecon.proximal.protocols import Array, Functional, Parameter


def soft(x: Array, threshold: Parameter) -> Array:
    return x - np.clip(x, -threshold, threshold)


def root(s: Parameter, c: Parameter) -> Array:
    """The root t ≥ 0 of t² - s t - c, for c ≥ 0."""
    total = np.abs(s) + np.sqrt(np.square(s) + 4 * c)
    return np.where(np.less(s, 0), 2 * c / np.where(total > 0, total, 1), total / 2)


def bisect(increasing: Callable[[Array], Array], low: Parameter, high: Parameter) -> Array:
    """The zero of an increasing function between 0 ≤ low ≤ high, to the last bit at any scale.

    Positive floats are ordered as their bit patterns are, so 63 halvings of those are enough.
    """
    a, b = (np.array(np.abs(end), np.float64).view(np.int64) for end in np.broadcast_arrays(low, high))
    with np.errstate(all="ignore"):
        for _ in range(63):
            middle = np.asarray(a + (b - a) // 2)
            above = increasing(middle.view(np.float64)) >= 0
            a, b = np.where(above, a, middle), np.where(above, middle, b)
    return b.view(np.float64)


def power_prox(x: Array, weight: Parameter, exponent: Parameter) -> Array:
    """The prox of weight |·|^exponent."""
    size, k = np.abs(x), np.maximum(weight, 1e-100) * np.ones(np.shape(x))
    if np.ndim(exponent):
        t = np.zeros(np.shape(x))
        for each in np.unique(exponent):
            chosen = np.broadcast_to(exponent == each, t.shape)
            t[chosen] = power_prox(size[chosen], k[chosen], float(each))
    elif exponent == 4 / 3:
        t = (4 * np.sqrt(k) / 3 * np.sinh(np.arcsinh(27 * size / (16 * k**1.5)) / 3)) ** 3
    elif exponent == 3 / 2:
        t = root(-1.5 * k, size) ** 2
    elif exponent == 2:
        t = size / (1 + 2 * k)
    elif exponent == 3:
        t = 2 * size / (1 + np.sqrt(1 + 12 * k * size))
    elif exponent == 4:
        t = np.sinh(np.arcsinh(3 * np.sqrt(3 * k) * size) / 3) / np.sqrt(3 * k)
    else:
        t = bisect(lambda t: t + exponent * k * t ** (exponent - 1) - size, 0.0, size)
    return np.sign(x) * t


def require(condition: np.ndarray | np.bool_ | bool, rule: str) -> None:
    if not np.all(condition):
        raise InputError(f"a functional's parameters break the rule {rule}; correct them")


class Separable(Functional):
    """A sum over entries. A subclass defines `potential`, and `inside` if its domain is not the whole line."""

    def potential(self, t: Array) -> Array:
        raise NotImplementedError

    def inside(self, t: Array) -> Array:
        return np.ones(np.shape(t), bool)

    def values(self, x: Array) -> Array:
        """φ at each entry, +inf outside its domain."""
        with np.errstate(all="ignore"):
            return np.where(self.inside(x), self.potential(x), np.inf)

    def __call__(self, x: Array) -> float:
        return float(self.values(x).sum(dtype=float))


class L1(Separable):
    """weight |t|: the Laplace prior."""

    def __init__(self, weight: Parameter = 1.0) -> None:
        require(np.greater_equal(weight, 0), "weight >= 0")
        self.weight = weight

    def potential(self, t: Array) -> Array:
        return self.weight * np.abs(t)

    def prox(self, x: Array, step: float) -> Array:
        return soft(x, step * self.weight)


class IntervalSupport(Separable):
    """max(low t, high t): the support function of [low, high]."""

    def __init__(self, low: Parameter, high: Parameter) -> None:
        require(np.less_equal(low, high), "low <= high")
        self.low, self.high = low, high

    def potential(self, t: Array) -> Array:
        return np.maximum(self.low * t, self.high * t)

    def prox(self, x: Array, step: float) -> Array:
        return x - np.clip(x, step * self.low, step * self.high)


class Power(Separable):
    """l1 |t| + quadratic t² + weight |t|^exponent, with an exponent above 1.

    With only `weight` it is the generalised Gaussian prior; with all three, the maximum-entropy prior.
    """

    def __init__(
        self, weight: Parameter = 1.0, exponent: Parameter = 2.0, *, l1: Parameter = 0.0, quadratic: Parameter = 0.0
    ) -> None:
        require(np.greater(exponent, 1), "exponent > 1")
        require(np.minimum(weight, np.minimum(l1, quadratic)) >= 0, "weights >= 0")
        self.weight, self.exponent, self.l1, self.quadratic = weight, exponent, l1, quadratic

    def potential(self, t: Array) -> Array:
        return self.l1 * np.abs(t) + self.quadratic * t**2 + self.weight * np.abs(t) ** self.exponent

    def prox(self, x: Array, step: float) -> Array:
        damping = 1 + 2 * step * self.quadratic
        return power_prox(soft(x, step * self.l1) / damping, step * self.weight / damping, self.exponent)


class Quadratic(Separable):
    """weight t²: the Gaussian prior."""

    def __init__(self, weight: Parameter = 1.0) -> None:
        require(np.greater_equal(weight, 0), "weight >= 0")
        self.weight, self.lipschitz = weight, 2 * float(np.max(weight))

    def potential(self, t: Array) -> Array:
        return self.weight * t**2

    def prox(self, x: Array, step: float) -> Array:
        return x / (1 + 2 * step * self.weight)

    def gradient(self, x: Array) -> Array:
        return 2 * self.weight * x


class Huber(Separable):
    """weight t² / (2 width) within `width` of 0, and weight (|t| - width / 2) beyond."""

    def __init__(self, weight: Parameter = 1.0, width: Parameter = 1.0) -> None:
        require(np.minimum(weight, width) > 0, "weight > 0 and width > 0")
        self.weight, self.width, self.lipschitz = weight, width, float(np.max(weight / width))

    def potential(self, t: Array) -> Array:
        return self.weight * np.where(np.abs(t) <= self.width, t**2 / (2 * self.width), np.abs(t) - self.width / 2)

    def prox(self, x: Array, step: float) -> Array:
        knee = self.width + step * self.weight
        return np.where(np.abs(x) <= knee, x * self.width / knee, x - step * self.weight * np.sign(x))

    def gradient(self, x: Array) -> Array:
        return self.weight * np.clip(x / self.width, -1, 1)


class SmoothedLaplace(Separable):
    """weight |t| - ln(1 + weight |t|)."""

    def __init__(self, weight: Parameter = 1.0) -> None:
        require(np.greater(weight, 0), "weight > 0")
        self.weight, self.lipschitz = weight, float(np.max(weight)) ** 2

    def potential(self, t: Array) -> Array:
        return self.weight * np.abs(t) - np.log1p(self.weight * np.abs(t))

    def prox(self, x: Array, step: float) -> Array:
        return np.sign(x) * root(np.abs(x) - step * self.weight - 1 / self.weight, np.abs(x) / self.weight)

    def gradient(self, x: Array) -> Array:
        return self.weight**2 * x / (1 + self.weight * np.abs(x))


class Gamma(Separable):
    """rate t - log_weight ln t, on t ≥ 0. A log_weight of 0 is the exponential prior; a rate of 0, Burg's entropy."""

    def __init__(self, log_weight: Parameter = 1.0, rate: Parameter = 1.0) -> None:
        require(np.minimum(log_weight, rate) >= 0, "log_weight >= 0 and rate >= 0")
        self.log_weight, self.rate = log_weight, rate

    def inside(self, t: Array) -> Array:
        return t >= 0

    def potential(self, t: Array) -> Array:
        return self.rate * t - xlogy(self.log_weight, t)

    def prox(self, x: Array, step: float) -> Array:
        return root(x - step * self.rate, step * self.log_weight)


class Chi(Gamma):
    """t² / 2 - log_weight ln t, on t > 0. A log_weight of 1 is Rayleigh's."""

    def __init__(self, log_weight: Parameter = 1.0) -> None:
        super().__init__(log_weight, 0.0)

    def potential(self, t: Array) -> Array:
        return t**2 / 2 + super().potential(t)

    def prox(self, x: Array, step: float) -> Array:
        return super().prox(x / (1 + step), step / (1 + step))


class Weibull(Gamma):
    """rate t^exponent - log_weight ln t, on t > 0."""

    def __init__(self, log_weight: Parameter = 1.0, rate: Parameter = 1.0, exponent: Parameter = 2.0) -> None:
        require(np.greater(exponent, 1), "exponent > 1")
        super().__init__(log_weight, rate)
        self.exponent = exponent

    def potential(self, t: Array) -> Array:
        return self.rate * t**self.exponent - xlogy(self.log_weight, t)

    def prox(self, x: Array, step: float) -> Array:
        p, k = self.exponent, self.log_weight
        return bisect(lambda t: t - x + step * (p * self.rate * t ** (p - 1) - k / t), 0.0, root(x, step * k))


class InverseGaussian(Gamma):
    """rate t - log_weight ln t + inverse_weight / t, on t > 0: the generalised inverse Gaussian prior."""

    def __init__(self, log_weight: Parameter = 1.0, rate: Parameter = 1.0, inverse_weight: Parameter = 1.0) -> None:
        require(np.greater(inverse_weight, 0), "inverse_weight > 0")
        super().__init__(log_weight, rate)
        self.inverse_weight = inverse_weight

    def inside(self, t: Array) -> Array:
        return t > 0

    def potential(self, t: Array) -> Array:
        return super().potential(t) + self.inverse_weight / t

    def prox(self, x: Array, step: float) -> Array:
        low = super().prox(x, step)
        high = low + np.cbrt(step * self.inverse_weight)
        return bisect(
            lambda t: t - x + step * (self.rate - self.log_weight / t - self.inverse_weight / t**2), low, high
        )


class SignalDependentGaussian(InverseGaussian):
    """weight (t - data)² / t, on t > 0: Gaussian noise whose variance follows the signal. The data are not 0."""

    def __init__(self, data: Parameter, weight: Parameter = 1.0) -> None:
        super().__init__(0.0, weight, weight * np.square(data))
        self.data = data

    def potential(self, t: Array) -> Array:
        return self.rate * (t - self.data) ** 2 / t


class Triangular(Separable):
    """-ln(1 - t / low) on (low, 0] and -ln(1 - t / high) on (0, high)."""

    def __init__(self, low: Parameter, high: Parameter) -> None:
        require(np.less(low, 0) & np.greater(high, 0), "low < 0 < high")
        self.low, self.high = low, high

    def inside(self, t: Array) -> Array:
        return (t >= self.low) & (t <= self.high)

    def potential(self, t: Array) -> Array:
        return -np.log1p(-t / np.where(t > 0, self.high, self.low))

    def prox(self, x: Array, step: float) -> Array:
        end, size = np.abs(np.where(x > 0, self.high, self.low)), np.abs(x)
        # The smaller root of t² - (end + size) t + (end size - step).
        t = 2 * np.maximum(end * size - step, 0) / (end + size + np.sqrt((end - size) ** 2 + 4 * step))
        return np.sign(x) * np.minimum(t, np.nextafter(end, 0))


class Pearson(Separable):
    """-low_weight ln(t - low) - high_weight ln(high - t): Pearson's type I, with beta and Wigner as special cases."""

    def __init__(
        self, low: Parameter, high: Parameter, low_weight: Parameter = 1.0, high_weight: Parameter = 1.0
    ) -> None:
        require(np.less(low, high) & (np.minimum(low_weight, high_weight) > 0), "low < high and weights > 0")
        self.low, self.high, self.low_weight, self.high_weight = low, high, low_weight, high_weight

    def inside(self, t: Array) -> Array:
        return (t > self.low) & (t < self.high)

    def potential(self, t: Array) -> Array:
        return -self.low_weight * np.log(t - self.low) - self.high_weight * np.log(self.high - t)

    def prox(self, x: Array, step: float) -> Array:
        width = (self.high - self.low) * np.ones(np.shape(x))
        t = self.low + bisect(
            lambda s: s + (self.low - x) + step * (self.high_weight / (width - s) - self.low_weight / s), 0.0, width
        )
        return np.clip(t, np.nextafter(self.low, np.inf), np.nextafter(self.high, -np.inf))
