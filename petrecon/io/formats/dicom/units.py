"""A PET slice's values in Bq/mL, or as SUV by body weight, from whatever unit they are stored in.

The body measures are those of DICOM PS3.3 C.8.9.1.1.3. Where the sex is not stated, the two formulas are averaged.
"""

import numpy as np

from petrecon.data.image import BQ_PER_ML, UNCALIBRATED
from petrecon.errors import InputError
from petrecon.io.formats.dicom.series import Slice

SUV = "g/mL"
ACTIVITIES = (BQ_PER_ML, UNCALIBRATED)
MAP_UNITS = {
    "MLMINML": "mL/cm3/min",
    "MLML": "mL/cm3",
    "MLMING": "mL/min/g",
    "MLG": "mL/g",
    "MGMINML": "mg/min/mL",
    "UMOLMINML": "umol/min/mL",
    "UMOLML": "umol/mL",
    "1CM": "1/cm",
    "CM2": "cm2",
    "PCNT": "%",
    "STDDEV": "standard deviations",
    "NONE": "unitless",
}
_PHILIPS_SUV, _PHILIPS_BQML = 0x70531000, 0x70531009
# The units of real-world mappings (PS3.16 CID 84), as the classic Units and SUVType; the most useful first.
_CODES = {
    "bq/ml": ("BQML", ""),
    **{f"g/ml{{suv{kind.lower()}}}": ("GML", kind) for kind in ("BW", "LBM", "IBW")},
    "g/ml{suvlbm(james128)}": ("GML", "LBMJAMES128"),
    "g/ml{suvlbm(janma)}": ("GML", "LBMJANMA"),
    "cm2/ml{suvbsa}": ("CM2ML", "BSA"),
    "cm2/ml": ("CM2ML", "BSA"),
    "{counts}/s": ("CPS", ""),
    "{propcounts}/s": ("PROPCPS", ""),
    "{counts}": ("CNTS", ""),
    "{propcounts}": ("PROPCNTS", ""),
    **{unit.lower().replace("1/", "/"): (term, "") for term, unit in MAP_UNITS.items()},
    "ml/min/ml": ("MLMINML", ""),
    "ml/ml": ("MLML", ""),
    "1": ("NONE", ""),
}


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


def _mapped(one: Slice) -> tuple[np.ndarray, str, str] | None:
    """By the real-world mappings of the most useful unit, each for its range of stored values (PS3.3 C.7.6.16.2.11)."""
    by_code: dict[str, list] = {}
    for item in one.facts.get("RealWorldValueMappingSequence") or ():
        for unit in item.get("MeasurementUnitsCodeSequence") or ():
            by_code.setdefault(str(unit.get("CodeValue") or unit.get("LongCodeValue")).lower(), []).append(item)
    if (code := next((each for each in _CODES if each in by_code), None)) is None:
        return None
    values = np.where(one.stored == 0, np.float32(0), np.float32(np.nan))
    for item in by_code[code]:
        first, last = (
            item.get(f"DoubleFloatRealWorldValue{end}ValueMapped", item.get(f"RealWorldValue{end}ValueMapped", usual))
            for end, usual in (("First", -np.inf), ("Last", np.inf))
        )
        first -= 2**16 * (first > last)  # a negative limit that was read as unsigned
        stored = one.stored[inside := (one.stored >= first) & (one.stored <= last)]
        if "RealWorldValueLUTData" in item:
            values[inside] = np.atleast_1d(item.RealWorldValueLUTData)[stored.astype(int) - int(first)]
        else:
            values[inside] = stored * float(item.RealWorldValueSlope) + float(item.get("RealWorldValueIntercept", 0))
    if np.isnan(values).any():
        raise InputError("some of its stored values have no real-world mapping; export it again, in Bq/mL")
    return values, *_CODES[code]


def values_and_unit(one: Slice) -> tuple[np.ndarray, str]:
    """The unit is Bq/mL, `SUV`, a map's, or uncalibrated."""
    units, kind = one.text("Units").upper(), one.text("SUVType").upper()
    mapped = None if units == "BQML" else _mapped(one)
    if mapped and (not units or mapped[1] in ("BQML", "GML", "CM2ML")):
        values, units, kind = mapped
    else:
        values, units = one.rescaled(), units or one.text("RescaleType").upper()
    if units == "BQML":
        return values, BQ_PER_ML
    if units in ("GML", "CM2ML"):
        return values * np.float32(_per_body_weight(one, kind or ("BW" if units == "GML" else "BSA"))), SUV
    is_philips = units == "CNTS" and "PHILIPS" in one.text("Manufacturer").upper()
    for tag, unit in ((_PHILIPS_BQML, BQ_PER_ML), (_PHILIPS_SUV, SUV)) if is_philips else ():
        if factor := one.number(tag):
            return values * np.float32(factor), unit
    if units in ("CNTS", "PROPCNTS"):  # per frame, and not per second
        duration_ms = one.number("FrameAcquisitionDuration") or one.number("ActualFrameDuration", 1000)
        return values * np.float32(1000 / duration_ms), UNCALIBRATED
    if units not in (*MAP_UNITS, "CPS", "PROPCPS"):
        raise InputError(f"its Units are {units[:20] or 'not stated'}, which is no activity; export it in Bq/mL")
    return values, MAP_UNITS.get(units, UNCALIBRATED)
