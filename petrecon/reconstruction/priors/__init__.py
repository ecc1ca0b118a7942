"""The penalties that PPXA adds to the likelihood, and the choice of their strength."""

from typing import TYPE_CHECKING

from petrecon.registry import Registry

if TYPE_CHECKING:
    from petrecon.reconstruction.priors.recipe import PriorRecipe

PRIORS: "Registry[PriorRecipe]" = Registry(
    "prior",
    {
        "learned": "petrecon.reconstruction.priors.adaptive_tv.prior:ADAPTIVE_TV",
        "published": "petrecon.reconstruction.priors.published:PUBLISHED",
    },
)
