"""Singles rates and efficiencies of the crystals of any scanner, from how often each took part in a coincidence."""

from dataclasses import replace

import numpy as np

from petrecon.errors import InputError
from petrecon.geometry import SinogramLayout
from petrecon.geometry.crystal_table import CrystalTable
from petrecon.projection.binning import fan_sums

_ROUNDS = 12
_STEP = 0.8  # both crystals of a pair move at once, so a full step would overshoot
_PRIOR_COUNTS = 30  # a fan of so many counts is trusted as much as the scanner's geometry
_FEWEST_FOR_A_NORM = 100  # counts per crystal


def singles_from_delayeds(table: CrystalTable, layout: SinogramLayout, fans: np.ndarray) -> np.ndarray:
    """Rates s, up to a scale, such that each crystal's delayeds, `fans`, are sᵢ Σⱼ sⱼ over its partners j."""
    ones, singles = np.broadcast_to(np.float32(1), layout.shape[-3:]), (table.weights > 0).astype(float)
    even = fan_sums(table, layout, ones, singles)
    target = fans + _PRIOR_COUNTS * even / even[even > 0].mean()
    for _ in range(_ROUNDS):
        modelled = fan_sums(table, layout, ones, singles)
        singles *= (target / target.sum() / np.maximum(modelled / modelled.sum(), 1e-30)) ** _STEP
    return singles


def fitted_efficiencies(
    table: CrystalTable, layout: SinogramLayout, fans: np.ndarray, expected: np.ndarray
) -> CrystalTable:
    """The table with the efficiencies, of mean 1, that best explain each crystal's trues from a known source.

    `expected`, (plane, view, bin), is the source's attenuated line integrals. `fans` counts only where it is not 0.
    """
    if fans.sum() < 2 * _FEWEST_FOR_A_NORM * len(table):
        raise InputError(
            f"the uniform scan has under {_FEWEST_FOR_A_NORM} counts per crystal; "
            f"scan at least {_FEWEST_FOR_A_NORM * len(table):,} counts"
        )
    for _ in range(_ROUNDS):
        modelled = fan_sums(table, layout, expected)
        ratios = np.maximum(fans, 0) / np.maximum(modelled * fans.sum() / modelled.sum(), 1e-30)
        found = table.weights * np.where(modelled > 0, ratios, 1) ** _STEP
        table = replace(table, efficiencies=found / found[found > 0].mean())
    return table
