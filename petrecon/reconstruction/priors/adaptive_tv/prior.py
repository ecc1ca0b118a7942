"""The default prior: total variation and wavelet ℓ1 on the components of a learned time basis."""

from functools import partial

import numpy as np

from petrecon.geometry import ImageGrid
from petrecon.kernels.filters import gaussian_blur, per_frame
from petrecon.proximal import Gradient
from petrecon.reconstruction.parameters import Parameters
from petrecon.reconstruction.pilot.time_basis import TimeBasis
from petrecon.reconstruction.pilot.whitening import Whitening
from petrecon.reconstruction.priors.adaptive_tv.centred import Centred
from petrecon.reconstruction.priors.adaptive_tv.local_tv import LocalTv
from petrecon.reconstruction.priors.adaptive_tv.sparsity import FirstSparsity
from petrecon.reconstruction.priors.recipe import PriorInputs, PriorRecipe
from petrecon.reconstruction.solvers.prior import GuideEstimate, Prior


class AdaptiveTv(Prior):
    """Spatial penalties on the temporal components c = Vᵀ(x / σ), with V the time basis and σ each frame's noise.

        R(c) = Σⱼ Σₖ τₖⱼ ‖tₖⱼ‖ - ⟨b, c⟩          TV of each component, in a local basis (`LocalTv`)
             + Σᵢ χᵢ |(W c₀)ᵢ|                    wavelet ℓ1 of the first

    V has only the components that are solved for, so every voxel's curve lies in their span. j is the voxel, and ∇ is
    per resolution element. τ is proportional to ρ = (relative activity, kept within l₀ to l₃)^q. `anatomy`, (z, y, x),
    makes the TV directional.

    The local basis, τ and b are estimated from the iterate at the iterations `adapt_at`. A learned guide g is made at
    the last of them, and turns the penalty into R(c - g). After that it is fixed and convex. docs/method.md states all
    the weights.
    """

    def __init__(
        self,
        basis: TimeBasis,
        whitening: Whitening,
        grid: ImageGrid,
        strength: float,
        anatomy: np.ndarray | None,
        p: Parameters,
    ) -> None:
        n, amplitudes = basis.n_solved, np.maximum(basis.amplitudes, 0.1)
        self._grid, self._cell_mm, self._p = grid, whitening.cell_mm, p
        spacing = tuple(size / whitening.cell_mm for size in grid.voxel_size_mm[grid.shape[0] == 1 :])
        faint = max(p.faint_amplitude / max(amplitudes[0], 1.0), 1.0) ** p.faint_power
        # The others stay at least twice as heavy as the first, or single counts would stand out in them as spikes.
        self._rule = np.array([p.tv_first * faint, *[max(p.tv_signal, 2 * p.tv_first * faint)] * (n - 1)]) * (
            1 if anatomy is None else p.anatomy_gain
        )
        self._strength = strength
        self._rho = np.clip(whitening.relative_activity, np.float32(p.object_level), p.hot_level) ** np.float32(
            p.activity_power
        )
        # Where beds overlap, the noise in the data term's gradient grows as the root of the counts.
        self._rho *= np.sqrt(whitening.exposure)
        # Around a hot organ the iterate rings, and the Bregman term would take that for edges.
        self._calm = np.square(p.hot_level / np.maximum(self._blur(whitening.relative_activity, 1), p.hot_level))
        # In the air, single counts throw up spikes in the first iterations. Taken for edges, they would grow.
        self._occupied = whitening.relative_activity > p.empty_level
        self._weakest_edge = p.rotation_gradient * max(float(amplitudes[0]), 1.0)

        # A step size η is best near the weight over the gradients that its component has.
        steps = np.minimum(p.signal_step[0] * self._signal / amplitudes[:n], p.signal_step[1])
        steps[0] = min(p.first_step[0] * self._signal[0] / amplitudes[0], p.first_step[1] * faint)
        normals = None if anatomy is None else self._edge_normals(anatomy, spacing, whitening.inside)
        self._tv = LocalTv(spacing, steps, normals, self._tv_weights())

        wavelet_step = float(min(p.wavelet_step[0] / amplitudes[0], p.wavelet_step[1]))
        self._sparsity = FirstSparsity(grid.shape, strength * p.wavelet * faint, p.wavelet_decay, wavelet_step)

        self.basis, self.blocks = basis.vectors[:, :n], [Centred(self._tv), Centred(self._sparsity)]
        self.adapts_at = (*p.adapt_at, p.guide_at)
        self.least_iterations = p.adapt_at[-1] + p.iterations_after_adapting
        self.laplacian, self.constant = steps, wavelet_step * (np.arange(n) == 0)

    @property
    def _signal(self) -> np.ndarray:
        """θₖ. A strength below 1 acts on the first component alone: on the weaker ones it would let the noise in."""
        return self._rule * np.r_[self._strength, np.full(len(self._rule) - 1, max(self._strength, 1))]

    def _tv_weights(self) -> np.ndarray:
        """τ, per component and voxel."""
        return per_frame(self._signal) * self._rho

    def _blur(self, values: np.ndarray, cells: float) -> np.ndarray:
        return gaussian_blur(values, cells * self._cell_mm, self._grid.voxel_size_mm)

    def _edge_normals(self, anatomy: np.ndarray, spacing: tuple[float, ...], inside: np.ndarray) -> np.ndarray:
        """ξ = ∇a √(relief / (‖∇a‖² + noise)), (axis, z, y, x). Those below the object's usual one count as noise."""
        gradient = Gradient(anatomy.shape, spacing).forward(self._blur(anatomy, self._p.anatomy_smoothing))
        squared = np.square(gradient).sum(axis=0)
        noise = max(0.25 * float(np.median(squared[inside])), 1e-3 * float(squared[inside].mean()), 1e-30)
        return gradient * np.sqrt(self._p.anatomy_relief / (squared + noise))

    def _find_local_curves(self, gradients: np.ndarray, curves: np.ndarray) -> None:
        """Around each voxel, the mix of components that changes most: power iteration from the first component."""
        curves[0], curves[1:] = 1, 0
        for _ in range(3):
            change = np.einsum("k...,ka...->a...", curves, gradients)
            for curve, field in zip(curves, gradients):
                curve[...] = self._blur(np.einsum("a...,a...->...", change, field), self._p.edge_neighbourhood)
            curves[0] = np.maximum(curves[0], 0) + np.float32(self._weakest_edge**2)
            curves /= np.sqrt(np.einsum("k...,k...->...", curves, curves))

    def adapt(self, iteration: int, components: np.ndarray) -> None:
        if iteration in self._p.adapt_at and len(components) > 1:
            self._adapt_to_edges(components)
        if iteration == self._p.guide_at and self.guide is not None:
            self._follow_guide(components)

    def _adapt_to_edges(self, signal: np.ndarray) -> None:
        """Rotate the local basis onto the curve that changes across each edge, and update the Bregman term.

        Its fraction is α = α_max g² / (g² + e²), for the local size g of the iterate's gradient.
        """
        tv = self._tv
        gradients = tv.gradients(signal, partial(self._blur, cells=self._p.smoothing_before_sizes), guided=False)
        gradients *= self._occupied
        # The first component's own edges are left alone: restoring them would turn tissue into flat patches.
        others = np.einsum("ka...,ka...->...", gradients[1:], gradients[1:])
        self._find_local_curves(gradients, tv.householder)
        units = tv.rotate_basis(tv.householder, self._tv_weights())
        local = tv.local(gradients)
        fractions = units  # each takes the place of its unit
        for k, (field, unit) in enumerate(zip(local, units)):
            size = others if k == 0 else np.einsum("a...,a...->...", field, field) / np.square(unit)
            edge = self._p.bregman_edge_first if k == 0 else self._p.bregman_edge_signal
            squared = self._blur(size, self._p.edge_neighbourhood) / np.float32(edge**2)
            fractions[k] = self._p.bregman_fraction * squared / (1 + squared) * self._calm
        del gradients, local, field
        tv.set_bregman_term(signal, partial(self._blur, cells=self._p.edge_neighbourhood), fractions)

    def expect_guide(self, estimate: GuideEstimate) -> None:
        self._estimate, self.guide = estimate, np.zeros_like(self._tv.thresholds)
        self.blocks[0].centre, self.blocks[1].centre = self.guide, self.guide[:1]
        self.least_iterations = self._p.guide_at + self._p.iterations_after_guide

    def _follow_guide(self, components: np.ndarray) -> None:
        """From now on the penalty is R(c - g), as in prior image constrained compressed sensing (Chen et al. 2008).

        It draws edges towards the guide's, where before it drew them towards none, and leaves levels to the counts. A
        structure that g lacks costs the counts as much as it does without a guide, and so does removing one from g.
        The guide has the contrast that the Bregman term was there to restore, so that term goes.
        """
        assert self.guide is not None
        self.guide[...] = self._estimate(components, self._strength)
        self._tv.linear_term[...] = 0
        for block in self.blocks:
            block.keep_only_dual(components, self._p.relaxation)

    def rescale(self, factor: float) -> None:
        """Change the strength on the signal components, before the prior first adapts."""
        before = self._signal
        self._strength *= factor
        self._tv.thresholds *= per_frame(self._signal / before)
        self._sparsity.weight *= factor

    def arrays(self) -> dict[str, np.ndarray]:
        own = {name: getattr(self._tv, name) for name in ("householder", "thresholds", "linear_term")}
        return own if self.guide is None else own | {"guide": self.guide}

    def weights(self) -> dict[str, list[float]]:
        """Away from edges and at the typical activity, for the record."""
        return {"tv_weights": self._signal.tolist(), "wavelet_weights": [float(self._sparsity.weight)]}


def _build(inputs: PriorInputs) -> AdaptiveTv:
    assert inputs.basis
    return AdaptiveTv(
        inputs.basis, inputs.whitening, inputs.data.grid, inputs.strength, inputs.anatomy, inputs.parameters
    )


ADAPTIVE_TV = PriorRecipe(
    build=_build,
    description=(
        "total variation and wavelet sparsity of the components of an orthonormal time basis learned from the scan, "
        "adapted to the edges found in early iterations"
    ),
    static_description="total variation and wavelet sparsity",
    searches_strength=True,
    uses_time_basis=True,
    uses_anatomy=True,
    voxel_means=True,
    is_refitted=True,
)
