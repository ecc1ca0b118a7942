"""The result of any kinetic fit."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from petrecon.data import Volume
from petrecon.errors import InputError, unknown
from petrecon.files.tables import aligned
from petrecon.geometry import Frames
from petrecon.plottable import Plottable

UNITS = dict.fromkeys(("K1", "Ki"), "mL/cm3/min") | dict.fromkeys(("k2", "k3", "k4", "k2prime"), "1/min")
UNITS |= dict.fromkeys(("VT", "VND"), "mL/cm3") | {"SUV": "g/mL", "CMRglu": "umol/100g/min"}
UNITS |= {"MBF": "mL/min/mL", "delay": "s", "k2a": "1/min", "gamma": "1/min", "tD": "min", "tP": "min"}
UNITS |= dict.fromkeys(
    ("vB", "R1", "BPND", "DVR", "SUVR", "PTF", "vLV", "vRV", "intercept", "alpha", "response", "p"), "unitless"
)


@dataclass(frozen=True, eq=False)
class CurveFit:
    """One region's fit, in the plane in which it was made: against time, or the Patlak or Logan plot."""

    x: np.ndarray
    y: np.ndarray
    fitted: np.ndarray
    standard_errors: dict[str, float]
    wrss: float
    aic: float
    flags: tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Plottable):
    """Parameters by name: `fit["Ki"]` has a value per region, or is a map indexed [z, y, x] if an image was fitted.

    `regions` holds each region's errors, flags and fitted curve. An image has `affine` instead; its failed voxels
    are NaN, and `voxel_flags` is 1 at a bound, 2 where not converged, 4 where failed or empty, and 8 where the
    data do not determine the outcome. Its `errors` are maps such as "Ki_se", and from
    a bootstrap the ends of the 95 % interval, "Ki_low" and "Ki_high".
    """

    model: str
    parameters: dict[str, np.ndarray]
    settings: dict[str, Any]
    frames: Frames
    weights: np.ndarray
    axes: tuple[str, str]
    regions: dict[str, CurveFit] = field(default_factory=dict)
    affine: np.ndarray | None = None
    voxel_flags: np.ndarray | None = None
    errors: dict[str, np.ndarray] = field(default_factory=dict)

    def __getitem__(self, parameter: str) -> np.ndarray:
        if parameter in self.errors:
            return self.errors[parameter]
        if parameter not in self.parameters:
            raise unknown("parameter", parameter, self.parameters)
        return self.parameters[parameter]

    def unit(self, parameter: str) -> str:
        parameter = parameter.partition("_")[0]
        if parameter == "intercept":
            return "mL/cm3" if self.model == "patlak" else "min"
        return UNITS.get(parameter, "unitless")

    def map(self, parameter: str) -> Volume:
        """One parametric map, with its affine and unit."""
        if self.affine is None:
            raise InputError("regional curves were fitted, so there are no maps; fit the image")
        return Volume(self[parameter], self.affine, self.unit(parameter))

    def table(self) -> dict[str, list]:
        """Columns with a row per region: the parameters, their standard errors, the residual, AIC and flags."""
        if self.affine is not None:
            raise InputError("an image was fitted, so there is no table; fit its regional curves")
        fits = self.regions.values()
        columns: dict[str, list] = {"region": list(self.regions)} | {
            name: each.tolist() for name, each in self.parameters.items()
        }
        columns |= {
            f"{name}_se": [each.standard_errors.get(name, np.nan) for each in fits]
            for name in self.parameters
            if name != "p"
        }
        columns |= {
            name: [self.settings[name]] * len(fits) for name in ("t_star_min", "delay_s") if name in self.settings
        }
        return columns | {
            "WRSS": [each.wrss for each in fits],
            "AIC": [each.aic for each in fits],
            "flags": ["; ".join(each.flags) or "ok" for each in fits],
        }

    def __repr__(self) -> str:
        if self.affine is not None:
            voxels = ", ".join(f"{n:,} {name}" for name, n in self.settings["voxels"].items())
            return f"Fit({self.model} maps of {', '.join(self.parameters)}; voxels: {voxels})"
        table = self.table()
        shown = {name: table[name] for name in ("region", *self.parameters, "AIC", "flags")}
        for name in self.parameters:
            errors = table.get(f"{name}_se", np.full(len(self.regions), np.nan))
            shown[name] = [f"{x:.4g}" + f" ± {error:.2g}" * bool(error > 0) for x, error in zip(table[name], errors)]
        return aligned(shown)
