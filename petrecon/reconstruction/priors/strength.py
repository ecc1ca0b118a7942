"""Choosing the prior's strength, and whether to follow a learned guide, by counts that were held out."""

import math
from functools import partial
from typing import Any

import numpy as np

from petrecon._progress import task, track
from petrecon.data import Scan
from petrecon.data.dispersion import dispersion
from petrecon.reconstruction.guide.image import learned_guide
from petrecon.reconstruction.parameters import PARAMETERS
from petrecon.reconstruction.priors.recipe import PriorRecipe
from petrecon.reconstruction.priors.trials import State, Trials, sample_of
from petrecon.reconstruction.settings import Settings

_TRIALS_END = PARAMETERS.shared_iterations + PARAMETERS.iterations_per_trial
_UNTESTED = {"used": False, "reason": "no counts could be held out to test it"}
_TOO_SMOOTH = {
    "used": False,
    "reason": "held-out counts ask for a smoother image than it was trained on, as a phantom's do",
}


def _guide_verdict(trials: Trials, start: State, factor: float) -> dict[str, Any]:
    """A trial goes on twice, without the guide and with it.

    The difference of their divergences has the Poisson variance Σ ȳ (ln ȳ₁ - ln ȳ₂)². The guide must lead by more
    than chance would give it. A plastic phantom or a body often ends in a tie, and would gain a faint rim or texture.
    """
    until = PARAMETERS.guide_at + PARAMETERS.guided_iterations
    trials.run(start, factor, until)
    plain = trials.score()
    trials.prior.expect_guide(partial(learned_guide, trials.data, trials.whitening))
    trials.run(start, factor, until)
    guided = trials.score()
    variance = sum(np.vdot(b, np.square(np.log(a / b), dtype=float)) for a, b in zip(guided.means, plain.means))
    lead = float((plain.divergence - guided.divergence) / np.sqrt(variance + 1e-30))
    preferred, is_used = "guided" if lead > 0 else "unguided", lead > PARAMETERS.guide_lead
    reason = f"held-out counts prefer the {preferred} image by {abs(lead):.1f} standard deviations"
    reason += ", which may be chance" * (lead > 0 and not is_used)
    return {"used": is_used, "lead": round(lead, 2), "reason": reason}


def _verdict_on_direct_lines(
    scan: Scan, settings: Settings, recipe: PriorRecipe, activity: np.ndarray, factor: float
) -> dict[str, Any]:
    """Rebinning blurs along z. Counts with that blur would reject a guide for being as sharp as the patient."""
    sample = sample_of(scan, settings, activity, PARAMETERS.guide_drift)
    if sample.scan.counts.totals.sum() < PARAMETERS.min_counts:
        return dict(_UNTESTED)
    with task("Testing the guide"):
        trials = Trials(scan, sample, settings, recipe)
        trials.run(trials.state(), factor, _TRIALS_END)
        return _guide_verdict(trials, trials.state(), factor)


def choose_strength(scan: Scan, settings: Settings, recipe: PriorRecipe, activity: np.ndarray) -> dict[str, Any]:
    """A factor on a prior's weights, with how it was found. `activity`, (z, y, x), says which slices to search on.

    Most of the counts are reconstructed at a few strengths β. A parabola in ln β goes through the divergences of the
    rest. With (ln β / s)² / 2 added, which keeps few counts from moving the rule far, it has its minimum at β*. The
    factor is β* to the power `strength_power`. A learned guide, if one was asked for, is tested at the best trial's β.
    It is refused where the factor is beyond its training: it would sharpen the outline, win, and raise the noise.
    """
    rule: dict[str, Any] = {"factor": 1.0} | ({"guide": dict(_UNTESTED)} if settings.learns_guide else {})
    if not dispersion(scan.counts, scan.factors):
        return rule | {"by": "the rule alone: the data have no noise, and are taken as the counts' means"}
    sample = sample_of(scan, settings, activity)
    if sample.scan.counts.totals.sum() < PARAMETERS.min_counts:
        return rule | {"by": "the rule alone: there are too few counts to hold any out"}
    trials, is_rebinned = Trials(scan, sample, settings, recipe), sample.scan.layout != scan.layout
    shared, misfits = trials.state(), list[float]()
    for factor in track(PARAMETERS.trial_strengths, "Choosing weights"):
        trials.run(shared, factor, _TRIALS_END)
        misfits.append(trials.score().divergence)
        if settings.learns_guide and not is_rebinned and misfits[-1] <= min(misfits):
            best_state = trials.state()
    best_factor = PARAMETERS.trial_strengths[int(np.argmin(misfits))]
    curvature, slope, _ = np.polyfit(np.log(PARAMETERS.trial_strengths), misfits, 2)
    best = np.nan_to_num(-slope / (2 * max(curvature, 0) + PARAMETERS.strength_spread**-2))
    log_factor = PARAMETERS.strength_power * best - math.log(PARAMETERS.rebinned_excess) * is_rebinned
    found = round(math.exp(np.clip(log_factor, *np.log(PARAMETERS.strength_limits))), 2)
    if settings.learns_guide and found > PARAMETERS.guide_strength:
        rule["guide"] = dict(_TOO_SMOOTH)
    elif settings.learns_guide and is_rebinned:
        del trials, sample, shared  # their memory is needed
        rule["guide"] = _verdict_on_direct_lines(scan, settings, recipe, activity, best_factor)
    elif settings.learns_guide:
        rule["guide"] = _guide_verdict(trials, best_state, best_factor)
    return rule | {
        "factor": found,
        "by": f"the rule, refined by the likelihood of {PARAMETERS.held_out:.0%} of the counts, held out",
        "trials": list(PARAMETERS.trial_strengths),
        "held_out_divergence": misfits,
    }
