"""The main method: all frames at once, by PPXA."""

import itertools
from typing import Any

import numpy as np

from petrecon._progress import task
from petrecon.corrections.motion import frame_motion_mm
from petrecon.errors import warn
from petrecon.reconstruction.likelihood.em import em_epochs, pilot_image, uniform_start
from petrecon.reconstruction.likelihood.poisson import PoissonData, per_frame
from petrecon.reconstruction.pilot.time_basis import TimeBasis, learn_basis
from petrecon.reconstruction.pilot.whitening import Whitening, cell_mm, whiten
from petrecon.reconstruction.priors.learned.prior import LearnedPrior
from petrecon.reconstruction.priors.published import published_prior, rule_tv_weight
from petrecon.reconstruction.priors.strength import choose_strength
from petrecon.reconstruction.priors.terms import terms_prior
from petrecon.reconstruction.runtime.loop import run
from petrecon.reconstruction.settings import Outcome, Settings
from petrecon.reconstruction.solvers.circulant import Engine, Prior
from petrecon.reconstruction.solvers.row_groups import row_group_solver

TOLERANCE = 3.5e-3
REFERENCE_ITERATIONS = 20  # of ML-EM, on which the published prior's weights are fitted


def short_mlem(data: PoissonData) -> np.ndarray:
    return next(itertools.islice(em_epochs(data, uniform_start(data), ordered=False), REFERENCE_ITERATIONS - 1, None))


def _learned(
    data: PoissonData, settings: Settings, whitening: Whitening, pilot: np.ndarray
) -> tuple[Prior, dict[str, Any]]:
    facts = settings.checkpoint.facts
    if "choice" not in facts:
        found = learn_basis(pilot, whitening, data.grid, settings.subspace)
        facts["basis"] = vars(found) | {"vectors": found.vectors.tolist(), "amplitudes": found.amplitudes.tolist()}
        facts["choice"] = choose_strength(data.scan, settings, whitening.level)
    basis = TimeBasis(**facts["basis"] | {name: np.array(facts["basis"][name]) for name in ("vectors", "amplitudes")})
    if "trials" not in facts["choice"]:
        warn(f"the weights come from {facts['choice']['by']}")
    anatomy = settings.anatomy.on_grid(data.grid, data.scan.to_ras) if settings.anatomy else None
    prior = LearnedPrior(basis, whitening, data.grid, settings.strength * facts["choice"]["factor"], anatomy)
    components = np.round(basis.vectors[:, : basis.rank].T, 5).tolist()
    return prior, {
        "weights": facts["choice"] | prior.weights(),
        "time_basis": {"rank": basis.rank, "amplitudes": basis.amplitudes.tolist(), "components": components},
    }


def _from_terms(data: PoissonData, settings: Settings, whitening: Whitening) -> tuple[Prior, dict[str, Any]]:
    terms, record = settings.prior, {}
    if isinstance(terms, str):
        tv_weight = rule_tv_weight(whitening)
        terms = published_prior(data.scan.image(short_mlem(data), data.grid), tv_weight, strength=settings.strength)
        by = f"maximum likelihood per subband on {REFERENCE_ITERATIONS} ML-EM iterations"
        record = {"weights": {"by": by, "tv_weights": [settings.strength * tv_weight]}}
    return terms_prior(terms, whitening, data.shape, split_tv=settings.solver == "row-groups"), record


def ppxa(data: PoissonData, settings: Settings) -> Outcome:
    scan, grid, checkpoint = data.scan, data.grid, settings.checkpoint
    length = cell_mm(scan.layout, grid, settings.psf_fwhm_mm)
    with task("Making a first image"):
        pilot = pilot_image(data, length)
        whitening = whiten(data, pilot)
        motion_mm = frame_motion_mm(scan.image(pilot, grid), 0.7 * length) if scan.n_frames > 1 else None
    prior, record = (
        _learned(data, settings, whitening, pilot)
        if settings.prior == "learned"
        else _from_terms(data, settings, whitening)
    )
    record |= {"cell_mm": length, "frame_noise": whitening.noise.tolist()}
    if settings.solver == "row-groups":
        x = pilot / per_frame(whitening.noise)
        solver, n_groups = row_group_solver(data, whitening, prior, x, settings.max_activity)

        def images() -> np.ndarray:
            return np.clip(x * per_frame(whitening.noise), 0, settings.max_activity) * data.support

        record |= run(solver, settings, images, iterations=2000, tolerance=2e-4) | {"row_groups": n_groups}
        return Outcome(images(), record, motion_mm)
    with task("Preparing the solver"):
        engine = Engine(data, whitening, prior, pilot, settings.max_activity)
    del pilot
    if checkpoint.resumed:
        engine.restore(checkpoint.arrays(), len(checkpoint.facts["residuals"]))
    record |= run(
        engine.steps(),
        settings,
        engine.images,
        iterations=500,
        tolerance=TOLERANCE,
        settled_after=prior.settled_after,
        arrays=engine.arrays,
    )
    return Outcome(engine.images(), record, motion_mm)
