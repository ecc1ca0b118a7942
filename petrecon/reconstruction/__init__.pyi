from .api import reconstruct
from .choices import Choices
from .denoising.api import denoise
from .patlak import reconstruct_patlak
from .priors.published import published_prior
from .region_curves import scan_tacs
from .scatter.rounds import estimate_scatter

__all__ = [
    "Choices",
    "denoise",
    "estimate_scatter",
    "published_prior",
    "reconstruct",
    "reconstruct_patlak",
    "scan_tacs",
]
