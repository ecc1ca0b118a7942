"""Compton scattering of 511 keV photons, and their detection."""

import numpy as np
from scipy.special import ndtr

from petrecon.kernels.filters import FWHM_PER_SIGMA


def scattered_energy(cos_angle: np.ndarray) -> np.ndarray:
    """In units of 511 keV."""
    return 1 / (2 - cos_angle)


def klein_nishina(cos_angle: np.ndarray) -> np.ndarray:
    """The cross-section per steradian at 511 keV, in units of the squared electron radius."""
    energy = scattered_energy(cos_angle)
    return energy**2 * (energy + 1 / energy - 1 + cos_angle**2) / 2


def total_cross_section(energy: np.ndarray | float) -> np.ndarray:
    """Klein and Nishina's, in units of the squared electron radius, at an energy in units of 511 keV."""
    k = np.asarray(energy, float)
    log = np.log1p(2 * k)
    return (
        2
        * np.pi
        * ((1 + k) / k**2 * (2 * (1 + k) / (1 + 2 * k) - log / k) + log / (2 * k) - (1 + 3 * k) / (1 + 2 * k) ** 2)
    )


def detection_efficiency(energy: np.ndarray | float, resolution: float, window_kev: tuple[float, float]) -> np.ndarray:
    """The part of a Gaussian photopeak that lies inside the energy window."""
    sigma = resolution * np.sqrt(energy) / FWHM_PER_SIGMA
    return ndtr((window_kev[1] / 511 - energy) / sigma) - ndtr((window_kev[0] / 511 - energy) / sigma)
