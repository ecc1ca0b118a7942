"""Whether to follow a learned guide, by counts that were held out. A verdict has `used` and a `reason`."""

from functools import partial
from typing import Any

import numpy as np

from petrecon.data import Scan
from petrecon.progress import task
from petrecon.reconstruction.guide.image import learned_guide
from petrecon.reconstruction.priors.recipe import PriorRecipe
from petrecon.reconstruction.settings import Settings
from petrecon.reconstruction.strength.trials import State, Trials, sample_of

UNTESTED = {"used": False, "reason": "no counts could be held out to test it"}
TOO_SMOOTH = {
    "used": False,
    "reason": "held-out counts ask for a smoother image than it was trained on, as a phantom's do",
}


def verdict_of(trials: Trials, start: State, factor: float) -> dict[str, Any]:
    """A trial goes on twice, without the guide and with it.

    The difference of their divergences has the Poisson variance Σ ȳ (ln ȳ₁ - ln ȳ₂)². The guide must lead by more
    than chance would give it. A plastic phantom or a body often ends in a tie, and would gain a faint rim or texture.
    """
    p = trials.parameters
    until = p.guide_at + p.guided_iterations
    trials.run(start, factor, until)
    plain = trials.score()
    trials.prior.expect_guide(partial(learned_guide, trials.data, trials.whitening))
    trials.run(start, factor, until)
    guided = trials.score()
    variance = sum(np.vdot(b, np.square(np.log(a / b), dtype=float)) for a, b in zip(guided.means, plain.means))
    lead = float((plain.divergence - guided.divergence) / np.sqrt(variance + 1e-30))
    preferred, is_used = "guided" if lead > 0 else "unguided", lead > p.guide_lead
    reason = f"held-out counts prefer the {preferred} image by {abs(lead):.1f} standard deviations"
    reason += ", which may be chance" * (lead > 0 and not is_used)
    return {"used": is_used, "lead": round(lead, 2), "reason": reason}


def verdict_on_direct_lines(
    scan: Scan, settings: Settings, recipe: PriorRecipe, activity: np.ndarray, factor: float
) -> dict[str, Any]:
    """Rebinning blurs along z. Counts with that blur would reject a guide for being as sharp as the patient.

    These lines have few counts. The lead to be expected grows about as √(π / (1 - π)) with the share π that is held
    out, so more is held out than in the search for the strength.
    """
    p = settings.parameters
    sample = sample_of(scan, settings, activity, p.guide_drift)
    if sample.scan.counts.totals.sum() < p.min_counts:
        return dict(UNTESTED)
    with task("Testing the guide"):
        trials = Trials(scan, sample, settings, recipe, p.guide_held_out)
        trials.run(trials.state(), factor, p.trials_end)
        return verdict_of(trials, trials.state(), factor)
