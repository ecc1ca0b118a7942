"""The Poisson term as a block of PPXA+ on components: the whitened frames are basis @ components."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from petrecon.geometry.blur import along_zyx
from petrecon.kernels.filters import FWHM_PER_SIGMA, mix, per_frame
from petrecon.reconstruction.likelihood.em import EM_RATIO
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.parameters import Parameters
from petrecon.reconstruction.pilot.whitening import CountWhitening, signal_to_noise
from petrecon.reconstruction.solvers import bin_operations
from petrecon.reconstruction.solvers.preconditioner import Spectrum, cosine_frequencies, from_cosines, to_cosines
from petrecon.reconstruction.solvers.prior import Prior

_LANCZOS_STEPS = 6
_MARGIN = 1.15  # Lanczos approaches the largest eigenvalue from below


class PoissonTerm:
    """The likelihood of counts, as the solver's `DataTerm`."""

    def __init__(self, data: PoissonData, whitening: CountWhitening) -> None:
        self.data, self.whitening, self.grid, self.support = data, whitening, data.grid, data.support

    def curvature(self, floor: float) -> np.ndarray:
        """2 blur² / (ℓ |ω|). The `floor` under it is for aliasing between views and at the edge of the support.

        The blur is only the Gaussian that the projector applies. Interpolation adds the rest of the PSF on average, but
        not everywhere. A shape that fell too fast would force small steps at every frequency, to hold at the highest.
        """
        frequencies = cosine_frequencies(self.grid)
        sigmas_mm = along_zyx(self.data.model.projector.psf_fwhm_mm) / FWHM_PER_SIGMA
        blur = np.exp(-sum((each * sigma) ** 2 for each, sigma in zip(frequencies, sigmas_mm)))
        in_plane = np.sqrt(frequencies[1] ** 2 + frequencies[2] ** 2 + self.whitening.lowest_frequency**2)
        return 2 * blur / (self.whitening.cell_mm * in_plane) + floor

    def initial_multiplier(self, start: np.ndarray, p: Parameters) -> tuple[np.ndarray, float]:
        """Estimate the Lagrange multiplier of x ≥ 0.

        Where the constraint is active, the multiplier is the likelihood's gradient s - Aᵀ(f y / ȳ), with s the
        sensitivity and f the factors. A voxel is taken as active if its EM ratio Aᵀ(f y / ȳ) / s, averaged over the
        frames by their counts, is below `active_ratio`. Without background that is all the air, and a multiplier that
        starts from 0 oscillates there for hundreds of iterations.

        Returns the multiplier in whitened units, (frame, z, y, x), and the fraction of the air that is active.
        """
        data, whitening = self.data, self.whitening
        gradient = data.sweep(EM_RATIO, start)
        air = data.support & ~whitening.inside & (data.sensitivity.min(axis=0) > 0)
        shares = (data.totals / max(data.totals.sum(), 1e-30)).astype(np.float32)
        mean_sensitivity = (
            data.sensitivity[0] if len(data.sensitivity) == 1 else np.tensordot(shares, data.sensitivity, 1)
        )
        active = np.tensordot(shares, gradient, 1) < p.active_ratio * mean_sensitivity
        for frame, sensitivity, gain in zip(gradient, itertools.cycle(data.sensitivity), whitening.gains):
            frame[:] = gain * np.maximum(sensitivity - frame, 0) * active
        return gradient, float((active & air).sum() / max(air.sum(), 1))

    def suits_parts(self, start: np.ndarray, p: Parameters) -> bool:
        """Whether iterations with a part of the views each do as well as those with all.

        They do not where the data term is what settles last: with very many counts, beside a hot organ, and with
        little background, when the lines that graze the object have a curvature far above the metric. In one plane
        the views are less alike than in a volume, and cost little.
        """
        data, whitening = self.data, self.whitening
        background = 1 - data.expected_trues(start).sum() / max(data.totals.sum(), 1e-30)
        is_even = whitening.relative_activity.max() < p.part_hottest
        is_faint = signal_to_noise(start, whitening) < p.part_snr
        return bool(data.grid.shape[0] > 1 and is_faint and is_even and background > p.part_background)

    def block(self, prior: Prior, spectrum: Spectrum, start: np.ndarray, p: Parameters) -> "PoissonBlock":
        n_partial = prior.least_iterations if self.suits_parts(start, p) else 0
        return PoissonBlock(self.data, self.whitening, prior.basis, spectrum, p.data_step, n_partial)

    def saved_bins(self) -> Iterator[tuple[str, np.ndarray]]:
        return self.data.saved_bins()

    def restore_bins(self, key: str, values: np.ndarray) -> None:
        self.data.restore_bins(key, values)


class PoissonBlock:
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
        whitening: CountWhitening,
        basis: np.ndarray,
        spectrum: Spectrum,
        weight: float,
        n_partial: int = 0,
    ) -> None:
        self.data, self.whitening, self.spectrum, self.weight = data, whitening, spectrum, weight
        self.mixing = basis * whitening.scales[:, None]
        # The components' sensitivities are `_shares` @ `_sensitivity`, of which a still scan has one image.
        if len(data.sensitivity) == 1:
            self.sensitivity, self.shares = data.sensitivity, self.mixing.sum(axis=0)[:, None]
        else:
            self.sensitivity, self.shares = mix(self.mixing.T, data.sensitivity), np.eye(basis.shape[1])
        self.iteration, self.n_partial = 0, n_partial if data.n_parts > 1 else 0
        self.state = np.zeros((data.n_parts if self.n_partial else 0, basis.shape[1], *data.grid.shape), np.float32)

    def start(self, x: np.ndarray, relaxation: float) -> None:
        data, whitening, mixing = self.data, self.whitening, self.mixing
        data.sweep(bin_operations.set_metric(whitening.typical_line, whitening.typical_factor), x, mixing=mixing)
        n_parts = data.n_parts if self.n_partial else 1
        gains = self.weight / _curvature_bounds(
            data, mixing, n_parts * whitening.likelihood_weight, self.spectrum, n_parts
        )
        data.sweep(bin_operations.start_ppxa(gains, whitening.typical_line), x, mixing=mixing)

    def step(self, e: np.ndarray, relaxation: float, rhs: np.ndarray) -> float:
        """Comes first among the blocks: it overwrites `rhs`."""
        if self.iteration < self.n_partial:
            self._step_in_one_part(e, rhs)
        else:
            self.data.sweep(bin_operations.ppxa_step(relaxation), e, mixing=self.mixing, out=rhs)
            rhs *= np.float32(self.whitening.likelihood_weight)
        mix(-self.whitening.likelihood_weight * self.shares, self.sensitivity, out=rhs, adds=True)
        self.iteration += 1
        return 0.0

    def _step_in_one_part(self, e: np.ndarray, out: np.ndarray) -> None:
        """`state` holds the bᵢ, (part, component, z, y, x). The first iteration makes them all."""
        n, operation = self.data.n_parts, bin_operations.ppxa_step(1.0)
        part, gain = self.iteration % n, n - 1 if self.iteration else 0
        weight, is_turn = self.whitening.likelihood_weight, np.arange(n) == part
        mix(-weight * gain * is_turn[None], self.state, out=out[None])
        for each in [part] if self.iteration else range(n):
            self.data.sweep(operation, e, mixing=self.mixing, subset=(each, n), out=self.state[each])
        mix(weight * (1 + gain * is_turn)[None], self.state, out=out[None], adds=True)


def _curvature_bounds(
    data: PoissonData, mixing: np.ndarray, weight: float, spectrum: Spectrum, n_parts: int = 1
) -> np.ndarray:
    """Per frame, a number m such that with the metric W / m, weight x Bᵀ AᵀWA B ⪯ `spectrum.data`.

    It comes from Lanczos' iteration. B is `mixing`, (frame, component). If B is diagonal each frame has its own number,
    and else all share one. A has the first of `n_parts` of the views.
    """
    are_apart = len(mixing) == mixing.shape[1] and not (mixing - np.diag(np.diag(mixing))).any()
    inverse_root = 1 / np.sqrt(spectrum.data)

    def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        each = np.array([np.dot(x.ravel(), y.ravel()) for x, y in zip(a, b)], float)
        return each if are_apart else np.full(len(each), each.sum())

    # Largest eigenvectors sit at low frequencies, or along the views at high ones: start with some of both.
    v = np.random.default_rng(0).standard_normal((mixing.shape[1], *data.grid.shape), np.float32)
    v *= np.sqrt(spectrum.data / spectrum.data.sum())
    v[:, 0, 0, 0] = 1
    previous, diagonal, beside = np.zeros_like(v), [], [np.zeros(len(v))]
    v /= per_frame(np.sqrt(dot(v, v)))
    for _ in range(_LANCZOS_STEPS):
        w = from_cosines(v * inverse_root)
        w = to_cosines(data.sweep(bin_operations.WEIGH, w, mixing=mixing, subset=(0, n_parts)))
        w *= np.float32(weight) * inverse_root
        diagonal.append(dot(w, v))
        for t in range(len(w)):
            w[t] -= np.float32(diagonal[-1][t]) * v[t] + np.float32(beside[-1][t]) * previous[t]
        beside.append(np.sqrt(dot(w, w)))
        w /= per_frame(np.maximum(beside[-1], 1e-20))
        previous, v = v, w
    largest = [eigvalsh_tridiagonal(a, b[1:-1])[-1] for a, b in zip(np.transpose(diagonal), np.transpose(beside))]
    return _MARGIN * np.resize(np.maximum(largest, 1e-3), len(mixing))
