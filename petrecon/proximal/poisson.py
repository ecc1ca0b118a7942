"""Data terms for counts z that are Poisson with mean scale v + background."""

import itertools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import kl_div

from petrecon.errors import InputError
from petrecon.proximal.calculus import Composed
from petrecon.proximal.operators import Convolution, Diagonal
from petrecon.proximal.protocols import Array, Functional, Parameter, Shape, as_operator
from petrecon.proximal.scalar import Separable, bisect, require, root


class Poisson(Separable):
    """The Kullback-Leibler divergence m - z + z ln(z / m), with m = scale v + background ≥ 0."""

    def __init__(self, counts: Array, scale: Parameter = 1.0, background: Parameter = 0.0) -> None:
        require((np.minimum(counts, background) >= 0) & np.greater(scale, 0), "counts, background >= 0 and scale > 0")
        self.counts, self.scale, self.background = np.asarray(counts), scale, background

    def inside(self, t: Array) -> Array:
        return t + self.background / self.scale >= 0

    def potential(self, t: Array) -> Array:
        return kl_div(self.counts, self.scale * (t + self.background / self.scale))

    def prox(self, x: Array, step: float) -> Array:
        offset = self.background / self.scale
        return root(x + offset - step * self.scale, step * self.counts) - offset


class QuadraticExtension(Poisson):
    """The Poisson term, continued by a parabola where its curvature would pass `curvature`, so that it is smooth.

    It is exact wherever v ≥ `knee`. Start from a curvature near scale² (Chaux, Pesquet and Pustelnik 2009).
    A bin without counts is linear on the whole line, so keep v ≥ 0 by a constraint.
    """

    def __init__(self, counts: Array, scale: Parameter = 1.0, background: Parameter = 0.0, *, curvature: float) -> None:
        require(curvature > 0, "curvature > 0")
        super().__init__(counts, scale, background)
        self.lipschitz = curvature
        self.knee = np.sqrt(self.counts / curvature) - background / scale
        self._curvature = np.where(self.counts > 0, curvature, 0)
        self._slope = scale - np.sqrt(self.counts * curvature)

    def inside(self, t: Array) -> Array:
        return np.ones(np.shape(t), bool)

    def potential(self, t: Array) -> Array:
        below = np.minimum(t - self.knee, 0)
        return super().potential(np.maximum(t, self.knee)) + (self._slope + self._curvature / 2 * below) * below

    def gradient(self, x: Array) -> Array:
        exact = self.scale - self.counts / np.maximum(
            x + self.background / self.scale, np.finfo(np.float32).tiny ** 0.5
        )
        return np.where(x >= self.knee, exact, self._slope + self._curvature * (x - self.knee))

    def prox(self, x: Array, step: float) -> Array:
        parabola = (x - step * (self._slope - self._curvature * self.knee)) / (1 + step * self._curvature)
        return np.where(parabola < self.knee, parabola, super().prox(x, step))


class Anscombe(Poisson):
    """(2 √(scale v + 3/8) - 2 √(z + 3/8))² / 2 on v ≥ 0 (Dupé, Fadili and Starck 2009). Biased at low counts."""

    def __init__(self, counts: Array, scale: Parameter = 1.0) -> None:
        super().__init__(counts, scale)
        self._stabilised = 2 * np.sqrt(self.counts + 3 / 8)
        self.lipschitz = (8 / 3) ** 1.5 / 2 * float(np.max(np.square(scale) * self._stabilised))

    def potential(self, t: Array) -> Array:
        return (2 * np.sqrt(self.scale * t + 3 / 8) - self._stabilised) ** 2 / 2

    def gradient(self, x: Array) -> Array:
        return self.scale * (2 - self._stabilised / np.sqrt(self.scale * np.maximum(x, 0) + 3 / 8))

    def prox(self, x: Array, step: float) -> Array:
        high = np.maximum(x, self.counts / self.scale)
        t = bisect(lambda t: t - x + step * self.gradient(t), 0.0, high)
        return np.where(step * self.gradient(0 * t) >= x, 0.0, t)


def split_rows(term: Poisson, operator: Any, input_shape: Shape | None = None) -> list[Functional]:
    """The Poisson term of A x as functionals with closed-form proxes (Pustelnik 2010, section 4.3.2).

    Each holds a group of rows that share no pixel. `operator` is a `Convolution`, or a dense or sparse matrix
    that acts on flattened arrays of `input_shape`. Empty rows are dropped.
    """
    if isinstance(operator, Convolution):
        return _split_convolution(term, operator)
    matrix = sparse.csr_array(operator)
    if matrix.shape[0] != term.counts.size:
        raise InputError(f"the matrix has {matrix.shape[0]} rows for {term.counts.size} counts; match them")
    data = [np.broadcast_to(each, term.counts.shape).ravel() for each in (term.counts, term.scale, term.background)]
    return [
        Composed(
            Poisson(*(each[rows] for each in data)),
            as_operator(matrix[rows], input_shape),
            row_norms_squared=matrix[rows].power(2).sum(axis=1),
        )
        for rows in _disjoint_groups(matrix)
    ]


def _disjoint_groups(matrix: sparse.csr_array) -> list[list[int]]:
    """Greedy colouring of the rows."""
    groups: list[list[int]] = []
    taken: list[Array] = []
    for row in range(matrix.shape[0]):
        entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
        pixels = matrix.indices[entries][matrix.data[entries] != 0]
        if len(pixels):
            group = next((g for g, used in enumerate(taken) if not used[pixels].any()), len(groups))
            if group == len(groups):
                groups.append([])
                taken.append(np.zeros(matrix.shape[1], bool))
            groups[group].append(row)
            taken[group][pixels] = True
    return groups


def _split_convolution(term: Poisson, blur: Convolution) -> list[Functional]:
    strides = [
        next(stride for stride in range(-(-width // blur.decimation), n + 1) if n % stride == 0)
        for width, n in zip(blur.kernel.shape, blur.output_shape)
    ]
    functionals: list[Functional] = []
    for starts in itertools.product(*map(range, strides)):
        chosen = np.zeros(blur.output_shape)
        chosen[tuple(slice(start, None, stride) for start, stride in zip(starts, strides))] = 1
        # Rows outside the group see 0 counts of a mean of 0, which costs nothing.
        group = Poisson(term.counts * chosen, term.scale, term.background * chosen)
        operator = Diagonal(chosen, blur.output_shape) @ blur
        functionals.append(Composed(group, operator, row_norms_squared=float(np.square(blur.kernel).sum())))
    return functionals
