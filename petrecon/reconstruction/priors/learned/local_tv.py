"""The default prior's total variation, as a block of PPXA+."""

import numpy as np

from petrecon._filters import per_frame
from petrecon.proximal import Gradient
from petrecon.reconstruction.priors.learned import _tv_kernels

_UNUSED = np.zeros((0, 1, 1, 1), np.float32)


class LocalTv:
    """The components u, each with its own TV, in a basis that differs from voxel to voxel.

        Σⱼ Σₖ τₖⱼ φₖ(‖tₖⱼ‖) - ⟨b, u⟩,      tⱼ = Hⱼ vⱼ,      v = diag(√η) D∇u,      Hⱼ = hⱼhⱼᵀ - Id

    j is the voxel and k the local component. Hⱼ is orthonormal, since the Householder vector hⱼ has |hⱼ|² = 2. φ₀ is
    Huber's function, s² / (2 width) below the width and s - width / 2 above it; the other φₖ are the identity.
    `householder`, `thresholds` τ, `widths` and `linear_term` b are (component, z, y, x). The arguments `weights` and
    `huber_width` are per unit of u.

    ∇ is forward differences over `spacing` (z, y, x; no z for one plane). D = Id - ξξᵀ, for the anatomical
    edge `normals` ξ with |ξ| ≤ 1, makes it directional TV (Ehrhardt and Betcke 2016). `steps` is each component's η.
    """

    def __init__(
        self,
        spacing: tuple[float, ...],
        steps: np.ndarray,
        normals: np.ndarray | None,
        weights: np.ndarray,
        huber_width: float,
    ) -> None:
        self.spacing, self.scales = spacing, np.sqrt(steps).astype(np.float32)
        self.normals = _UNUSED if normals is None else np.asarray(normals, np.float32)
        self._huber_width = np.float32(huber_width)
        self.householder, self.thresholds, self.widths, self.linear_term = np.zeros((4, *weights.shape), np.float32)
        along_first = np.zeros_like(self.householder)
        along_first[0] = 1
        self.rotate_basis(along_first, weights)

    def rotate_basis(self, curves: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Put local component 0 along unit `curves`, whose first entries are not negative.

        Returns the length in v of a unit of each local component.
        """
        scales, h = per_frame(self.scales), self.householder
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
        along = np.einsum("k...,ka...->a...", self.householder, field)
        for h, part in zip(self.householder, field):
            np.subtract(h * along, part, out=part)
        return field

    def local(self, gradients: np.ndarray) -> np.ndarray:
        """In place, from gradients of u to t."""
        gradients *= per_frame(self.scales)[:, None]
        return self.reflect(gradients)

    def set_bregman_term(self, guide: np.ndarray, fractions: np.ndarray) -> None:
        """Set the linear term -⟨b, u⟩ that offsets TV's loss of contrast (Osher et al. 2005).

            b = Lᵀ(α τ n),      L = H diag(√η) D∇,      n = L guide / ‖L guide‖ per component and voxel

        A gradient along n then costs (1 - α) τ per unit, and one against it (1 + α) τ. `guide` is the smoothed iterate,
        (component, z, y, x). `fractions` α has that shape, and stays below 1 so that the penalty is bounded below.
        """
        field = self.local(self.gradients(guide))
        for part, fraction, threshold in zip(field, fractions, self.thresholds):
            part *= fraction * threshold / np.sqrt(np.square(part).sum(axis=0) + np.float32(1e-4))
        for linear_term, part, scale in zip(self.linear_term, self.reflect(field), self.scales):
            linear_term[...] = scale * Gradient(linear_term.shape, self.spacing).adjoint(self._directional(part))

    def _directional(self, field: np.ndarray) -> np.ndarray:
        return field - self.normals * (self.normals * field).sum(axis=0) if len(self.normals) else field

    def gradients(self, components: np.ndarray, *, guided: bool = True) -> np.ndarray:
        """(component, axis, z, y, x) of D∇u, or of ∇u."""
        out = np.empty((len(components), len(self.spacing), *components.shape[1:]), np.float32)
        for k, image in enumerate(components):
            plain = Gradient(image.shape, self.spacing).forward(image)
            out[k] = self._directional(plain) if guided else plain
        return out

    def start(self, x: np.ndarray, relaxation: float) -> None:
        self.state = self.gradients(x)
        self.state *= np.float32(1 - relaxation) * per_frame(self.scales)[:, None]

    def step(self, e: np.ndarray, relaxation: float, rhs: np.ndarray) -> float:
        rhs += self.linear_term
        inverse = 1 / np.array([1.0, *self.spacing][-3:], np.float32)
        fields = (self.scales, inverse, self.normals, self.thresholds, self.widths, self.householder)
        _tv_kernels.step(e, self.state, rhs, relaxation, *fields)
        return 0.0
