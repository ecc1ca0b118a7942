"""Half-lives, positron fractions and decay factors."""

import math
import re
from dataclasses import dataclass

import numpy as np

from petrecon.errors import InputError, require_positive, unknown
from petrecon.geometry import Frames


@dataclass(frozen=True)
class Nuclide:
    """A positron emitter."""

    name: str
    half_life_s: float
    positron_fraction: float

    def __post_init__(self) -> None:
        require_positive(half_life_s=self.half_life_s, positron_fraction=self.positron_fraction)
        if self.positron_fraction > 1:
            raise InputError(f"the positron fraction is {self.positron_fraction:g}; give a fraction up to 1")

    @property
    def has_prompt_gammas(self) -> bool:
        """Whether it emits gammas that the energy window accepts together with an annihilation photon."""
        return _EMISSIONS.get(self.name, (0, 0))[1] > _LEAST_GAMMAS * self.positron_fraction

    @property
    def range_fwhm_mm(self) -> float:
        """The Gaussian that stands for its positrons' range in water. An unknown nuclide gets that of F-18.

        At the mean energy E in MeV, the range is R = 4.12 E^(1.265 - 0.0954 ln E) mm (Katz and Penfold 1952). The blur
        is a cusp with long tails. A Gaussian of its whole variance would sharpen edges too much, so the one that is
        taken halves the same spatial frequency as an exponential of 0.38 R RMS per axis does. Its FWHM is 0.75 R.
        """
        mev = _EMISSIONS.get(self.name, _EMISSIONS["F18"])[0]
        return 0.75 * 4.12 * mev ** (1.265 - 0.0954 * math.log(mev))

    def resolution_mm(self, scanner_fwhm_mm: float) -> float:
        """With this nuclide's range in place of F-18's, which a scanner's stated resolution holds. 0 stays 0."""
        added_mm2 = max(self.range_fwhm_mm**2 - NUCLIDES["F18"].range_fwhm_mm ** 2, 0)
        return round(math.sqrt(scanner_fwhm_mm**2 + added_mm2), 2) if scanner_fwhm_mm and added_mm2 else scanner_fwhm_mm

    def remaining(self, time_s: np.ndarray | float) -> np.ndarray:
        """The fraction of the activity at time 0 that is left."""
        return np.exp2(-np.asarray(time_s) / self.half_life_s)

    def mean_decay(self, frames: Frames) -> np.ndarray:
        """The mean of `remaining` over each frame: the inverse of its decay correction factor."""
        exponent = math.log(2) / self.half_life_s * frames.duration_s
        return self.remaining(frames.start_s) * -np.expm1(-exponent) / exponent


# The nuclides of DICOM's context group 4020. The columns are from ICRP Publication 107: the half-life in seconds,
# positrons per decay, their mean energy in MeV, and gammas above 400 keV per decay.
# Ge-68's positrons are those of its daughter, Ga-68. Y-90's come from pair production, which that table leaves out;
# they share 0.74 MeV with an electron. Zr-89's gamma comes seconds after the decay, and is not counted.
_TABLE = (
    ("C11", "carbon", 1223.4, 0.9977, 0.39, 0.00),
    ("N13", "nitrogen", 597.9, 0.9980, 0.49, 0.00),
    ("O14", "oxygen", 70.606, 0.9988, 0.78, 0.99),
    ("O15", "oxygen", 122.24, 0.9990, 0.74, 0.00),
    ("F18", "fluorine", 6586.2, 0.9673, 0.25, 0.00),
    ("Na22", "sodium", 82108000.0, 0.8984, 0.22, 1.00),
    ("K38", "potassium", 458.16, 0.9947, 1.22, 1.00),
    ("Sc43", "scandium", 14007.6, 0.8802, 0.48, 0.00),
    ("Sc44", "scandium", 14292.0, 0.9435, 0.63, 1.01),
    ("Ti45", "titanium", 11088.0, 0.8482, 0.44, 0.00),
    ("Mn51", "manganese", 2772.0, 0.9709, 0.96, 0.01),
    ("Mn52", "manganese", 483062.4, 0.2966, 0.24, 2.99),
    ("Mn52m", "manganese", 1266.0, 0.9658, 1.17, 0.99),
    ("Fe52", "iron", 29790.0, 0.5547, 0.34, 0.00),
    ("Cu60", "copper", 1422.0, 0.9216, 0.97, 2.00),
    ("Cu61", "copper", 11998.8, 0.6144, 0.50, 0.19),
    ("Cu62", "copper", 580.38, 0.9781, 1.31, 0.01),
    ("Cu64", "copper", 45720.0, 0.1741, 0.28, 0.00),
    ("Zn62", "zinc", 33069.6, 0.0839, 0.26, 0.57),
    ("Ga66", "gallium", 34164.0, 0.5526, 1.74, 0.96),
    ("Ga68", "gallium", 4062.6, 0.8891, 0.83, 0.04),
    ("Ge68", "germanium", 23410080.0, 0.8891, 0.83, 0.04),
    ("As70", "arsenic", 3156.0, 0.9013, 0.97, 2.97),
    ("As72", "arsenic", 93600.0, 0.8790, 1.17, 0.97),
    ("Se73", "selenium", 25740.0, 0.6540, 0.56, 0.03),
    ("Br75", "bromine", 5802.0, 0.7295, 0.72, 0.24),
    ("Br76", "bromine", 58320.0, 0.5505, 1.17, 1.86),
    ("Br77", "bromine", 205329.6, 0.0074, 0.15, 0.37),
    ("Rb82", "rubidium", 76.38, 0.9541, 1.48, 0.16),
    ("Y86", "yttrium", 53064.0, 0.3189, 0.66, 3.06),
    ("Y90", "yttrium", 230760.0, 3.2e-5, 0.37, 0.0),
    ("Zr89", "zirconium", 282276.0, 0.2274, 0.40, 0.00),
    ("Nb90", "niobium", 52560.0, 0.5373, 0.66, 2.07),
    ("Tc94m", "technetium", 3120.0, 0.7015, 1.07, 1.16),
    ("I124", "iodine", 360806.0, 0.2286, 0.82, 0.99),
    ("Tb152", "terbium", 63000.0, 0.1958, 1.12, 0.80),
)
NUCLIDES = {name: Nuclide(name, half_life_s, fraction) for name, _, half_life_s, fraction, *_ in _TABLE}
_EMISSIONS = {name: (mean_mev, gammas) for name, *_, mean_mev, gammas in _TABLE}
_LEAST_GAMMAS = 0.03  # per positron. Fewer add under 1 % to the counts
_SPELLINGS = {
    spelling: NUCLIDES[name]
    for name, element, *_ in _TABLE
    for symbol, mass in re.findall(r"([a-z]+)(\d+m?)", name.lower())
    for word in (symbol, element)
    for spelling in (word + mass, mass + word)
}
_SAME_HALF_LIFE = 0.03  # tables differ by up to 2 %


def nuclide(name: "str | Nuclide") -> Nuclide:
    """A nuclide from any usual spelling: F18, F-18, 18F, [18F], ^18^Fluorine, F^18^[^18^Fluorine]."""
    if isinstance(name, Nuclide):
        return name
    for text in (name, name.partition("[")[0]):
        if found := _SPELLINGS.get(re.sub(r"[^a-z0-9]", "", text.lower())):
            return found
    raise unknown("nuclide", name, NUCLIDES)


def stated_nuclide(name: str, half_life_s: float | None, positron_fraction: float | None) -> Nuclide | None:
    """What a header says: by name, or else by its half-life. Its own numbers win, unless they are another nuclide's."""
    half_life_s = half_life_s if half_life_s and half_life_s > 0 else None
    try:
        known = nuclide(name)
    except InputError:
        if half_life_s is None:
            return None
        near = [each for each in NUCLIDES.values() if abs(each.half_life_s / half_life_s - 1) < 0.005]
        known = near[0] if len(near) == 1 else Nuclide(name or "unnamed", half_life_s, 1.0)
    if half_life_s and abs(half_life_s / known.half_life_s - 1) > _SAME_HALF_LIFE:
        raise InputError(
            f"names {known.name}, whose half-life is {known.half_life_s:g} s, but states {half_life_s:g} s; "
            "correct one of them"
        )
    fraction = positron_fraction if positron_fraction and 0 < positron_fraction <= 1 else known.positron_fraction
    return Nuclide(known.name, half_life_s or known.half_life_s, fraction)
