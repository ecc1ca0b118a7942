"""ML-EM, OSEM and sieves, frame by frame."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from petrecon.kernels.filters import gaussian_blur
from petrecon.reconstruction.likelihood.em import em_epochs, uniform_start
from petrecon.reconstruction.methods.method import Method, Outcome, Problem
from petrecon.reconstruction.runtime.loop import iterate

FILTER_CELLS = 0.75  # the FWHM of the default Gaussian of sieves and of FBP, in resolution elements
_MLEM = (
    "Shepp LA, Vardi Y. Maximum likelihood reconstruction for emission tomography. IEEE Trans Med Imaging 1:113 (1982)."
)
_OSEM = (
    "Hudson HM, Larkin RS. Accelerated image reconstruction using ordered subsets of projection data. "
    "IEEE Trans Med Imaging 13:601 (1994)."
)


def run_em(
    problem: Problem,
    updates: Callable[[np.ndarray], Iterator[np.ndarray]],
    images: Callable[[np.ndarray], np.ndarray],
    *,
    iterations: int,
    filter_cells: float = 0.0,
) -> Outcome:
    """Run `updates`, which change a state in place, from a uniform start or a checkpoint; then filter its `images`."""
    data, settings, state = problem.data, problem.settings, uniform_start(problem.data)
    if problem.checkpoint.resumed:
        state[...] = dict(problem.checkpoint.arrays())["state"]
    record: dict[str, Any] = iterate(
        ((each, 0.0) for each in updates(state)),
        settings,
        problem.checkpoint,
        lambda: images(state),
        iterations=iterations,
        arrays=lambda: [("state", state)],
    )
    usual_mm = round(filter_cells * data.model.resolution.cell_mm, 1)
    fwhm_mm = usual_mm if settings.filter_fwhm_mm is None else settings.filter_fwhm_mm
    return Outcome(gaussian_blur(images(state), fwhm_mm, data.grid.voxel_size_mm), record | {"filter_fwhm_mm": fwhm_mm})


def _mlem(problem: Problem, **defaults: Any) -> Outcome:
    return run_em(problem, partial(em_epochs, problem.data, ordered=False), np.copy, **defaults)


def _osem(problem: Problem) -> Outcome:
    outcome = run_em(problem, partial(em_epochs, problem.data), np.copy, iterations=4)
    return Outcome(outcome.images, outcome.record | {"subsets": problem.data.n_subsets})


MLEM = Method(
    reconstruct=partial(_mlem, iterations=30),
    options=("iterations", "filter_fwhm_mm"),
    description="by ML-EM [1]",
    references=(_MLEM,),
    subsets=1,
    compared_at=(5, 10, 15, 20, 30, 45, 70, 100),
)
SIEVES = Method(
    reconstruct=partial(_mlem, iterations=100, filter_cells=FILTER_CELLS),
    options=("iterations", "filter_fwhm_mm"),
    description="by ML-EM [1]",
    references=(_MLEM,),
    subsets=1,
    compared_at=(15, 25, 50, 100, 200),
    compared_with_filter=True,
)
OSEM = Method(
    reconstruct=_osem,
    options=("iterations", "subsets", "filter_fwhm_mm"),
    description="by OSEM [1]",
    references=(_OSEM,),
    subsets=8,
    compared_at=(1, 2, 4, 8, 16),
    compared_with_filter=True,
)
