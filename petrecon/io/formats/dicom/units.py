"""A PET slice's values in Bq/mL, or as SUV by body weight, from whatever unit they are stored in.

The body measures are those of DICOM PS3.3 C.8.9.1.1.3. Where the sex is not stated, the two formulas are averaged.
"""

import numpy as np

from petrecon.data.image import BQ_PER_ML, UNCALIBRATED
from petrecon.errors import InputError
from petrecon.io.formats.dicom.series import Slice

SUV = "g/mL"
MAP_UNITS = {"MLMINML": "mL/cm3/min", "MLML": "mL/cm3", "NONE": "unitless"}
_PHILIPS_SUV, _PHILIPS_BQML = 0x70531000, 0x70531009
_CODES = {"bq/ml": "BQML", "g/ml{suvbw}": "GML"}  # of an enhanced series' mapping to real values


def weight_kg(one: Slice) -> float | None:
    """Some consoles take it in grams."""
    weight = one.number("PatientWeight")
    return (weight / 1000 if weight >= 1000 else weight) if weight and weight > 0 else None


def dose_mbq(one: Slice) -> float | None:
    """It is in Bq in a classic series and in MBq in an enhanced one, and each is met in the other."""
    dose = one.number("RadionuclideTotalDose")
    return (dose / 1e6 if dose > 1e4 else dose) if dose and dose > 0 else None


def _per_body_weight(one: Slice, kind: str) -> float:
    """From an SUV of some kind to that by body weight."""
    if kind == "BW":
        return 1.0
    kg, cm = weight_kg(one), 100 * one.number("PatientSize", 0)
    if not (kg and 30 < cm < 300):
        raise InputError(f"holds SUV by {kind} without the patient's weight and height in metres; export it in Bq/mL")
    bmi = kg / (cm / 100) ** 2
    male_and_female_kg = {
        "BSA": [0.07184 * cm**0.725 * kg**0.425] * 2,  # in thousands of cm²
        "IBW": [48.0 + 1.06 * (cm - 152), 45.5 + 0.91 * (cm - 152)],
        "LBM": [1.10 * kg - 120 * (kg / cm) ** 2, 1.07 * kg - 148 * (kg / cm) ** 2],
        "LBMJAMES128": [1.10 * kg - 128 * (kg / cm) ** 2, 1.07 * kg - 148 * (kg / cm) ** 2],
        "LBMJANMA": [9270 * kg / (6680 + 216 * bmi), 9270 * kg / (8780 + 244 * bmi)],
    }
    if kind not in male_and_female_kg:
        raise InputError(f"holds SUV by {kind!r:.20}, which is not known; export it in Bq/mL")
    return kg / float(
        np.dot(male_and_female_kg[kind], {"M": (1, 0), "F": (0, 1)}.get(one.text("PatientSex"), (0.5, 0.5)))
    )


def values_and_unit(one: Slice) -> tuple[np.ndarray, str]:
    """The unit is Bq/mL, `SUV`, a map's, or uncalibrated."""
    units = one.text("Units").upper()
    if codes := one.facts.get("MeasurementUnitsCodeSequence"):
        slope, intercept = one.number("RealWorldValueSlope"), one.number("RealWorldValueIntercept", 0)
        if not units and slope is not None and (code := _CODES.get(str(codes[0].CodeValue).lower())):
            return one.stored * np.float32(slope) + np.float32(intercept), BQ_PER_ML if code == "BQML" else SUV
    values, is_philips = one.rescaled(), "PHILIPS" in one.text("Manufacturer").upper()
    units = units or one.text("RescaleType").upper()
    if units == "BQML":
        return values, BQ_PER_ML
    if units in ("GML", "CM2ML"):
        kind = one.text("SUVType").upper() or ("BW" if units == "GML" else "BSA")
        return values * np.float32(_per_body_weight(one, kind)), SUV
    for tag, unit in ((_PHILIPS_BQML, BQ_PER_ML), (_PHILIPS_SUV, SUV)) if units == "CNTS" and is_philips else ():
        if factor := one.number(tag):
            return values * np.float32(factor), unit
    if units == "CNTS":  # per frame, and not per second
        return values * np.float32(1000 / one.number("ActualFrameDuration", 1000)), UNCALIBRATED
    if units not in (*MAP_UNITS, "CPS", "PROPCPS", "PROPCNTS"):
        raise InputError(f"its Units are {units[:20] or 'not stated'}, which is no activity; export it in Bq/mL")
    return values, MAP_UNITS.get(units, UNCALIBRATED)
