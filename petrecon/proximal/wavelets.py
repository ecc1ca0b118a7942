"""Orthonormal wavelet bases, and tight frames made of them."""

import itertools
from collections.abc import Sequence

import numpy as np

from petrecon.errors import InputError, unknown
from petrecon.kernels.filters import mix, mix_last_axis
from petrecon.proximal.operators import Shift, Stack
from petrecon.proximal.protocols import Array, Operator, Shape, floats
from petrecon.proximal.wavelet_matrices import Level, interval_levels, orthogonal_filters, periodic_level


class _Pyramid(Operator):
    """Mallat's pyramid, in place: each level transforms the corner that holds the last approximation."""

    frame_bound = 1.0

    def __init__(self, shape: Shape, levels_by_axis: dict[int, Sequence[Level]]) -> None:
        self.input_shape = self.output_shape = tuple(shape)
        self.stages = []
        sizes, labels, n_labels = (
            list(shape),
            np.zeros([n if a in levels_by_axis else 1 for a, n in enumerate(shape)], int),
            0,
        )
        for level in range(max(map(len, levels_by_axis.values()), default=0)):
            corner = tuple(slice(size) for size in sizes)
            active = {axis: levels[level] for axis, levels in levels_by_axis.items() if level < len(levels)}
            self.stages.append((corner, active))
            band = np.zeros_like(labels[corner])
            for axis, (_, n_low) in active.items():
                band *= 2
                np.moveaxis(band, axis, 0)[n_low:] += 1
                sizes[axis] = n_low
            labels[corner] = np.where(band, band + n_labels, 0)
            n_labels += 2 ** len(active) - 1
        self.subbands = labels

    def _apply(self, values: Array, backward: bool) -> Array:
        out = floats(values)
        owned = False
        for corner, active in self.stages[::-1] if backward else self.stages:
            part = out[corner]
            for axis, (matrix, _) in active.items():
                applied = matrix.T if backward else matrix
                part = mix_last_axis(applied, part) if axis == part.ndim - 1 else mix(applied, part, axis)
            if part.shape == out.shape:
                out = part
            else:
                out = out if owned else out.copy()
                out[corner] = part
            owned = True
        return out if owned else out.copy()

    def forward(self, x: Array) -> Array:
        return self._apply(x, backward=False)

    def adjoint(self, y: Array) -> Array:
        return self._apply(y, backward=True)


class Wavelet(_Pyramid):
    """An orthonormal wavelet transform over `axes` (all by default). Coefficients have the input's shape.

    `boundary="interval"` takes any length and does not couple opposite ends; `"periodic"` needs lengths that
    2^levels divides. `subbands` broadcasts against the coefficients and numbers their subbands; the approximation
    is 0. Compose two, as in `in_time @ in_space`, for a tensor product.
    """

    def __init__(
        self,
        shape: Shape,
        *,
        name: str = "sym3",
        levels: int = 3,
        axes: Sequence[int] | None = None,
        boundary: str = "interval",
    ) -> None:
        chosen = [axis % len(shape) for axis in (range(len(shape)) if axes is None else axes) if shape[axis] > 1]
        filters = orthogonal_filters(name)
        if boundary == "interval":
            super().__init__(shape, {axis: interval_levels(shape[axis], name, levels) for axis in chosen})
        elif boundary == "periodic":
            by_axis = {axis: [periodic_level(shape[axis] >> j, *filters) for j in range(levels)] for axis in chosen}
            super().__init__(shape, dict(by_axis))
        else:
            raise unknown("boundary", boundary, ["interval", "periodic"])


class ShiftedWavelets(Stack):
    """The tight frame of one wavelet basis under circular shifts; by default 0 and 1 along every axis."""

    def __init__(self, wavelet: Wavelet, shifts: Sequence[Sequence[int]] | None = None) -> None:
        shape = wavelet.input_shape
        shifts = shifts or list(itertools.product(*(range(min(n, 2)) for n in wavelet.subbands.shape)))
        super().__init__([wavelet @ Shift(shape, shift) for shift in shifts])
        self.subbands = wavelet.subbands[None]


def _hilbert_pair(vanishing_moments: int = 3, order: int = 2) -> tuple[Array, Array]:
    """Two orthonormal low-pass filters half a sample apart, by Selesnick's common-factor design (2002)."""
    delay = np.ones(order + 1)
    for n in range(order):
        delay[n + 1] = delay[n] * (order - n) * (order - n - 0.5) / ((n + 1) * (n + 1.5))
    binomial = np.poly(-np.ones(vanishing_moments))
    fixed = np.convolve(np.convolve(binomial, binomial), np.convolve(delay, delay[::-1]))
    n = len(fixed) - 2
    halfband = np.array([np.convolve(fixed, unit) for unit in np.eye(n)]).T[1::2]
    roots = np.roots(np.linalg.solve(halfband, np.eye(n)[n // 2]))
    common = np.convolve(np.poly(roots[np.abs(roots) < 1]).real, binomial)
    first, second = np.convolve(common, delay), np.convolve(common, delay[::-1])
    return first * np.sqrt(2) / first.sum(), second * np.sqrt(2) / second.sum()


class DualTree(Stack):
    """The real dual-tree frame of an image: two periodic bases whose wavelets are a Hilbert pair.

    Sums and differences of their details separate the two diagonal directions. It is tight, with bound 2.
    """

    def __init__(self, shape: Shape, *, levels: int = 3) -> None:
        if len(shape) != 2:
            raise InputError(f"the dual tree takes one two-dimensional image, not {shape}")
        pair = [(low, low[::-1] * (-1.0) ** np.arange(len(low))) for low in _hilbert_pair()]
        trees = []
        for tree in (0, 1):
            # At the first level the trees differ by a whole sample, and after it by half of one.
            filters = [(*pair[0], tree), *[(*pair[tree], 0)] * (levels - 1)]
            by_axis = {
                axis: [periodic_level(n >> j, *filters[j]) for j in range(levels)] for axis, n in enumerate(shape)
            }
            trees.append(_Pyramid(shape, dict(by_axis)))
        super().__init__(trees)
        labels = trees[0].subbands
        self.subbands = np.stack([labels, np.where(labels, labels + labels.max(), 0)])

    def _rotate(self, trees: Array) -> Array:
        mixed = np.stack([trees[0] + trees[1], trees[0] - trees[1]]) / np.sqrt(2)
        return np.where(self.subbands > 0, mixed, trees)

    def forward(self, x: Array) -> Array:
        return self._rotate(super().forward(x))

    def adjoint(self, y: Array) -> Array:
        return super().adjoint(self._rotate(y))
