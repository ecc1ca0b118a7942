"""Standard errors, by fitting again with every frame moved up or down by its noise.

The signs are columns of a Hadamard matrix (balanced repeated replication: McCarthy 1969). For a linear estimator the
replicates' variance is then exact. Unlike a formula for independent residuals, it follows the noise through running
integrals, the reference curve, an estimated k2' and a fitted delay.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from petrecon.data import DynamicImage, Tacs
from petrecon.kinetics.fitter.estimation import estimate
from petrecon.kinetics.models.noise import NoiseModel, smooth_basis
from petrecon.kinetics.models.problem import Array, Model, Problem

Derive = Callable[[Problem, Array], dict[str, Array]]
_MAP_REPLICATES = 16
_STRAY_SIGMAS = 3.0
_VOXELS_AT_ONCE, _SAMPLED_VOXELS = 2**14, 2000


def _signs(n_columns: int, most: int) -> Array:
    """(replicate, column) of ±1. The columns are orthogonal, and add up to 0, unless there are too many."""
    n, rng = 2 ** n_columns.bit_length(), np.random.default_rng(0)
    if n > most:
        return rng.choice([-1.0, 1.0], (most, n_columns))
    parity = np.bitwise_count(np.arange(n)[:, None] & rng.permutation(np.arange(1, n))[:n_columns]) % 2
    return (1.0 - 2 * parity) * rng.choice([-1, 1], n_columns)


def _noise(model: Model, problem: Problem, data: Tacs, coefficients: Array) -> tuple[Array, Array, Array]:
    """The curves to move; their variances; and the reference curve's, which is 0 for the other models."""
    curves, has_reference = np.nan_to_num(data.values), model.needs == "reference"
    same = (data.values == problem.blood).all(axis=1) & has_reference
    weighed = np.ones(len(problem.frames), bool) if data.weights is None else data.weights > 0
    smooth, late = smooth_basis(problem.frames, weighed)
    centres, residuals, bases, used = data.values, curves, smooth[None], late
    if model.leaves_noise:
        lines = [model.without_noise(problem, *each) for each in zip(coefficients, data.values)]
        columns = [
            np.nan_to_num(line.jacobian[:, model.free(problem, c)[: len(line.x)]])
            for line, c in zip(lines, coefficients)
        ]
        width = max(1, *(each.shape[1] for each in columns))
        bases = np.array([np.pad(each, ((0, 0), (0, width - each.shape[1]))) for each in columns])
        centres, used = np.array([line.fitted for line in lines]), problem.used
        residuals = np.nan_to_num(curves - centres) * ~same[:, None]  # the reference's are rounding errors
    if data.covariance is not None:
        variances = np.einsum("trr->rt", data.covariance)
        if same.any() or not has_reference:
            return centres, variances, variances[same].sum(axis=0) / max(same.sum(), 1)
    noise = NoiseModel(problem.frames, data.nuclide, data.weights, curves, residuals, bases, used)
    if data.covariance is None:
        variances = noise.variances(curves, residuals, bases, used)
    blood = problem.blood[None]
    of_reference = np.nan_to_num(noise.variances(blood, blood, smooth[None], late)[0]) * has_reference
    if model.leaves_noise and has_reference and data.covariance is None:
        # The residuals hold the reference's noise too, as the model passes it on.
        passed_on = []
        for signs in _signs(len(problem.frames), model.most_replicates):
            moved = problem.with_reference(problem.blood + np.sqrt(of_reference) * signs)
            fits = np.array([model.without_noise(moved, *each).fitted for each in zip(coefficients, data.values)])
            passed_on.append(noise.variances(curves, np.nan_to_num(fits - centres), bases, used))
        variances = np.maximum(variances - np.mean(passed_on, axis=0), variances / 4)
    return centres, variances, of_reference


def table_errors(
    model: Model,
    problem: Problem,
    data: Tacs,
    coefficients: Array,
    derive: Derive,
    settled: Callable[[Problem, Array], Problem],
    through_delay: Callable[[Array], Array] | None = None,
) -> dict[str, Array]:
    """Each parameter's standard error, per region.

    `settled` makes again the choices that came from the curves. `through_delay` gives, for moves of the curves as
    (replicate, region, frame), the further moves that stand for the change of a fitted delay.
    """
    centres, variances, of_reference = _noise(model, problem, data, coefficients)
    (n_regions, n), has_reference = centres.shape, model.needs == "reference"
    signs, rng = _signs(n * (1 + has_reference), model.most_replicates), np.random.default_rng(0)
    # Each region takes the columns in another order, so that the regions' moves are independent.
    own = np.stack([signs[:, rng.permutation(n)] * rng.choice([-1, 1], n) for _ in range(n_regions)], axis=1)
    if not has_reference:
        moves = np.sqrt(variances) * own
        return _errors_by_moves(model, problem, centres, moves + (through_delay(moves) if through_delay else 0), derive)
    is_reference, shared = (data.values == problem.blood).all(axis=1), np.zeros_like(variances)
    if data.covariance is not None and is_reference.any():
        shared = data.covariance[:, is_reference.argmax()].T / np.sqrt(np.maximum(of_reference, 1e-300))
    apart, replicates = np.sqrt(np.maximum(variances - shared**2, 0)), []
    for of_regions, common in zip(own, signs[:, n:]):
        reference, curves = (
            problem.blood + np.sqrt(of_reference) * common,
            centres + apart * of_regions + shared * common,
        )
        curves[is_reference] = reference
        moved = settled(problem.with_reference(reference), curves)
        replicates.append(derive(moved, estimate(model, moved, curves)[0]))
    return {name: _spread(np.array([each[name] for each in replicates])) for name in replicates[0]}


def _errors_by_moves(model: Model, problem: Problem, centres: Array, moves: Array, derive: Derive) -> dict[str, Array]:
    """The spread s₁ of the fits of `centres`, (region, frame), plus `moves`, (replicate, region, frame).

    Where the truth lies on a bound and its fit does not, s₁ is too wide (Andrews 2000). Replicates of the replicates
    then spread by a still wider s₂, which measures the excess: the fast double bootstrap of Davidson and MacKinnon
    (2007). s₂ also holds the second fits' varying bias, so s₁ is multiplied by √(s₁ / s₂). On simulated tissues of one
    and two compartments, the whole ratio left errors up to 16 % too small.
    """
    quick, (_, n_regions, n_frames) = replace(problem, thorough=False), moves.shape

    def by_replicate(coefficients: Array) -> dict[str, Array]:
        return {name: each.reshape(-1, n_regions) for name, each in derive(quick, coefficients).items()}

    coefficients = estimate(model, quick, (centres + moves).reshape(-1, n_frames))[0]
    first = by_replicate(coefficients)
    errors = {name: _spread(each) for name, each in first.items()}
    if model.lies_on_bounds:
        other_moves = np.random.default_rng(0).permutation(moves).reshape(-1, n_frames)
        second = by_replicate(estimate(model, quick, model.predict(quick, coefficients) + other_moves)[0])
        for name, each in errors.items():
            each *= np.sqrt(each / (_spread(second[name] - first[name]) + 1e-300))
    return errors


def _spread(replicates: Array) -> Array:
    """The standard deviation along the first axis. A stray fit counts as if it lay at the edge of the others."""
    low, middle, high = np.quantile(replicates, [0.16, 0.5, 0.84], axis=0)
    reach = _STRAY_SIGMAS * (high - low) / 2
    return np.clip(replicates, middle - reach, middle + reach).std(axis=0)


def voxel_errors(
    model: Model, problem: Problem, image: DynamicImage, curves: Array, derive: Derive
) -> dict[str, Array]:
    """Per curve, for an image whose frames have independent noise. The input and reference are taken as exact."""
    (smooth, late), rng = smooth_basis(problem.frames, np.ones(len(problem.frames), bool)), np.random.default_rng(0)
    sample = np.nan_to_num(curves[:: len(curves) // _SAMPLED_VOXELS + 1]).astype(float)
    sample = sample[np.abs(sample).sum(axis=1) >= np.abs(sample).sum(axis=1).mean()]
    noise = NoiseModel(problem.frames, image.nuclide, None, sample, sample, smooth[None], late)
    typical, parts = sample.mean(axis=0, keepdims=True), []
    for start in range(0, len(curves), _VOXELS_AT_ONCE):
        own = curves[start : start + _VOXELS_AT_ONCE]
        sigmas = noise.sigmas_like(typical, own, smooth, late)
        moved = own + sigmas * (1 - 2 * rng.integers(2, size=(_MAP_REPLICATES, *own.shape), dtype=np.int8))
        found = derive(problem, estimate(model, problem, moved.reshape(-1, own.shape[1]))[0])
        parts.append({name: each.reshape(_MAP_REPLICATES, -1).std(axis=0, ddof=1) for name, each in found.items()})
    return {name: np.concatenate([part[name] for part in parts]).astype(np.float32) for name in parts[0]}
