"""The main method: all frames at once, by PPXA."""

from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from petrecon.errors import InputError, warn
from petrecon.kernels.filters import per_frame
from petrecon.kernels.heap import release_freed_memory
from petrecon.progress import task
from petrecon.reconstruction.choices import Strength, basis_record
from petrecon.reconstruction.debiasing.frames import SUBSETS, debiased_frames
from petrecon.reconstruction.debiasing.refit import refit
from petrecon.reconstruction.device.choosing import ppxa_on
from petrecon.reconstruction.guide.image import learned_guide
from petrecon.reconstruction.guide.pixels import typical_value
from petrecon.reconstruction.likelihood.poisson import VIEW_PARTS
from petrecon.reconstruction.methods.method import THESIS, Method, Outcome, Problem
from petrecon.reconstruction.pilot.image import pilot_image
from petrecon.reconstruction.pilot.time_basis import TimeBasis, learn_basis
from petrecon.reconstruction.pilot.whitening import CountWhitening, Whitening, whiten
from petrecon.reconstruction.priors import PRIORS
from petrecon.reconstruction.priors.recipe import PriorInputs, PriorRecipe
from petrecon.reconstruction.priors.terms import add_terms, recipe_of_terms
from petrecon.reconstruction.runtime.loop import iterate
from petrecon.reconstruction.runtime.memory_estimate import Work
from petrecon.reconstruction.settings import Settings
from petrecon.reconstruction.solvers.circulant import CirculantPpxa
from petrecon.reconstruction.solvers.poisson_term import PoissonTerm
from petrecon.reconstruction.solvers.prior import Prior
from petrecon.reconstruction.solvers.row_groups import row_group_solver
from petrecon.reconstruction.strength.search import choose_strength

SOLVERS = ("circulant", "row-groups")


def recipe_of(settings: Settings) -> PriorRecipe:
    return PRIORS[settings.prior] if isinstance(settings.prior, str) else recipe_of_terms(settings.prior)


def _ppxa(problem: Problem) -> Outcome:
    """First image, time basis, strength, solver, debiased frames and refit. A checkpoint keeps the `stages`."""
    data, settings, stages = problem.data, problem.settings, problem.checkpoint.stages
    p, recipe = settings.parameters, recipe_of(settings)
    with task("Making a first image"):
        pilot = pilot_image(data, p)
        whitening = whiten(data, pilot, p)
    if recipe.uses_time_basis:
        stages.basis = stages.basis or _time_basis(settings, pilot, whitening)
        n_parts = VIEW_PARTS * PoissonTerm(data, whitening).suits_parts(pilot, p)
        problem.storage.plan.admit(_work(settings, len(pilot), stages.basis.n_solved, n_parts))
    if recipe.searches_strength:
        stages.strength = stages.strength or _strength(problem, whitening)
    prior = _prior(problem, whitening, stages.basis, stages.strength)
    if settings.solver == "row-groups":
        images, history = _by_row_groups(problem, whitening, prior, pilot)
    else:
        solver = ppxa_on(problem.storage.device, PoissonTerm(data, whitening), prior, pilot, settings.max_activity, p)
        del pilot
        images, history = _by_circulant(problem, solver)
        del solver
    outcome = _recorded(problem, whitening, prior, images, history)
    del prior  # its memory is needed
    data.forget_solver()
    release_freed_memory()
    debiased = debiased_frames(data, images, p)
    if recipe.is_refitted and stages.basis and not settings.added_terms:  # the refit would undo their work
        refit(images, debiased, stages.basis, whitening, data.grid, p, keeps_span=settings.subspace is not None)
        np.clip(images * data.support, 0, settings.max_activity, out=images)
    return replace(outcome, debiased=debiased)


def _time_basis(settings: Settings, pilot: np.ndarray, whitening: Whitening) -> TimeBasis:
    """The one that was given, or a new one."""
    given, subspace = settings.choices.time_basis, settings.subspace
    if given and given.vectors.shape != (len(pilot), len(pilot) if subspace is None else subspace.shape[1]):
        raise InputError(
            f"the choices are for {len(given.vectors)} frames, and this run has {len(pilot)} or another model; "
            "take them from a run like it"
        )
    return given or learn_basis(pilot, whitening, settings.parameters, subspace)


def _strength(problem: Problem, whitening: Whitening) -> Strength:
    """The one that was given, or a new one."""
    settings, choices = problem.settings, problem.settings.choices
    if choices.strength_factor:
        verdict = {"used": choices.uses_guide, "reason": "that was an earlier run's choice"}
        by = "the rule, with the factor of an earlier run"
        return Strength(choices.strength_factor, by, guide=verdict if settings.learns_guide else None)
    release_freed_memory()
    found = choose_strength(problem.scan, settings, recipe_of(settings), whitening.relative_activity)
    # The search sees a volume's middle. In one that barely stands above its noise, single counts in the end planes
    # would grow into spikes at less than the rule.
    basis = problem.checkpoint.stages.basis
    is_at_noise = basis and settings.grid.shape[0] > 1 and basis.amplitudes[0] < settings.parameters.noise_amplitude
    return replace(found, factor=max(found.factor, 1.0)) if is_at_noise else found


def _prior(problem: Problem, whitening: Whitening, basis: TimeBasis | None, strength: Strength | None) -> Prior:
    settings = problem.settings
    if strength and not (strength.trials or settings.choices.strength_factor):
        warn(f"the weights come from {strength.by}")
    inputs = PriorInputs(
        data=problem.data,
        whitening=whitening,
        strength=settings.strength * (strength.factor if strength else 1.0),
        basis=basis,
        anatomy=settings.given_anatomy.on_grid(settings.grid, problem.scan.to_ras) if settings.given_anatomy else None,
        solver=settings.solver,
        parameters=settings.parameters,
    )
    prior = recipe_of(settings).build(inputs)
    if strength and strength.guide and strength.guide["used"]:
        prior.expect_guide(partial(learned_guide, problem.data, whitening))
    if settings.added_terms:
        add_terms(prior, settings.added_terms, inputs)
    release_freed_memory()
    return prior


def _by_circulant(problem: Problem, solver: CirculantPpxa) -> tuple[np.ndarray, dict[str, Any]]:
    """The frames, and the solver's history."""
    checkpoint = problem.checkpoint
    with task("Preparing the solver"):
        solver.start()
    if checkpoint.resumed:
        solver.restore(checkpoint.arrays(), len(checkpoint.stages.residuals))
    history = iterate(
        solver.steps(),
        problem.settings,
        checkpoint,
        solver.images,
        iterations=500,
        tolerance=problem.settings.parameters.tolerance,
        least_iterations=solver.prior.least_iterations,
        arrays=solver.arrays,
    )
    return solver.images(), history


def _by_row_groups(
    problem: Problem, whitening: CountWhitening, prior: Prior, pilot: np.ndarray
) -> tuple[np.ndarray, dict[str, Any]]:
    data, settings, x = problem.data, problem.settings, pilot / per_frame(whitening.noise)
    solver, n_groups = row_group_solver(data, problem.model, whitening, prior, x, settings.max_activity)

    def images() -> np.ndarray:
        return np.clip(x * per_frame(whitening.noise), 0, settings.max_activity) * data.support

    history = iterate(solver, settings, problem.checkpoint, images, iterations=2000, tolerance=2e-4)
    return images(), history | {"row_groups": n_groups}


def _recorded(
    problem: Problem, whitening: Whitening, prior: Prior, images: np.ndarray, history: dict[str, Any]
) -> Outcome:
    """With what was chosen, and with a learned guide's first component divided by its typical value."""
    stages, p, guide = problem.checkpoint.stages, problem.settings.parameters, None
    weights = (stages.strength.record() if stages.strength else {}) | prior.weights()
    if prior.guide is not None and history["iterations"] <= p.guide_at:
        weights["guide"] = {"used": False, "reason": f"it acts only after iteration {p.guide_at}; raise --iterations"}
    elif prior.guide is not None:
        guide = prior.guide[0] / np.float32(typical_value(prior.guide[0], whitening))
    chosen = {"weights": weights, "time_basis": stages.basis and basis_record(stages.basis)}
    record: dict[str, Any] = {name: value for name, value in chosen.items() if value}
    record |= {"cell_mm": whitening.cell_mm, "frame_noise": whitening.noise.tolist(), "parameters": asdict(p)}
    return Outcome(images, record | history, guide=guide)


def _work(settings: Settings, n_frames: int, n_components: int, n_parts: int = VIEW_PARTS) -> Work:
    """The box has an image per frame. A component has three of the iteration, one per part of the views, three fields
    of the TV and one per axis. More are made while the prior adapts, and for the result."""
    if not recipe_of(settings).uses_time_basis:
        return Work(images=12 * n_frames, passing=2 * n_frames, is_ppxa=True)
    n_components = min(n_components, n_frames)
    for_anatomy = 2 * n_components if settings.learns_guide else 4 * (settings.anatomy is not None)
    return Work(
        images=n_frames + (9 + n_parts) * n_components + 8 + for_anatomy,
        passing=max(n_frames + 8, 4 * n_components + 8),
        components=n_components,
        is_ppxa=True,
        learns_guide=settings.learns_guide,
    )


PPXA = Method(
    reconstruct=_ppxa,
    options=("iterations", "tolerance", "strength", "max_activity", "prior", "solver", "anatomy"),
    description="jointly, by the parallel proximal algorithm (PPXA) [1, 2]",
    references=(
        "Combettes PL, Pesquet JC. A proximal decomposition method for solving convex variational inverse problems. "
        "Inverse Problems 24:065014 (2008).",
        THESIS,
    ),
    subsets=SUBSETS,
    voxel_means=lambda settings: recipe_of(settings).voxel_means,
    pools_frames=lambda settings: (
        recipe_of(settings).uses_time_basis and settings.subspace is None and not settings.added_terms
    ),
    work=_work,
)
