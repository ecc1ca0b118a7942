"""What a model is, and what it is given."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from petrecon.errors import InputError
from petrecon.geometry import Frames
from petrecon.kinetics.models.convolution import Curve

Array = np.ndarray
MIN_FRAMES = 3
MOST_RELATIVE_ERROR = 0.5  # of an outcome that counts as determined: it is then two standard errors above 0


def frames_from(frames: Frames, t_star_min: float) -> Array:
    """Which frames start at or after t*."""
    used = frames.start_s >= 60 * t_star_min - 0.011
    if used.sum() < MIN_FRAMES:
        raise InputError(
            f"t* = {t_star_min:g} min leaves {used.sum()} frames of a scan that ends at "
            f"{frames.end_s[-1] / 60:.4g} min; lower it to keep {MIN_FRAMES}"
        )
    return used


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """Everything but the curves. Times are in minutes.

    `driver` is the parent plasma or the reference curve, and `blood` is whole blood or the reference in each frame.
    A frame of weight 0 is left out of the fit, but not out of the integrals.
    """

    frames: Frames
    weights: Array
    driver: Curve
    blood: Array
    averaged: bool = True
    trapezoids: bool = True
    fixed: dict[str, float] = field(default_factory=dict)
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    trapping: bool = False
    suv_scale: float = 1.0
    thorough: bool = True
    is_map: bool = False
    whole_blood: Curve | None = None
    right_ventricle: Array | None = None

    @property
    def used(self) -> Array:
        return self.weights > 0

    def with_reference(self, curve: Array) -> "Problem":
        return replace(self, driver=Curve.from_zero(self.frames.mid_s / 60, curve), blood=curve)

    def delayed(self, seconds: float) -> "Problem":
        """With the plasma and whole blood moved later."""
        assert self.whole_blood
        driver, whole = self.driver.delayed(seconds / 60), self.whole_blood.delayed(seconds / 60)
        return replace(
            self, driver=driver, whole_blood=whole, blood=whole.on_frames(self.frames, averaged=self.averaged)
        )

    def integrals(self, curves: Array) -> Array:
        """Of frame values, from the injection to each mid-time. Gaps are bridged by straight lines."""
        frames = self.frames
        mid, duration = frames.mid_s / 60, frames.duration_s / 60
        before = np.concatenate([np.zeros_like(curves[..., :1]), curves[..., :-1]], axis=-1)
        if self.trapezoids:
            return np.cumsum((before + curves) / 2 * np.diff(np.maximum(mid, 0), prepend=0), axis=-1)
        gaps = np.maximum(frames.start_s - np.r_[0, frames.end_s[:-1]], 0) / 60
        return np.cumsum(curves * duration + (before + curves) / 2 * gaps, axis=-1) - curves * duration / 2


class Linearised(NamedTuple):
    """One fit in the plane in which it is made, over all frames, with the fit's derivatives by the coefficients."""

    x: Array
    y: Array
    fitted: Array
    jacobian: Array


class Model:
    """A small object that says how coefficients are estimated and what they mean. `fitting` does the rest."""

    name: str
    needs: str | None  # "plasma", "reference" or nothing
    fixable: tuple[str, ...] = ()
    needs_uptake = True  # whether the tissue must have been scanned from the injection
    default_t_star: str | None = None  # "auto", "zero", or None if the model has none
    weighted = True  # whether the data's own weights apply by default
    leaves_noise = False  # whether it fits the whole curve, so that its residuals are the curve's noise
    is_slow = False  # whether error maps, which take 16 more fits, must be asked for
    lies_on_bounds = False  # whether some true coefficients are 0 as a rule, and noise can only raise them
    most_replicates = 256  # of the fits from which a table's errors come
    fits_delay = False  # whether the delay is fitted unasked
    axes = ("time (min)", "activity")

    def estimate(self, problem: Problem, curves: Array) -> tuple[Array, Array | None]:
        """Coefficients as (curve, coefficient), and a code per curve: 1 if at a bound, 2 if not converged."""
        raise NotImplementedError

    def parameters(self, problem: Problem, coefficients: Array) -> dict[str, Array]:
        raise NotImplementedError

    def linearise(self, problem: Problem, coefficients: Array, curve: Array) -> Linearised:
        raise NotImplementedError

    def without_noise(self, problem: Problem, coefficients: Array, curve: Array) -> Linearised:
        """As `linearise`, with the best guess of the noise-free curve as the fit. Errors are found around it."""
        return self.linearise(problem, coefficients, curve)

    def predict(self, problem: Problem, coefficients: Array) -> Array:
        """(curve, frame), for the models whose curves follow from their coefficients alone."""
        raise NotImplementedError

    def undetermined(self, problem: Problem, coefficients: Array, curves: Array) -> Array:
        """Which curves do not determine their outcome, so that a map must not show a number for them."""
        return np.zeros(len(curves), bool)

    def free(self, problem: Problem, coefficients: Array) -> Array:
        """Which of one curve's coefficients were fitted."""
        return np.arange(len(coefficients))

    def limits(self, problem: Problem) -> dict[str, tuple[float, float]]:
        """The bounds of the fitted parameters."""
        return {}


def is_vague(jacobians: Array, residuals: Array, gradients: Array) -> Array:
    """Whether an outcome's relative error is too large, by linearising each fit: σ² gᵀ (JᵀJ)⁻¹ g.

    `jacobians` are (curve, coefficient, frame) and `residuals` (curve, frame), both weighted. `gradients`, (curve,
    coefficient), are those of the outcome's logarithm.
    """
    (_, n_free, n_frames), norms = jacobians.shape, np.linalg.norm(jacobians, axis=2) + 1e-300
    units = np.nan_to_num(jacobians / norms[..., None])
    scaled = np.nan_to_num(gradients / norms)
    solved = np.linalg.solve(units @ units.swapaxes(1, 2) + 1e-10 * np.eye(n_free), scaled[..., None])[..., 0]
    variances = np.square(residuals).sum(axis=1) / max(n_frames - n_free, 1) * (scaled * solved).sum(axis=1)
    return variances > MOST_RELATIVE_ERROR**2
