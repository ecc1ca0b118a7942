"""Total variation by gradient filters, and its splitting into blocks (Pustelnik 2010, section 4.3.3)."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from petrecon.errors import unknown
from petrecon.proximal.parallel import Term
from petrecon.proximal.protocols import Array, Functional, Operator, Shape
from petrecon.proximal.scalar import L1, require
from petrecon.proximal.vector import L2

# Along its own axis each filter takes a difference, and along the others it smooths.
_PROFILES = {
    "haar": ([-1, 1], [1, 1]),
    "finite-difference": ([-1, 0, 1], [0, 1, 0]),
    "prewitt": ([-1, 0, 1], [1, 1, 1]),
    "sobel": ([-1, 0, 1], [1, 2, 1]),
}


def _filters(name: str, spacing: Sequence[float]) -> Array:
    """Orthonormal filters, one per axis. Roberts' are Haar's turned by 45 degrees, which needs square pixels."""
    if name == "roberts" and len(spacing) == 2 and spacing[0] == spacing[1]:
        return np.array([[[-1, 0], [0, 1]], [[0, -1], [1, 0]]]) / np.sqrt(2)
    if name not in (*_PROFILES, "roberts"):
        raise unknown("gradient filter", name, ["roberts", *_PROFILES])
    difference, smoothing = _PROFILES["haar" if name == "roberts" else name]
    filters = []
    for axis in range(len(spacing)):
        product = np.ones(())
        for other in range(len(spacing)):
            product = np.multiply.outer(product, difference if other == axis else smoothing)
        filters.append(product / np.linalg.norm(product))
    return np.array(filters)


class _Windows(Operator):
    """Each filter's response in the windows that start at `offset`, `stride` apart, and lie inside the image."""

    def __init__(self, shape: Shape, filters: Array, offset: Sequence[int], stride: int) -> None:
        self.filters, self.offset, self.stride, self.input_shape = filters, offset, stride, tuple(shape)
        lengths = shape[-len(filters) :]
        self._counts = [max((n - start - filters.shape[1]) // stride + 1, 0) for n, start in zip(lengths, offset)]
        self.output_shape = (len(filters), *shape[: -len(filters)], *self._counts)

    def _taps(self) -> Iterator[tuple[int, float, tuple]]:
        for which, *tap in np.argwhere(self.filters):
            starts = [start + shift for start, shift in zip(self.offset, tap)]
            where = (slice(start, start + n * self.stride, self.stride) for start, n in zip(starts, self._counts))
            yield which, float(self.filters[which, *tap]), (..., *where)

    def forward(self, x: Array) -> Array:
        out = np.zeros(self.output_shape, x.dtype)
        for which, weight, where in self._taps():
            out[which] += weight * x[where]
        return out

    def adjoint(self, y: Array) -> Array:
        out = np.zeros(self.input_shape, y.dtype)
        for which, weight, where in self._taps():
            out[where] += weight * y[which]
        return out

    def norm_squared(self) -> float:
        axes = tuple(range(1, self.filters.ndim))
        return float(np.square(np.abs(np.fft.fftn(self.filters, (16,) * len(axes), axes))).sum(axis=0).max()) * 1.05


class TotalVariation(Functional):
    """weight Σ ‖filter responses‖ over all windows inside the image, on the last `len(spacing)` axes.

    Filters are "roberts", "haar", "finite-difference", "prewitt" and "sobel", each of unit norm and divided by its
    axis's spacing. All are blind to a checkerboard; `Term(L2(w, axis=0), Gradient(shape))` is not. There is no
    closed-form prox: pass `blocks()` to `ppxa`, or `term()` to `ppxa_plus`.
    """

    def __init__(
        self,
        shape: Shape,
        weight: float = 1.0,
        *,
        filter: str = "roberts",
        isotropic: bool = True,
        spacing: Sequence[float] | None = None,
    ) -> None:
        require(weight >= 0, "weight >= 0")
        self.shape, self.weight, self.isotropic = tuple(shape), weight, isotropic
        self.spacing = tuple(spacing or (1.0,) * len(shape))
        self._filters = _filters(filter, self.spacing)

    def _on_windows(self, offset: Sequence[int], stride: int) -> Term:
        scaled = self._filters / np.reshape(self.spacing, (-1,) + (1,) * len(self.spacing))
        norm = L2(self.weight, axis=0) if self.isotropic else L1(self.weight)
        return Term(norm, _Windows(self.shape, scaled, offset, stride))

    def term(self) -> Term:
        """As a norm of a linear operator."""
        return self._on_windows((0,) * len(self.spacing), 1)

    def blocks(self) -> list[Functional]:
        """Functionals that add up to this one. Each has disjoint windows, and so a closed-form prox."""
        offsets = itertools.product(range(self._filters.shape[1]), repeat=len(self.spacing))
        return [_Block(self, offset) for offset in offsets]

    def __call__(self, x: Array) -> float:
        return self.term()(x)


class _Block(Functional):
    def __init__(self, tv: TotalVariation, offset: Sequence[int]) -> None:
        self.tv, self._term = tv, tv._on_windows(offset, tv._filters.shape[1])
        self._windows = _Windows(tv.shape, tv._filters, offset, tv._filters.shape[1])

    def __call__(self, x: Array) -> float:
        return self._term(x)

    def prox(self, x: Array, step: float) -> Array:
        responses = self._windows.forward(x)
        scales = 1 / np.reshape(self.tv.spacing, (-1,) + (1,) * x.ndim).astype(x.dtype)
        threshold = step * self.tv.weight
        if not self.tv.isotropic:
            removed = np.clip(responses, -threshold * scales, threshold * scales)
        else:
            removed = _project_on_ellipsoid(responses, threshold * scales) if threshold else 0 * responses
        return x - self._windows.adjoint(removed)


def _project_on_ellipsoid(x: Array, semi_axes: Array) -> Array:
    """Along the first axis, by Newton's method on the secular equation, which one step solves for a sphere."""
    squares, multiplier = semi_axes**2, np.zeros_like(x[0])
    for _ in range(1 if np.ptp(semi_axes) == 0 else 12):
        parts = (semi_axes * x / (squares + multiplier)) ** 2
        size, slope = parts.sum(axis=0), (parts / (squares + multiplier)).sum(axis=0)
        multiplier = np.maximum(multiplier + size * (np.sqrt(size) - 1) / np.where(slope > 0, slope, 1), 0)
    return squares * x / (squares + multiplier)
