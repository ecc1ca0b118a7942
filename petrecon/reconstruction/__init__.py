"""Scan in, dynamic image out: PPXA with its priors, and the methods that it is compared with."""

from petrecon.reconstruction.direct import reconstruct_patlak
from petrecon.reconstruction.entry import reconstruct
from petrecon.reconstruction.published_prior import published_prior
from petrecon.reconstruction.scatter_loop import estimate_scatter

__all__ = ["estimate_scatter", "published_prior", "reconstruct", "reconstruct_patlak"]
