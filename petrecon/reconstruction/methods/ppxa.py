"""The main method: all frames at once, by PPXA."""

from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from petrecon.errors import InputError, warn
from petrecon.kernels.filters import per_frame
from petrecon.kernels.heap import release_freed_memory
from petrecon.progress import task
from petrecon.proximal.driver import Solver
from petrecon.reconstruction.choices import basis_record
from petrecon.reconstruction.guide.image import learned_guide
from petrecon.reconstruction.guide.pixels import typical_value
from petrecon.reconstruction.methods.method import THESIS, Method, Outcome, Problem
from petrecon.reconstruction.parameters import PARAMETERS
from petrecon.reconstruction.pilot.image import pilot_image
from petrecon.reconstruction.pilot.residual_curves import with_residual_curves
from petrecon.reconstruction.pilot.time_basis import TimeBasis, learn_basis
from petrecon.reconstruction.pilot.whitening import Whitening, whiten
from petrecon.reconstruction.priors import PRIORS
from petrecon.reconstruction.priors.recipe import PriorInputs, PriorRecipe
from petrecon.reconstruction.priors.terms import recipe_of_terms
from petrecon.reconstruction.runtime.loop import iterate
from petrecon.reconstruction.runtime.memory_estimate import Work
from petrecon.reconstruction.settings import Settings
from petrecon.reconstruction.solvers.circulant import CirculantPpxa, suits_parts
from petrecon.reconstruction.solvers.prior import Prior
from petrecon.reconstruction.solvers.refit import refit_regions
from petrecon.reconstruction.solvers.row_groups import row_group_solver
from petrecon.reconstruction.strength.search import choose_strength

SOLVERS = ("circulant", "row-groups")


def recipe_of(settings: Settings) -> PriorRecipe:
    return PRIORS[settings.prior] if isinstance(settings.prior, str) else recipe_of_terms(settings.prior)


def _time_basis(problem: Problem, whitening: Whitening, pilot: np.ndarray) -> TimeBasis:
    """The one that a checkpoint holds, or that was given, or a new one."""
    settings, facts = problem.settings, problem.checkpoint.facts
    if given := settings.choices.time_basis:
        n_components = len(pilot) if settings.subspace is None else settings.subspace.shape[1]
        if given.vectors.shape != (len(pilot), n_components):
            raise InputError(
                f"the choices are for {len(given.vectors)} frames, and this run has {len(pilot)} or another model; "
                "take them from a run like it"
            )
    if "basis" not in facts:
        _keep(given or learn_basis(pilot, whitening, settings.grid, settings.subspace), facts)
    return TimeBasis(**facts["basis"] | {name: np.array(facts["basis"][name]) for name in ("vectors", "amplitudes")})


def _keep(basis: TimeBasis, facts: dict[str, Any]) -> None:
    facts["basis"] = vars(basis) | {"vectors": basis.vectors.tolist(), "amplitudes": basis.amplitudes.tolist()}


def _strength(problem: Problem, recipe: PriorRecipe, whitening: Whitening) -> dict[str, Any]:
    """The factor on the prior's weights that was given, or that a checkpoint holds, or a new one; with its origin."""
    settings, facts = problem.settings, problem.checkpoint.facts
    if settings.choices.strength_factor:
        held = {"factor": settings.choices.strength_factor, "by": "the rule, with the factor of an earlier run"}
        verdict = {"used": settings.choices.uses_guide, "reason": "that was an earlier run's choice"}
        return held | ({"guide": verdict} if settings.learns_guide else {})
    if "choice" not in facts:
        facts["choice"] = choose_strength(problem.scan, settings, recipe, whitening.relative_activity)
    if "trials" not in facts["choice"]:
        warn(f"the weights come from {facts['choice']['by']}")
    return facts["choice"]


def _prior(problem: Problem, whitening: Whitening, basis: TimeBasis | None) -> tuple[Prior, dict[str, Any]]:
    settings, recipe = problem.settings, recipe_of(problem.settings)
    choice = _strength(problem, recipe, whitening) if recipe.searches_strength else {}
    inputs = PriorInputs(
        data=problem.data,
        whitening=whitening,
        strength=settings.strength * choice.get("factor", 1.0),
        basis=basis,
        anatomy=settings.given_anatomy.on_grid(settings.grid, problem.scan.to_ras) if settings.given_anatomy else None,
        solver=settings.solver,
    )
    prior = recipe.build(inputs)
    if settings.learns_guide and choice["guide"]["used"]:
        prior.expect_guide(partial(learned_guide, problem.data, whitening))
    record = {"weights": choice | prior.weights(), "time_basis": basis and basis_record(basis)}
    return prior, {name: value for name, value in record.items() if value}


def _by_row_groups(problem: Problem, whitening: Whitening, prior: Prior, pilot: np.ndarray) -> Outcome:
    data, settings, x = problem.data, problem.settings, pilot / per_frame(whitening.noise)
    solver, n_groups = row_group_solver(data, problem.model, whitening, prior, x, settings.max_activity)

    def images() -> np.ndarray:
        return np.clip(x * per_frame(whitening.noise), 0, settings.max_activity) * data.support

    record = iterate(solver, settings, problem.checkpoint, images, iterations=2000, tolerance=2e-4)
    return Outcome(images(), record | {"row_groups": n_groups})


class _BasisHasGrown(Exception):
    """The solver must start again, with the basis that the checkpoint's facts now hold."""


def _tested_steps(solver: CirculantPpxa, problem: Problem, whitening: Whitening, basis: TimeBasis | None) -> Solver:
    """The solver's steps. Before the prior first adapts, the residuals are searched for curves that the basis lacks."""
    for step in solver.steps():
        if basis and basis.n_solved < len(basis.amplitudes) and solver.iteration == PARAMETERS.shared_iterations:
            grown = with_residual_curves(
                basis, solver.residual_frames(), solver.current_step(), whitening, problem.settings.grid
            )
            if grown.rank > basis.rank:
                _keep(grown, problem.checkpoint.facts)
                raise _BasisHasGrown
        yield step


def _followed_guide(prior: Prior, whitening: Whitening, record: dict[str, Any]) -> np.ndarray | None:
    """Its first component, (z, y, x), over the typical value. If the run ended too soon for one, `record` is told."""
    if prior.guide is None:
        return None
    if record["iterations"] <= PARAMETERS.guide_at:
        reason = f"it acts only after iteration {PARAMETERS.guide_at}; raise --iterations"
        record["weights"]["guide"] = {"used": False, "reason": reason}
        return None
    return prior.guide[0] / np.float32(typical_value(prior.guide[0], whitening))


def _from_pilot(problem: Problem) -> Outcome:
    """A pilot image gives each frame's noise and the prior's inputs, and is where the solver starts."""
    data, settings, checkpoint = problem.data, problem.settings, problem.checkpoint
    with task("Making a first image"):
        pilot = pilot_image(data)
        whitening = whiten(data, pilot)
    basis = _time_basis(problem, whitening, pilot) if recipe_of(settings).uses_time_basis else None
    n_components = basis.n_solved if basis else len(pilot)
    n_parts_unused = 0 if not basis or suits_parts(data, whitening, pilot) else PARAMETERS.view_parts
    problem.admit(n_components, n_parts_unused * n_components * pilot[0].nbytes)
    release_freed_memory()
    prior, record = _prior(problem, whitening, basis)
    record |= {"cell_mm": whitening.cell_mm, "frame_noise": whitening.noise.tolist(), "parameters": asdict(PARAMETERS)}
    if settings.solver == "row-groups":
        outcome = _by_row_groups(problem, whitening, prior, pilot)
        return Outcome(outcome.images, record | outcome.record)
    with task("Preparing the solver"):
        release_freed_memory()
        solver = CirculantPpxa(data, whitening, prior, pilot, settings.max_activity)
        del pilot
        solver.start()
    if checkpoint.resumed:
        solver.restore(checkpoint.arrays(), len(checkpoint.facts["residuals"]))
    record |= iterate(
        _tested_steps(solver, problem, whitening, basis),
        settings,
        checkpoint,
        solver.images,
        iterations=500,
        tolerance=PARAMETERS.tolerance,
        least_iterations=prior.least_iterations,
        arrays=solver.arrays,
    )
    images, span = solver.images(), None if settings.subspace is None else prior.basis
    guide = _followed_guide(prior, whitening, record)
    del solver, prior  # their memory is needed for the frames' back-projections
    data.forget_solver()
    release_freed_memory()
    if recipe_of(settings).refits_regions:
        refit_regions(images, data, whitening, span, settings.max_activity)
    return Outcome(images, record, guide=guide)


def _ppxa(problem: Problem) -> Outcome:
    while True:
        try:
            return _from_pilot(problem)
        except _BasisHasGrown:
            problem.data.forget_solver()
            problem.checkpoint.resumed = False
            problem.checkpoint.facts.pop("residuals", None)


def _work(settings: Settings, n_frames: int, n_components: int) -> Work:
    """The box has an image per frame. A component has three of the iteration, three of the parts of the views, three
    fields of the TV and one per axis. More are made while the residuals are tested, or while the prior adapts."""
    if not recipe_of(settings).uses_time_basis:
        return Work(images=12 * n_frames, passing=2 * n_frames, is_ppxa=True)
    n_components = min(n_components, n_frames)
    for_anatomy = 2 * n_components if settings.learns_guide else 4 * (settings.anatomy is not None)
    return Work(
        images=n_frames + 12 * n_components + 8 + for_anatomy,
        passing=max(n_frames + 18, 4 * n_components + 8),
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
    voxel_means=lambda settings: recipe_of(settings).voxel_means,
    pools_frames=lambda settings: recipe_of(settings).uses_time_basis and settings.subspace is None,
    work=_work,
)
