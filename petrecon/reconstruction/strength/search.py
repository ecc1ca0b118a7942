"""Choosing the prior's strength by counts that were held out."""

import math
from typing import Any

import numpy as np

from petrecon.data import Scan
from petrecon.data.dispersion import dispersion
from petrecon.progress import track
from petrecon.reconstruction.parameters import PARAMETERS
from petrecon.reconstruction.priors.recipe import PriorRecipe
from petrecon.reconstruction.settings import Settings
from petrecon.reconstruction.strength.guide_test import TOO_SMOOTH, UNTESTED, verdict_of, verdict_on_direct_lines
from petrecon.reconstruction.strength.trials import TRIALS_END, Trials, sample_of


def choose_strength(scan: Scan, settings: Settings, recipe: PriorRecipe, activity: np.ndarray) -> dict[str, Any]:
    """A factor on a prior's weights, with how it was found. `activity`, (z, y, x), says which slices to search on.

    Most of the counts are reconstructed at a few strengths β. A parabola in ln β goes through the divergences of the
    rest. With (ln β / s)² / 2 added, which keeps few counts from moving the rule far, it has its minimum at β*. The
    factor is β* to the power `strength_power`. A learned guide, if one was asked for, is tested at the best trial's β.
    It is refused where the factor is beyond its training: it can win by a sharper outline, yet raise the noise.
    """
    rule: dict[str, Any] = {"factor": 1.0} | ({"guide": dict(UNTESTED)} if settings.learns_guide else {})
    if not dispersion(scan.counts, scan.factors):
        return rule | {"by": "the rule alone: the data have no noise, and are taken as the counts' means"}
    sample = sample_of(scan, settings, activity)
    if sample.scan.counts.totals.sum() < PARAMETERS.min_counts:
        return rule | {"by": "the rule alone: there are too few counts to hold any out"}
    trials, is_rebinned = Trials(scan, sample, settings, recipe, PARAMETERS.held_out), sample.scan.layout != scan.layout
    shared, misfits = trials.state(), list[float]()
    for factor in track(PARAMETERS.trial_strengths, "Choosing weights"):
        trials.run(shared, factor, TRIALS_END)
        misfits.append(trials.score().divergence)
        if settings.learns_guide and not is_rebinned and misfits[-1] <= min(misfits):
            best_state = trials.state()
    best_factor = PARAMETERS.trial_strengths[int(np.argmin(misfits))]
    curvature, slope, _ = np.polyfit(np.log(PARAMETERS.trial_strengths), misfits, 2)
    best = np.nan_to_num(-slope / (2 * max(curvature, 0) + PARAMETERS.strength_spread**-2))
    log_factor = PARAMETERS.strength_power * best - math.log(PARAMETERS.rebinned_excess) * is_rebinned
    found = round(math.exp(np.clip(log_factor, *np.log(PARAMETERS.strength_limits))), 2)
    if settings.learns_guide and found > PARAMETERS.guide_strength:
        rule["guide"] = dict(TOO_SMOOTH)
    elif settings.learns_guide and is_rebinned:
        del trials, sample, shared  # their memory is needed
        rule["guide"] = verdict_on_direct_lines(scan, settings, recipe, activity, best_factor)
    elif settings.learns_guide:
        rule["guide"] = verdict_of(trials, best_state, best_factor)
    return rule | {
        "factor": found,
        "by": f"the rule, refined by the likelihood of {PARAMETERS.held_out:.0%} of the counts, held out",
        "trials": list(PARAMETERS.trial_strengths),
        "held_out_divergence": misfits,
    }
