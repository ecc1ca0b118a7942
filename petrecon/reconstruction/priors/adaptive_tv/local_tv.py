"""The default prior's total variation, as a block of PPXA+."""

import math
from collections.abc import Callable

import numpy as np

from petrecon.kernels.filters import per_frame
from petrecon.proximal import Gradient
from petrecon.reconstruction.priors.adaptive_tv import _tv_kernels

Filter = Callable[[np.ndarray], np.ndarray]
_UNUSED = np.zeros((0, 1, 1, 1), np.float32)


class LocalTv:
    """The components u, each with its own TV, in a basis that differs from voxel to voxel.

        Σⱼ Σₖ τₖⱼ ‖tₖⱼ‖ - ⟨b, u⟩,      tⱼ = Hⱼ vⱼ,      v = diag(√η) D∇u,      Hⱼ = hⱼhⱼᵀ - Id

    j is the voxel and k the local component. Hⱼ is orthonormal, since the Householder vector hⱼ has |hⱼ|² = 2.
    `householder`, `thresholds` τ and `linear_term` b are (component, z, y, x). The
    argument `weights` is per unit of u.

    ∇ is forward differences over `spacing` (z, y, x; no z for one plane). D = Id - ξξᵀ, for the anatomical
    edge `normals` ξ with |ξ| ≤ 1, makes it directional TV (Ehrhardt and Betcke 2016). `steps` is each component's η.
    """

    def __init__(
        self,
        spacing: tuple[float, ...],
        steps: np.ndarray,
        normals: np.ndarray | None,
        weights: np.ndarray,
    ) -> None:
        self.spacing, self.scales = spacing, np.sqrt(steps).astype(np.float32)
        self.normals = _UNUSED if normals is None else np.asarray(normals, np.float32)
        self.householder, self.thresholds, self.linear_term = (np.zeros(weights.shape, np.float32) for _ in range(3))
        shape = weights.shape[1:]
        self._has_next = np.ones((len(spacing), *shape), np.uint8)
        for axis, has_next in enumerate(self._has_next, 3 - len(spacing)):
            np.moveaxis(has_next, axis, 0)[-1] = 0
        self._strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(3 - len(spacing), 3)])
        self.householder[0] = 1
        self.rotate_basis(self.householder, weights)

    def rotate_basis(self, curves: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Put local component 0 along unit `curves`, whose first entries are not negative.

        `curves` may be `householder` itself. Returns the length in v of a unit of each local component, in the array
        of the `weights`.
        """
        scales, h = per_frame(self.scales), self.householder
        np.multiply(curves, scales, out=h)
        first = np.sqrt(np.einsum("k...,k...->...", h, h))
        h /= first
        h[0] += 1
        h /= np.sqrt(h[0])
        whole = np.einsum("k...,k...,k->...", h, h, self.scales**2)
        for k, scale in enumerate(self.scales):
            unit = first if k == 0 else np.sqrt(scale**2 + np.square(h[k]) * (whole - 2 * scale**2))
            self.thresholds[k], weights[k] = weights[k] / unit, unit
        return weights

    def reflect(self, field: np.ndarray) -> np.ndarray:
        """In place, from v to t or back."""
        for along_axis in field.swapaxes(0, 1):
            dot = np.einsum("k...,k...->...", self.householder, along_axis)
            for h, values in zip(self.householder, along_axis):
                np.subtract(h * dot, values, out=values)
        return field

    def local(self, gradients: np.ndarray) -> np.ndarray:
        """In place, from gradients of u to t."""
        gradients *= per_frame(self.scales)[:, None]
        return self.reflect(gradients)

    def set_bregman_term(self, iterate: np.ndarray, smoothed: Filter, fractions: np.ndarray) -> None:
        """Set the linear term -⟨b, u⟩ that offsets TV's loss of contrast (Osher et al. 2005).

            b = Lᵀ(α τ n),      L = H diag(√η) D∇,      n = L g / ‖L g‖ per component and voxel

        A gradient along n then costs (1 - α) τ per unit, and one against it (1 + α) τ. g is the `smoothed` `iterate`,
        (component, z, y, x). `fractions` α has that shape, and stays below 1 so that the penalty is bounded below.
        """
        field = self.local(self.gradients(iterate, smoothed))
        for part, fraction, threshold in zip(field, fractions, self.thresholds):
            part *= fraction * threshold / np.sqrt(np.einsum("a...,a...->...", part, part) + np.float32(1e-4))
        for linear_term, part, scale in zip(self.linear_term, self.reflect(field), self.scales):
            linear_term[...] = scale * Gradient(linear_term.shape, self.spacing).adjoint(self._directional(part))

    def _directional(self, field: np.ndarray) -> np.ndarray:
        return field - self.normals * (self.normals * field).sum(axis=0) if len(self.normals) else field

    def gradients(self, components: np.ndarray, smoothed: Filter = np.asarray, *, guided: bool = True) -> np.ndarray:
        """(component, axis, z, y, x) of D∇u, or of ∇u."""
        out = np.empty((len(components), len(self.spacing), *components.shape[1:]), np.float32)
        for k, image in enumerate(components):
            plain = Gradient(image.shape, self.spacing).forward(smoothed(image))
            out[k] = self._directional(plain) if guided else plain
        return out

    def start(self, x: np.ndarray, relaxation: float) -> None:
        self.state = self.gradients(x)
        self.state *= np.float32(1 - relaxation) * per_frame(self.scales)[:, None]

    def step(self, e: np.ndarray, relaxation: float, rhs: np.ndarray) -> float:
        def flat(images: np.ndarray) -> np.ndarray:
            return images.reshape(*images.shape[:-3], math.prod(images.shape[-3:]))

        images = [self.normals, self.thresholds, self.householder, self.linear_term]
        inverse = 1 / np.array(self.spacing, np.float32)
        fields = _tv_kernels.Fields(self.scales, self._strides, inverse, flat(self._has_next), *map(flat, images))
        _tv_kernels.step(flat(e), flat(self.state), flat(rhs), relaxation, fields)
        return 0.0
