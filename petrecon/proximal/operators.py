"""Everyday linear operators."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from petrecon.errors import InputError
from petrecon.proximal.protocols import Array, Operator, Parameter, Shape


class Identity(Operator):
    """x itself."""

    frame_bound = 1.0

    def __init__(self, shape: Shape) -> None:
        self.input_shape = self.output_shape = tuple(shape)

    def forward(self, x: Array) -> Array:
        return x

    def adjoint(self, y: Array) -> Array:
        return y


class Diagonal(Operator):
    """Multiplication by `factors`, broadcast over `shape`."""

    def __init__(self, factors: Parameter, shape: Shape) -> None:
        self.factors, self.input_shape, self.output_shape = np.asarray(factors), tuple(shape), tuple(shape)

    def forward(self, x: Array) -> Array:
        return self.factors * x

    def adjoint(self, y: Array) -> Array:
        return self.factors * y

    def norm_squared(self) -> float:
        return float(np.abs(self.factors).max()) ** 2


class Convolution(Operator):
    """Periodic convolution with a centred kernel, then keeping every `decimation`-th sample along each axis."""

    def __init__(self, kernel: Array, shape: Shape, *, decimation: int = 1) -> None:
        self.kernel, self.decimation, self.input_shape = np.asarray(kernel, float), decimation, tuple(shape)
        if self.kernel.ndim != len(shape) or any(k > n or n % decimation for k, n in zip(self.kernel.shape, shape)):
            raise InputError(f"a {self.kernel.shape} kernel with decimation {decimation} does not fit {shape}")
        self.output_shape = tuple(n // decimation for n in shape)
        padded = np.pad(self.kernel, [(0, n - k) for k, n in zip(self.kernel.shape, shape)])
        self.spectrum = fft.rfftn(np.roll(padded, [-(k // 2) for k in self.kernel.shape], tuple(range(len(shape)))))
        self._kept = (slice(None, None, decimation),) * len(shape)

    def forward(self, x: Array) -> Array:
        return fft.irfftn(self.spectrum * fft.rfftn(x), self.input_shape)[self._kept]

    def adjoint(self, y: Array) -> Array:
        full = np.zeros(self.input_shape)
        full[self._kept] = y
        return fft.irfftn(self.spectrum.conj() * fft.rfftn(full), self.input_shape)

    def norm_squared(self) -> float:
        return float(np.abs(self.spectrum).max()) ** 2


class Gradient(Operator):
    """Forward differences over the last `len(spacing)` axes (all by default), stacked on a new first axis.

    The difference past the last sample is 0, so opposite borders are not coupled.
    """

    def __init__(self, shape: Shape, spacing: Sequence[float] | None = None) -> None:
        self.spacing = tuple(spacing or (1.0,) * len(shape))
        self.input_shape, self.output_shape = tuple(shape), (len(self.spacing), *shape)

    def forward(self, x: Array) -> Array:
        axes = enumerate(self.spacing, -len(self.spacing))
        return np.stack([np.diff(x, axis=axis, append=x.take([-1], axis)) / size for axis, size in axes])

    def adjoint(self, y: Array) -> Array:
        out = np.zeros(self.input_shape, y.dtype)
        for axis, size in enumerate(self.spacing, -len(self.spacing)):
            flux, target = np.moveaxis(y[axis], axis, 0)[:-1] / size, np.moveaxis(out, axis, 0)
            target[:-1] -= flux
            target[1:] += flux
        return out

    def norm_squared(self) -> float:
        return sum(4 / size**2 for size in self.spacing)


class Stack(Operator):
    """x to (L₁x, ..., Lₙx), on a new first axis. `Stack(...).T` sums: it takes components to Σ Lᵢᵀxᵢ."""

    def __init__(self, operators: Sequence[Operator]) -> None:
        self.operators, self.input_shape = list(operators), operators[0].input_shape
        self.output_shape = (len(operators), *operators[0].output_shape)
        if any(
            (each.input_shape, each.output_shape) != (self.input_shape, self.output_shape[1:]) for each in operators
        ):
            raise InputError("stacked operators need the same input shape and the same output shape")
        if all(each.frame_bound for each in operators):
            self.frame_bound = math.fsum(each.frame_bound or 0 for each in operators)

    def forward(self, x: Array) -> Array:
        return np.stack([each.forward(x) for each in self.operators])

    def adjoint(self, y: Array) -> Array:
        return np.sum([each.adjoint(part) for each, part in zip(self.operators, y)], axis=0)

    def norm_squared(self) -> float:
        return sum(each.norm_squared() for each in self.operators)


class Shift(Operator):
    """A circular shift of the last `len(shift)` axes."""

    frame_bound = 1.0

    def __init__(self, shape: Shape, shift: Sequence[int]) -> None:
        self.input_shape = self.output_shape = tuple(shape)
        self.shift, self._axes = tuple(shift), tuple(range(-len(shift), 0))

    def forward(self, x: Array) -> Array:
        return np.roll(x, self.shift, self._axes)

    def adjoint(self, y: Array) -> Array:
        return np.roll(y, [-each for each in self.shift], self._axes)
