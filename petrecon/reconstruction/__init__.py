"""Scan in, dynamic image out: PPXA with its priors, and the methods that it is compared with."""

from petrecon.reconstruction.api import reconstruct
from petrecon.reconstruction.patlak import reconstruct_patlak
from petrecon.reconstruction.priors.published import published_prior
from petrecon.reconstruction.scatter import estimate_scatter

__all__ = ["estimate_scatter", "published_prior", "reconstruct", "reconstruct_patlak"]
