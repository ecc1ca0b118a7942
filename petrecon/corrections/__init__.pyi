from .aligning import register_labels
from .attenuation import attenuation_factors, mu_map_from_ct
from .calibration import calibration_factor, dead_time_factors
from .motion.field_files import load_fields
from .motion.realigning import frame_motion_mm, realign
from .motion.table import load_motion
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
    "load_fields",
    "load_motion",
    "mu_map_from_ct",
    "randoms_from_delayeds",
    "realign",
    "register_labels",
    "single_scatter",
]
