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

    def remaining(self, time_s: np.ndarray | float) -> np.ndarray:
        """The fraction of the activity at time 0 that is left."""
        return np.exp2(-np.asarray(time_s) / self.half_life_s)

    def mean_decay(self, frames: Frames) -> np.ndarray:
        """The mean of `remaining` over each frame: the inverse of its decay correction factor."""
        exponent = math.log(2) / self.half_life_s * frames.duration_s
        return self.remaining(frames.start_s) * -np.expm1(-exponent) / exponent


# ICRP Publication 107.
_NUCLIDES = {
    "carbon": Nuclide("C11", 1223.4, 0.9977),
    "nitrogen": Nuclide("N13", 597.9, 0.9980),
    "oxygen": Nuclide("O15", 122.24, 0.9990),
    "fluorine": Nuclide("F18", 6586.2, 0.9673),
    "copper": Nuclide("Cu64", 45720.0, 0.1741),
    "gallium": Nuclide("Ga68", 4062.6, 0.8891),
    "germanium": Nuclide("Ge68", 23410080.0, 0.8891),  # the positrons are its daughter's, Ga-68
    "sodium": Nuclide("Na22", 82108000.0, 0.8984),
    "rubidium": Nuclide("Rb82", 76.38, 0.9541),
    "zirconium": Nuclide("Zr89", 282276.0, 0.2274),
    "iodine": Nuclide("I124", 360806.0, 0.2286),
}


def nuclide(name: "str | Nuclide") -> Nuclide:
    """A nuclide from any usual spelling: F18, F-18, 18F, [18F], ^18^Fluorine."""
    if isinstance(name, Nuclide):
        return name
    letters, digits = re.sub(r"[^a-z]", "", name.lower()), re.sub(r"\D", "", name)
    for element, known in _NUCLIDES.items():
        symbol = known.name.rstrip("0123456789")
        if letters in (element, symbol.lower()) and symbol + digits == known.name:
            return known
    raise unknown("nuclide", name, (known.name for known in _NUCLIDES.values()))
