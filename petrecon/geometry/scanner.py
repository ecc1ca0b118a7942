"""The detector cylinder."""

import math
from dataclasses import dataclass

from petrecon.errors import InputError, require_non_negative, require_positive

MAX_RINGS = 1024
MAX_DETECTORS_PER_RING = 8192
MM_PER_PS = 0.149896229  # half the speed of light: how far the annihilation moves per unit of arrival difference


@dataclass(frozen=True, kw_only=True)
class Scanner:
    """A cylinder of crystals. Ring and detector counts include the virtual crystals that stand for gaps.

    Lines are traced at `radius_mm + doi_mm`. Every `gap_period`-th crystal of a ring, from crystal 0, is virtual,
    as is the last of every `ring_gap_period` rings; 0 means none. `resolution_fwhm_mm` is the detector blur that
    simulation uses, one crystal pitch if not given. `energy_resolution` is the relative FWHM at 511 keV.
    One that `is_virtual` only holds the lines of a scanner of another shape: see `virtual_cylinder.py`.
    """

    name: str
    n_rings: int
    n_detectors: int
    radius_mm: float
    ring_spacing_mm: float
    doi_mm: float = 0.0
    view_offset_deg: float = 0.0
    gap_period: int = 0
    ring_gap_period: int = 0
    resolution_fwhm_mm: float | None = None
    tof_fwhm_ps: float | None = None
    energy_resolution: float | None = None
    energy_window_kev: tuple[float, float] | None = None
    is_virtual: bool = False

    def __post_init__(self) -> None:
        require_positive(
            radius_mm=self.radius_mm,
            ring_spacing_mm=self.ring_spacing_mm,
            tof_fwhm_ps=self.tof_fwhm_ps,
            energy_resolution=self.energy_resolution,
        )
        require_non_negative(
            doi_mm=self.doi_mm,
            gap_period=self.gap_period,
            ring_gap_period=self.ring_gap_period,
            resolution_fwhm_mm=self.resolution_fwhm_mm,
        )
        if not 1 <= self.n_rings <= MAX_RINGS:
            raise InputError(f"the scanner has {self.n_rings} rings; give 1 to {MAX_RINGS}")
        if not 4 <= self.n_detectors <= MAX_DETECTORS_PER_RING or self.n_detectors % 2:
            raise InputError(
                f"the scanner has {self.n_detectors} detectors per ring; "
                f"give an even number from 4 to {MAX_DETECTORS_PER_RING}"
            )
        if not (1 <= self.line_radius_mm <= 5000 and 0.01 <= self.ring_spacing_mm <= 1000):
            raise InputError(
                f"a radius of {self.line_radius_mm:g} mm with rings {self.ring_spacing_mm:g} mm apart "
                "is no scanner; check the units"
            )
        if not abs(self.view_offset_deg) <= 360:
            raise InputError(f"the view offset is {self.view_offset_deg} degrees; give -360 to 360")
        if self.energy_window_kev and not 0 <= self.energy_window_kev[0] < 511 < self.energy_window_kev[1]:
            raise InputError(f"the energy window {self.energy_window_kev} keV leaves out 511 keV; correct it")

    @property
    def line_radius_mm(self) -> float:
        """Radius at which lines of response end."""
        return self.radius_mm + self.doi_mm

    @property
    def blur_fwhm_mm(self) -> float:
        """The stated resolution, or else the crystal pitch."""
        if self.resolution_fwhm_mm is not None:
            return self.resolution_fwhm_mm
        return 2 * math.pi * self.radius_mm / self.n_detectors
