"""The Poisson term as a block of PPXA+ on components: the whitened frames are basis @ components."""

import numpy as np

from petrecon.kernels.filters import mix
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.pilot.whitening import Whitening
from petrecon.reconstruction.solvers import bin_operations
from petrecon.reconstruction.solvers.preconditioner import Spectrum, curvature_bounds


class DataBlock:
    """The Poisson term. Its linear part, the sensitivity image, needs no variable; the rest lives in the data.

    The metric W is scaled so that the term's curvature AᵀWA ⪯ `weight` x the spectrum's data shape.

    In the first `n_partial` iterations the n parts of the views take turns, and only one is projected. With bᵢ the last
    back-projection of part i, and Δ the change in the part whose turn it is, the term gives

        Σᵢ bᵢ + (n - 1) Δ

    so that the change stands in for that of the other parts too (Chambolle et al. 2018, with a fixed order). To keep
    that from swinging, a part's curvature is held under 1 / n of the bound, and the bins' steps are not over-relaxed.
    It is not proved to converge. Later iterations are plain PPXA+, which converges from any state.
    """

    def __init__(
        self,
        data: PoissonData,
        whitening: Whitening,
        basis: np.ndarray,
        spectrum: Spectrum,
        weight: float,
        n_partial: int = 0,
    ) -> None:
        self.data, self.whitening, self.spectrum, self.weight = data, whitening, spectrum, weight
        self._mixing = basis * whitening.scales[:, None]
        # The components' sensitivities are `_shares` @ `_sensitivity`, of which a still scan has one image.
        if len(data.sensitivity) == 1:
            self._sensitivity, self._shares = data.sensitivity, self._mixing.sum(axis=0)[:, None]
        else:
            self._sensitivity, self._shares = mix(self._mixing.T, data.sensitivity), np.eye(basis.shape[1])
        self.iteration, self._n_partial = 0, n_partial if data.n_parts > 1 else 0
        self.state = np.zeros((data.n_parts if self._n_partial else 0, basis.shape[1], *data.grid.shape), np.float32)

    def start(self, x: np.ndarray, relaxation: float) -> None:
        data, whitening, mixing = self.data, self.whitening, self._mixing
        data.sweep(bin_operations.set_metric(whitening.typical_line, whitening.typical_factor), x, mixing=mixing)
        n_parts = data.n_parts if self._n_partial else 1
        gains = self.weight / curvature_bounds(
            data, mixing, n_parts * whitening.likelihood_weight, self.spectrum, n_parts
        )
        data.sweep(bin_operations.start_ppxa(gains, whitening.typical_line), x, mixing=mixing)

    def step(self, e: np.ndarray, relaxation: float, rhs: np.ndarray) -> float:
        """Comes first among the blocks: it overwrites `rhs`."""
        if self.iteration < self._n_partial:
            self._step_in_one_part(e, rhs)
        else:
            self.data.sweep(bin_operations.ppxa_step(relaxation), e, mixing=self._mixing, out=rhs)
            rhs *= np.float32(self.whitening.likelihood_weight)
        mix(-self.whitening.likelihood_weight * self._shares, self._sensitivity, out=rhs, adds=True)
        self.iteration += 1
        return 0.0

    def _step_in_one_part(self, e: np.ndarray, out: np.ndarray) -> None:
        """`state` holds the bᵢ, (part, component, z, y, x). The first iteration makes them all."""
        n, operation = self.data.n_parts, bin_operations.ppxa_step(1.0)
        part, gain = self.iteration % n, n - 1 if self.iteration else 0
        weight, is_turn = self.whitening.likelihood_weight, np.arange(n) == part
        mix(-weight * gain * is_turn[None], self.state, out=out[None])
        for each in [part] if self.iteration else range(n):
            self.data.sweep(operation, e, mixing=self._mixing, subset=(each, n), out=self.state[each])
        mix(weight * (1 + gain * is_turn)[None], self.state, out=out[None], adds=True)
