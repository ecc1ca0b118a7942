"""Attenuation, normalisation, randoms, scatter, dead time, calibration and motion. Each function works alone."""

from petrecon.corrections.attenuation import attenuation_factors, mu_map_from_ct
from petrecon.corrections.calibration import calibration_factor, dead_time_factors
from petrecon.corrections.motion import frame_motion_mm
from petrecon.corrections.normalisation import bin_efficiencies, crystal_efficiencies, cylinder_sinogram
from petrecon.corrections.randoms import randoms_from_delayeds
from petrecon.corrections.scatter import single_scatter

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
