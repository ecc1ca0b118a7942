from .attenuation import attenuation_factors, mu_map_from_ct
from .calibration import calibration_factor, dead_time_factors
from .motion import frame_motion_mm
from .normalisation import bin_efficiencies, crystal_efficiencies, cylinder_sinogram
from .randoms import randoms_from_delayeds
from .scatter import single_scatter

__all__ = [
    "attenuation_factors",
    "bin_efficiencies",
    "calibration_factor",
    "crystal_efficiencies",
    "cylinder_sinogram",
    "dead_time_factors",
    "frame_motion_mm",
    "mu_map_from_ct",
    "randoms_from_delayeds",
    "single_scatter",
]
