"""Choosing the prior's strength by counts that were held out."""

import math

import numpy as np

from petrecon.data import Scan
from petrecon.data.dispersion import dispersion
from petrecon.progress import track
from petrecon.reconstruction.choices import Strength
from petrecon.reconstruction.parameters import Parameters
from petrecon.reconstruction.priors.recipe import PriorRecipe
from petrecon.reconstruction.settings import Settings
from petrecon.reconstruction.strength.guide_test import TOO_SMOOTH, UNTESTED, verdict_of, verdict_on_direct_lines
from petrecon.reconstruction.strength.trials import Trials, sample_of


def _best_log(strengths: list[float], misfits: list[float], p: Parameters) -> float:
    """ln β*."""
    curvature, slope, _ = np.polyfit(np.log(strengths), misfits, 2)
    return float(np.nan_to_num(-slope / (2 * max(curvature, 0) + p.strength_spread**-2)))


def choose_strength(scan: Scan, settings: Settings, recipe: PriorRecipe, activity: np.ndarray) -> Strength:
    """A factor on a prior's weights, with how it was found. `activity`, (z, y, x), says which slices to search on.

    Most of the counts are reconstructed at a few strengths β. A parabola in ln β goes through the divergences of the
    rest. With (ln β / s)² / 2 added, which keeps few counts from moving the rule far, it has its minimum at β*. The
    factor is β* to the power `strength_power`. A learned guide, if one was asked for, is tested at the best trial's β.
    It is refused where the factor is beyond its training: it can win by a sharper outline, yet raise the noise.
    """
    p, guide = settings.parameters, dict(UNTESTED) if settings.learns_guide else None
    if not dispersion(scan.counts, scan.factors):
        return Strength(1.0, "the rule alone: the data have no noise, and are taken as the counts' means", guide=guide)
    sample = sample_of(scan, settings, activity)
    if sample.scan.counts.totals.sum() < p.min_counts:
        return Strength(1.0, "the rule alone: there are too few counts to hold any out", guide=guide)
    trials, is_rebinned = Trials(scan, sample, settings, recipe, p.held_out), sample.scan.layout != scan.layout
    shared, misfits = trials.state(), list[float]()
    for factor in track(p.trial_strengths, "Choosing weights"):
        trials.run(shared, factor, p.trials_end)
        misfits.append(trials.score().divergence)
        if settings.learns_guide and not is_rebinned and misfits[-1] <= min(misfits):
            best_state = trials.state()
    best_factor = p.trial_strengths[int(np.argmin(misfits))]
    tried, best = list(p.trial_strengths), _best_log(list(p.trial_strengths), misfits, p)
    if not min(tried) <= math.exp(best) <= max(tried):  # so that the parabola is not followed blindly
        tried.append(2 * max(tried) if best > 0 else min(tried) / 2)
        trials.run(shared, tried[-1], p.trials_end)
        misfits.append(trials.score().divergence)
        best = _best_log(tried, misfits, p)
    log_factor = p.strength_power * best - math.log(p.rebinned_excess) * is_rebinned
    found = round(math.exp(np.clip(log_factor, *np.log(p.strength_limits))), 2)
    if settings.learns_guide and found > p.guide_strength:
        guide = dict(TOO_SMOOTH)
    elif settings.learns_guide and is_rebinned:
        del trials, sample, shared  # their memory is needed
        guide = verdict_on_direct_lines(scan, settings, recipe, activity, best_factor)
    elif settings.learns_guide:
        guide = verdict_of(trials, best_state, best_factor)
    by = f"the rule, refined by the likelihood of {p.held_out:.0%} of the counts, held out"
    return Strength(found, by, tried, misfits, guide)
