"""The default prior's two total variations, as blocks of PPXA+."""

import numpy as np

from petrecon.proximal import Gradient
from petrecon.reconstruction.likelihood.poisson import per_frame
from petrecon.reconstruction.priors.learned import _tv_kernels

_UNUSED = np.zeros((0, 1, 1, 1), np.float32)


class _TvBlock:
    """A function of D∇u, for a range of the components u.

    ∇ is forward differences over `spacing` (z, y, x; no z for one plane). D = Id - ξξᵀ spares the part of the
    gradient along `edges` ξ, with |ξ| ≤ 1. `steps` is each component's η.
    """

    thresholds = widths = mirror = _UNUSED

    def __init__(self, part: slice, spacing: tuple[float, ...], steps: np.ndarray, edges: np.ndarray | None) -> None:
        self.part, self.spacing, self.scales = part, spacing, np.sqrt(steps).astype(np.float32)
        self.edges = _UNUSED if edges is None else np.asarray(edges, np.float32)

    def _spared(self, field: np.ndarray) -> np.ndarray:
        return field - self.edges * (self.edges * field).sum(axis=0) if len(self.edges) else field

    def gradients(self, components: np.ndarray, *, guided: bool = True) -> np.ndarray:
        """(component, axis, z, y, x) of D∇u, or of ∇u."""
        out = np.empty((len(components), len(self.spacing), *components.shape[1:]), np.float32)
        for k, image in enumerate(components):
            plain = Gradient(image.shape, self.spacing).forward(image)
            out[k] = self._spared(plain) if guided else plain
        return out

    def start(self, x: np.ndarray, relaxation: float) -> None:
        self.state = self.gradients(x[self.part])
        self.state *= np.float32(1 - relaxation) * per_frame(self.scales)[:, None]

    def step(self, e: np.ndarray, relaxation: float, pull: np.ndarray) -> float:
        inverse = 1 / np.array([1.0, *self.spacing][-3:], np.float32)
        fields = (self.scales, inverse, self.edges, self.thresholds, self.widths, self.mirror)
        for parity in (0, 1):
            _tv_kernels.step(e[self.part], self.state, pull[self.part], parity, np.float32(relaxation), *fields)
        return 0.0


class SharedTv(_TvBlock):
    """Σ over voxels of `weights` x the norm of all the gradients together, from component `first` to `last`."""

    def __init__(self, first: int, last: int, spacing: tuple[float, ...], step: float, weights: np.ndarray) -> None:
        super().__init__(slice(first, last), spacing, np.full(last - first, step), None)
        self.thresholds = (weights / self.scales[0]).astype(np.float32)[None]


class LocalTv(_TvBlock):
    """The first components, each with its own TV, in a basis that differs from voxel to voxel.

    With v = √η D∇u, the local components are t = h (h · v) - v, which is orthonormal as |h|² = 2 (Householder's
    `mirror`). The function is Σ thresholds x huber(‖t‖) - ⟨tilt, u⟩, where huber(s) is s² / (2 width) below the
    width and s - width / 2 above it. `weights` and `huber_width` are per unit of u; only local component 0 is rounded.
    """

    def __init__(
        self,
        spacing: tuple[float, ...],
        steps: np.ndarray,
        edges: np.ndarray | None,
        weights: np.ndarray,
        huber_width: float,
    ) -> None:
        super().__init__(slice(len(steps)), spacing, steps, edges)
        self._huber_width = np.float32(huber_width)
        self.mirror, self.thresholds, self.widths, self.tilt = np.zeros((4, *weights.shape), np.float32)
        along_first = np.zeros_like(self.mirror)
        along_first[0] = 1
        self.turn(along_first, weights)

    def turn(self, curves: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Put local component 0 along unit `curves`, whose first entries are not negative.

        Returns the length in v of a unit of each local component.
        """
        scales, h = per_frame(self.scales), self.mirror
        np.multiply(curves, scales, out=h)
        first = np.sqrt(np.einsum("k...,k...->...", h, h))
        h /= first
        h[0] += 1
        h /= np.sqrt(h[0])
        whole = np.einsum("k...,k->...", np.square(h), self.scales**2)
        units = np.sqrt(scales**2 + np.square(h) * (whole - 2 * scales**2))
        units[0] = first
        np.divide(weights, units, out=self.thresholds)
        self.widths[0] = self._huber_width * first
        return units

    def reflect(self, field: np.ndarray) -> np.ndarray:
        """In place, from v to t or back."""
        along = np.einsum("k...,ka...->a...", self.mirror, field)
        for h, part in zip(self.mirror, field):
            np.subtract(h * along, part, out=part)
        return field

    def local(self, gradients: np.ndarray) -> np.ndarray:
        """In place, from gradients of u to t."""
        gradients *= per_frame(self.scales)[:, None]
        return self.reflect(gradients)

    def refund(self, guide: np.ndarray, shares: np.ndarray) -> None:
        """Give back `shares` of the weight on gradients that point as those of the components `guide` do.

        It is a Bregman step: edges that are known keep their height, and what runs against them costs double.
        """
        field = self.local(self.gradients(guide))
        for part, share, threshold in zip(field, shares, self.thresholds):
            part *= share * threshold / np.sqrt(np.square(part).sum(axis=0) + np.float32(1e-4))
        for tilt, part, scale in zip(self.tilt, self.reflect(field), self.scales):
            tilt[...] = scale * Gradient(tilt.shape, self.spacing).adjoint(self._spared(part))

    def step(self, e: np.ndarray, relaxation: float, pull: np.ndarray) -> float:
        pull[self.part] += self.tilt
        return super().step(e, relaxation, pull)
