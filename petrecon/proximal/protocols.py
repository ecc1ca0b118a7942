"""The two kinds of thing that solvers take: functionals and linear operators."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from petrecon.errors import InputError

Array = np.ndarray
Parameter = float | np.ndarray
Shape = tuple[int, ...]


class Functional:
    """A convex, proper, lower semicontinuous function of an array.

    A subclass defines the value and at least one of `prox` and `gradient`; a gradient comes with its `lipschitz`
    constant. `2.0 * f` scales a functional.
    """

    lipschitz: float = math.inf
    __array_ufunc__ = None  # so that a NumPy number times a functional reaches __rmul__

    def __call__(self, x: Array) -> float:
        """The value, which is +inf outside the domain."""
        raise NotImplementedError(f"{type(self).__name__} has no value in closed form")

    def prox(self, x: Array, step: float) -> Array:
        """argmin over u of step * f(u) + ‖u - x‖² / 2."""
        raise NotImplementedError(f"{type(self).__name__} has no prox; use its gradient, or split it into terms")

    def gradient(self, x: Array) -> Array:
        raise NotImplementedError(f"{type(self).__name__} has no gradient; use its prox, or smooth it with Envelope")

    def __rmul__(self, factor: float) -> "Functional":
        return _Multiple(self, float(factor))


class _Multiple(Functional):
    def __init__(self, functional: Functional, factor: float) -> None:
        if not factor > 0:
            raise InputError(f"a functional times {factor} is not convex and proper; give a factor above 0")
        self.functional, self.factor, self.lipschitz = functional, factor, factor * functional.lipschitz

    def __call__(self, x: Array) -> float:
        return self.factor * self.functional(x)

    def prox(self, x: Array, step: float) -> Array:
        return self.functional.prox(x, step * self.factor)

    def gradient(self, x: Array) -> Array:
        return self.factor * self.functional.gradient(x)


class Operator:
    """A linear map between arrays. A subclass sets the two shapes and defines `forward` and `adjoint`.

    `frame_bound` is ν if LᵀL = ν Id, and None otherwise. `A @ B` composes, `A @ x` applies, `A.T` is the adjoint.
    SciPy's solvers accept an operator as it is, on flattened arrays.
    """

    input_shape: Shape
    output_shape: Shape
    frame_bound: float | None = None
    dtype = np.dtype(float)

    def forward(self, x: Array) -> Array:
        raise NotImplementedError

    def adjoint(self, y: Array) -> Array:
        raise NotImplementedError

    def norm_squared(self) -> float:
        """An upper bound on ‖L‖²: exact where it is known, else the power iteration's estimate plus 5 %."""
        return self.frame_bound or 1.05 * power_iteration(self)

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            if other.shape != self.input_shape:
                raise InputError(f"the array has shape {other.shape}; this operator takes {self.input_shape}")
            return self.forward(other)
        return _Composition(self, as_operator(other))

    @property
    def T(self) -> "Operator":
        return _Adjoint(self)

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.output_shape), math.prod(self.input_shape)

    def matvec(self, x: Array) -> Array:
        return self.forward(np.reshape(x, self.input_shape)).ravel()

    def rmatvec(self, y: Array) -> Array:
        return self.adjoint(np.reshape(y, self.output_shape)).ravel()


class _Adjoint(Operator):
    def __init__(self, operator: Operator) -> None:
        self.operator, self.input_shape, self.output_shape = operator, operator.output_shape, operator.input_shape
        self.frame_bound = operator.frame_bound if operator.shape[0] == operator.shape[1] else None

    def forward(self, x: Array) -> Array:
        return self.operator.adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return self.operator.forward(y)

    def norm_squared(self) -> float:
        return self.operator.norm_squared()

    @property
    def T(self) -> Operator:
        return self.operator


class _Composition(Operator):
    def __init__(self, outer: Operator, inner: Operator) -> None:
        if outer.shape[1] != inner.shape[0]:
            raise InputError(f"an operator on {outer.input_shape} cannot follow one that gives {inner.output_shape}")
        self.outer, self.inner = outer, inner
        self.input_shape, self.output_shape = inner.input_shape, outer.output_shape
        if outer.frame_bound and inner.frame_bound:
            self.frame_bound = outer.frame_bound * inner.frame_bound

    def forward(self, x: Array) -> Array:
        return self.outer.forward(self.inner.forward(x).reshape(self.outer.input_shape))

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self.outer.adjoint(y).reshape(self.inner.output_shape))

    def norm_squared(self) -> float:
        return self.outer.norm_squared() * self.inner.norm_squared()


class _FromScipy(Operator):
    def __init__(self, operator: LinearOperator, input_shape: Shape | None, output_shape: Shape | None) -> None:
        self.operator = operator
        self.input_shape, self.output_shape = input_shape or operator.shape[1:], output_shape or operator.shape[:1]
        if self.shape != operator.shape:
            raise InputError(f"a {operator.shape} matrix cannot map {self.input_shape} to {self.output_shape}")

    def forward(self, x: Array) -> Array:
        return self.operator.matvec(x.ravel()).reshape(self.output_shape)

    def adjoint(self, y: Array) -> Array:
        return self.operator.rmatvec(y.ravel()).reshape(self.input_shape)


def as_operator(matrix: Any, input_shape: Shape | None = None, output_shape: Shape | None = None) -> Operator:
    """An operator from a dense or sparse matrix or a SciPy `LinearOperator`, on vectors unless shapes are given."""
    return matrix if isinstance(matrix, Operator) else _FromScipy(aslinearoperator(matrix), input_shape, output_shape)


def power_iteration(operator: Any, *, tolerance: float = 1e-4, max_iterations: int = 500, seed: int = 0) -> float:
    """‖L‖², the upper frame bound, approached from below (Pustelnik 2010, Algorithm 12)."""
    operator = as_operator(operator)
    x = np.random.default_rng(seed).standard_normal(operator.input_shape)
    estimate = float(np.linalg.norm(x))
    for _ in range(max_iterations):
        x = operator.adjoint(operator.forward(x / estimate))
        previous, estimate = estimate, float(np.linalg.norm(x))
        if abs(estimate - previous) <= tolerance * estimate or estimate == 0:
            break
    return estimate


def floats(x: Any) -> Array:
    """As an array of float32 if it is one, and of float64 otherwise."""
    x = np.asarray(x)
    return x if x.dtype == np.float32 else x.astype(float, copy=False)


class Denoiser(Functional):
    """A function from an array to a cleaner one, in the place of a prox: plug and play.

    It has no value and no weight. A solver is sure to converge only if it is the prox of some convex function.
    """

    def __init__(self, denoise: Callable[[Array], Array]) -> None:
        self.denoise = denoise

    def prox(self, x: Array, step: float) -> Array:
        return np.asarray(self.denoise(x), x.dtype)
