"""Combinators: new functionals whose prox follows from an old one's (Combettes and Wajs 2005, Lemma 2.6)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from petrecon.errors import InputError
from petrecon.proximal.protocols import Array, Functional, Parameter, as_operator
from petrecon.proximal.scalar import Separable, require, soft
from petrecon.proximal.sets import ConvexSet


class Affine(Functional):
    """f(scale (x - shift)): translation, dilation and, with a scale of -1, reflection."""

    def __init__(self, functional: Functional, *, scale: float = 1.0, shift: Parameter = 0.0) -> None:
        require(scale != 0, "scale != 0")
        self.functional, self.scale, self.shift = functional, scale, shift
        self.lipschitz = scale**2 * functional.lipschitz

    def __call__(self, x: Array) -> float:
        return self.functional(self.scale * (x - self.shift))

    def prox(self, x: Array, step: float) -> Array:
        return self.shift + self.functional.prox(self.scale * (x - self.shift), step * self.scale**2) / self.scale

    def gradient(self, x: Array) -> Array:
        return self.scale * self.functional.gradient(self.scale * (x - self.shift))


class PlusQuadratic(Functional):
    """f(x) + curvature ‖x‖² / 2 + ⟨linear, x⟩."""

    def __init__(self, functional: Functional, *, curvature: float = 0.0, linear: Parameter = 0.0) -> None:
        require(curvature >= 0, "curvature >= 0")
        self.functional, self.curvature, self.linear = functional, curvature, linear
        self.lipschitz = functional.lipschitz + curvature

    def __call__(self, x: Array) -> float:
        return self.functional(x) + float(np.sum((self.curvature / 2 * x + self.linear) * x))

    def prox(self, x: Array, step: float) -> Array:
        damping = 1 + step * self.curvature
        return self.functional.prox((x - step * self.linear) / damping, step / damping)

    def gradient(self, x: Array) -> Array:
        return self.functional.gradient(x) + self.curvature * x + self.linear


class Conjugate(Functional):
    """f*, by Moreau's decomposition. The conjugate of a set is its support function. It has a prox but no value."""

    def __init__(self, functional: Functional) -> None:
        self.functional = functional

    def prox(self, x: Array, step: float) -> Array:
        return x - step * self.functional.prox(x / step, 1 / step)


class Envelope(Functional):
    """Moreau's envelope, min over u of f(u) + ‖x - u‖² / (2 width): a smooth version of f."""

    def __init__(self, functional: Functional, width: float) -> None:
        require(width > 0, "width > 0")
        self.functional, self.width, self.lipschitz = functional, width, 1 / width

    def __call__(self, x: Array) -> float:
        nearest = self.functional.prox(x, self.width)
        value = 0.0 if isinstance(self.functional, ConvexSet) else self.functional(nearest)
        return value + float(np.square(x - nearest).sum()) / (2 * self.width)

    def prox(self, x: Array, step: float) -> Array:
        return (self.width * x + step * self.functional.prox(x, step + self.width)) / (step + self.width)

    def gradient(self, x: Array) -> Array:
        return (x - self.functional.prox(x, self.width)) / self.width


class EnvelopeComplement(Functional):
    """‖x‖² / (2 width) minus the envelope of f."""

    def __init__(self, functional: Functional, width: float) -> None:
        self.envelope, self.lipschitz = Envelope(functional, width), 1 / width

    def __call__(self, x: Array) -> float:
        return float(np.square(x).sum()) / (2 * self.envelope.width) - self.envelope(x)

    def prox(self, x: Array, step: float) -> Array:
        width = self.envelope.width
        return x - step / width * self.envelope.functional.prox(x * width / (width + step), width**2 / (width + step))

    def gradient(self, x: Array) -> Array:
        return self.envelope.functional.prox(x, self.envelope.width) / self.envelope.width


class Componentwise(Functional):
    """Σ fᵢ(x[i]), over the first axis. None leaves a component free."""

    def __init__(self, functionals: Sequence[Functional | None]) -> None:
        self.functionals = list(functionals)
        self.lipschitz = max((f.lipschitz for f in functionals if f), default=0.0)

    def __call__(self, x: Array) -> float:
        return sum(f(part) for f, part in zip(self.functionals, x, strict=True) if f)

    def prox(self, x: Array, step: float) -> Array:
        return np.stack([f.prox(part, step) if f else part for f, part in zip(self.functionals, x, strict=True)])

    def gradient(self, x: Array) -> Array:
        return np.stack([f.gradient(part) if f else 0 * part for f, part in zip(self.functionals, x, strict=True)])


class Sum(Functional):
    """Σ fᵢ(x): a value, and a gradient if all are smooth. For its prox, use `dykstra`."""

    def __init__(self, functionals: Sequence[Functional]) -> None:
        self.functionals, self.lipschitz = list(functionals), sum(f.lipschitz for f in functionals)

    def __call__(self, x: Array) -> float:
        return sum(f(x) for f in self.functionals)

    def gradient(self, x: Array) -> Array:
        return np.sum([f.gradient(x) for f in self.functionals], axis=0)


class Composed(Functional):
    """f(L x). The gradient holds for any L; the prox needs L Lᵀ to be diagonal.

    That is known for an orthonormal basis and for the adjoint of a tight frame. For other operators with
    orthogonal rows pass `row_norms_squared`: a number, or an array if f is separable.
    """

    def __init__(self, functional: Functional, operator: Any, *, row_norms_squared: Parameter | None = None) -> None:
        self.functional, self.operator = functional, as_operator(operator)
        self.row_norms_squared = self.operator.T.frame_bound if row_norms_squared is None else row_norms_squared
        if isinstance(row_norms_squared, np.ndarray) and not isinstance(functional, Separable):
            raise InputError("rows of unequal norm need a separable functional; use ppxa_plus for others")
        if np.isfinite(functional.lipschitz):
            self.lipschitz = functional.lipschitz * self.operator.norm_squared()

    def __call__(self, x: Array) -> float:
        return self.functional(self.operator.forward(x))

    def prox(self, x: Array, step: float) -> Array:
        if self.row_norms_squared is None:
            raise InputError("f(L x) has no closed-form prox for this L; use dual_forward_backward or ppxa_plus")
        norms: Any = np.where(np.greater(self.row_norms_squared, 0), self.row_norms_squared, 1)[()]
        image = self.operator.forward(x)
        return x + self.operator.adjoint((self.functional.prox(image, step * norms) - image) / norms)

    def gradient(self, x: Array) -> Array:
        return self.operator.adjoint(self.functional.gradient(self.operator.forward(x)))


class Bounded(Separable):
    """A separable potential confined to [low, high]. Clipping the prox is exact only because it is separable."""

    def __init__(self, potential: Separable, low: Parameter = 0.0, high: Parameter = np.inf) -> None:
        if not isinstance(potential, Separable):
            raise InputError("only a separable potential can be clipped; give others a Box as a further term")
        self.inner, self.low, self.high = potential, low, high

    def inside(self, t: Array) -> Array:
        return (t >= self.low) & (t <= self.high)

    def potential(self, t: Array) -> Array:
        return self.inner.values(t)

    def prox(self, x: Array, step: float) -> Array:
        return np.clip(self.inner.prox(x, step), self.low, self.high)


class PlusL1(Separable):
    """φ(t) + weight |t|, for a potential φ that is least at 0."""

    def __init__(self, potential: Separable, weight: Parameter) -> None:
        require(np.greater_equal(weight, 0), "weight >= 0")
        self.inner, self.weight = potential, weight

    def potential(self, t: Array) -> Array:
        return self.inner.values(t) + self.weight * np.abs(t)

    def prox(self, x: Array, step: float) -> Array:
        return self.inner.prox(soft(x, step * self.weight), step)
