"""The relative difference prior, frame by frame (Nuyts et al. 2002), in the form that STIR gives it."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from numba import prange

from petrecon.geometry import ImageGrid
from petrecon.kernels.compiling import kernel
from petrecon.kernels.filters import per_frame
from petrecon.reconstruction.likelihood.em import EM_RATIO, em_image
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.methods.method import Method, Outcome, Problem
from petrecon.reconstruction.pilot.image import pilot_image
from petrecon.reconstruction.pilot.whitening import Whitening, whiten
from petrecon.reconstruction.runtime.loop import iterate
from petrecon.reconstruction.runtime.memory_estimate import Work

GAMMA = 2.0  # how much large differences are spared; the value of clinical use
_WEIGHT = 0.346  # at a strength of 1, in whitened units
_EPSILON = 1e-3  # of a frame's typical activity
_TOLERANCE = 5e-4


def neighbour_weights(grid: ImageGrid) -> np.ndarray:
    """(3, 3, 3): the pixel size along x, over the distance to each neighbour."""
    distances = np.sqrt(sum(np.square(np.ix_(*np.outer(grid.voxel_size_mm, [-1, 0, 1]))[axis]) for axis in range(3)))
    weights = grid.voxel_size_mm[2] / np.where(distances > 0, distances, np.inf)
    weights[[0, 2]] *= grid.shape[0] > 1
    return weights.astype(np.float32)


@kernel(parallel=True)
def rdp_derivatives(images: np.ndarray, weights: np.ndarray, epsilons: np.ndarray, out: np.ndarray) -> None:
    """out[0] and out[1] get the gradient, and the diagonal of the Hessian, of each frame's

        R(x) = ½ Σⱼ Σₖ wⱼₖ (xⱼ - xₖ)² / (xⱼ + xₖ + γ |xⱼ - xₖ| + ε)

    `images` are (frame, z, y, x), and `epsilons` has an ε per frame.
    """
    n, nz, ny, nx = images.shape
    gamma, two, three = np.float32(GAMMA), np.float32(2), np.float32(3)
    for job in prange(n * nz * ny):
        t, z, y = job // (nz * ny), job // ny % nz, job % ny
        out[:, t, z, y] = 0
        for neighbour in range(27):
            dz, dy, dx = neighbour // 9 - 1, neighbour // 3 % 3 - 1, neighbour % 3 - 1
            weight, epsilon = weights[dz + 1, dy + 1, dx + 1], epsilons[t]
            if weight == 0 or not (0 <= z + dz < nz and 0 <= y + dy < ny):
                continue
            first, end = max(-dx, 0), nx - max(dx, 0)
            own, other = images[t, z, y, first:end], images[t, z + dz, y + dy, first + dx : end + dx]
            gradient, curvature = out[0, t, z, y, first:end], out[1, t, z, y, first:end]
            for i in range(len(own)):
                difference = own[i] - other[i]
                inverse = np.float32(1) / (own[i] + other[i] + gamma * abs(difference) + epsilon)
                rise = gamma * abs(difference) + own[i] + three * other[i] + two * epsilon
                ratio = (two * other[i] + epsilon) * inverse
                gradient[i] += weight * (difference * inverse) * (rise * inverse)
                curvature[i] += weight * two * ratio * ratio * inverse


def frame_weights(whitening: Whitening, levels: np.ndarray, grid: ImageGrid) -> np.ndarray:
    """β per frame at a strength of 1, for frames whose typical activities are `levels`.

    For small differences R ≈ c Σ ‖∇x‖² / x, with ∇ per resolution element. The rule gives that term the weight
    1 / √(signal-to-noise ratio) in whitened units, so that faint frames are smoothed more.
    """
    squared_mm = sum(np.square(np.ix_(*np.outer(grid.voxel_size_mm, [-1, 0, 1]))[axis]) for axis in range(3))
    c = float((neighbour_weights(grid) * squared_mm).sum()) / (4 * (2 + (grid.shape[0] > 1)) * whitening.cell_mm**2)
    ratios = np.maximum(levels / whitening.noise, 0.1)
    return _WEIGHT / (c * whitening.likelihood_weight * whitening.noise * np.sqrt(ratios))


def rdp_steps(
    data: PoissonData, betas: np.ndarray, epsilons: np.ndarray, state: dict[str, np.ndarray]
) -> Iterator[tuple[np.ndarray, float]]:
    """Minimise KL + β R in each frame, over x ≥ 0, by preconditioned gradient steps with Nesterov's momentum.

        z = x + (k - 1) / (k + 2) (x - previous x),      x ← z - ∇(z) / (s / (z + ε) + 2 β diag ∇²R(z))

    s is the frame's scale times its sensitivity. A frame's k starts again when its momentum points uphill (O'Donoghue
    and Candès 2015). `state` holds "x", "previous" and "k", and changes in place. The residual is the largest relative
    step of any frame, in the norm that weighs a voxel by 1 / activity.
    """
    x, previous, k = state["x"], state["previous"], state["k"]
    weights, derivatives = neighbour_weights(data.grid), np.empty((2, *x.shape), np.float32)
    while True:
        z = np.maximum(x + per_frame(k / (k + 3)) * (x - previous), 0.3 * x)
        back, residual = data.sweep(EM_RATIO, z), 0.0
        rdp_derivatives(z, weights, epsilons, derivatives)
        previous[...] = x
        for t, sensitivity in zip(range(len(x)), itertools.cycle(data.sensitivity)):
            beta, floored = np.float32(betas[t] / data.scales[t]), z[t] + epsilons[t]
            gradient = sensitivity - back[t] + beta * derivatives[0, t]
            curvature = sensitivity / floored + 2 * beta * derivatives[1, t]
            x[t] = np.maximum(z[t] - gradient / np.maximum(curvature, 1e-30), 0.1 * z[t]) * data.support
            x[t] *= x[t] > 1e-9 * epsilons[t]  # before they are slow denormals
            step = x[t] - previous[t]
            k[t] = 0 if np.vdot(gradient, step) > 0 else k[t] + 1
            residual = max(residual, math.sqrt(np.vdot(step, step / floored) / floored.sum()))
        yield x, residual


def _rdp(problem: Problem) -> Outcome:
    data, settings = problem.data, problem.settings
    pilot = pilot_image(data)
    whitening = whiten(data, pilot)
    levels = np.maximum(whitening.levels(pilot), 1e-3 * whitening.noise)
    betas = settings.strength * frame_weights(whitening, levels, data.grid)
    start = (pilot + em_image(data, 3)) / 2
    state = {"x": start, "previous": start.copy(), "k": np.zeros(len(start))}
    if problem.checkpoint.resumed:
        state = dict(problem.checkpoint.arrays())
    epsilons = (_EPSILON * levels).astype(np.float32)
    record = iterate(
        rdp_steps(data, betas, epsilons, state),
        settings,
        problem.checkpoint,
        state["x"].copy,
        iterations=500,
        tolerance=_TOLERANCE,
        arrays=state.items,
    )
    weights = {"by": "a rule on each frame's noise", "beta": betas.tolist(), "epsilon": epsilons.tolist()}
    return Outcome(state["x"], record | {"weights": weights})


RDP = Method(
    reconstruct=_rdp,
    options=("iterations", "tolerance", "strength"),
    description="with the relative difference prior (γ = 2) [1]",
    references=(
        "Nuyts J, Bequé D, Dupont P, Mortelmans L. A concave prior penalizing relative differences for maximum-a-"
        "posteriori reconstruction in emission tomography. IEEE Trans Nucl Sci 49:56 (2002).",
    ),
    work=lambda settings, n_frames, n_components: Work(images=9 * n_frames),
    compared_with_strength=True,
)
