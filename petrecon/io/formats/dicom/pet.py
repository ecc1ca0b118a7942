"""A static, whole-body or dynamic PET series. Nothing that identifies the patient is kept."""

from typing import Any

import numpy as np

from petrecon.data import DynamicImage
from petrecon.errors import InputError
from petrecon.files.names import PathLike
from petrecon.io.formats.dicom import clock, units
from petrecon.io.formats.dicom.nuclides import nuclide_of
from petrecon.io.formats.dicom.series import Slice, chosen_series, reading, slices_of, stacked
from petrecon.io.formats.format import TIMING

_TEXTS = {
    "Manufacturer": "Manufacturer",
    "ManufacturerModelName": "ManufacturersModelName",
    "Radiopharmaceutical": "TracerName",
}


def _in_time(at_position: list[list[Slice]]) -> list[list[Slice]]:
    """By frame, then by position."""
    if "GATED" in at_position[0][0].text("SeriesType").upper():
        raise InputError("is gated, so its volumes are phases and not frames; give one gate, or the ungated series")
    if len(sizes := {len(each) for each in at_position}) > 1:
        raise InputError(
            f"has from {min(sizes)} to {max(sizes)} slices per position, so some are missing; copy it again"
        )
    some = clock.acquired(at_position[0][0])[0]
    ordered = [
        sorted(each, key=lambda one: (clock.acquired(one)[0].since(some), one.number("FrameReferenceTime", 0)))
        for each in at_position
    ]
    return [list(each) for each in zip(*ordered)]


def _facts(one: Slice) -> dict[str, Any]:
    facts: dict[str, Any] = {name: one.text(key) for key, name in _TEXTS.items() if one.text(key)}
    if dose := units.dose_mbq(one):
        facts |= {"InjectedRadioactivity": dose, "InjectedRadioactivityUnits": "MBq"}
    if weight := units.weight_kg(one):
        facts["BodyWeight"] = weight
    if one.text("AttenuationCorrected") == "NO" or (
        "CorrectedImage" in one.facts and "ATTN" not in one.text("CorrectedImage")
    ):
        facts["AttenuationCorrection"] = "none"
    return facts


def read_pet(path: PathLike, wanted: str | None = None) -> DynamicImage:
    """The values as they were corrected, with what the series states about time. SUVs are by body weight."""
    series = chosen_series(path, wanted, "PT")
    with reading():
        at_position, affine = stacked(slices_of(series))
        if series.first.get("Modality") != "PT":
            if any(len(each) > 1 for each in at_position):
                raise InputError("is a series of several volumes that is not PET; give a PET series, or one volume")
            return DynamicImage(
                np.array([[each[0].rescaled() for each in at_position]], np.float32), affine, None, None, None
            )
        by_frame = _in_time(at_position)
        first, shape = by_frame[0][0], (len(by_frame), len(at_position))
        values, found, isotope = np.empty((*shape, *first.stored.shape), np.float32), set(), nuclide_of(first)
        for t, z in np.ndindex(shape):
            values[t, z], unit = units.values_and_unit(by_frame[t][z])
            found.add(unit)
        if len(found) > 1:
            raise InputError(f"its slices differ in their unit ({', '.join(sorted(found))}); export it again")
        timing = clock.timing_of(by_frame, isotope, decays=unit in units.ACTIVITIES)
        is_corrected = timing.is_corrected or unit not in units.ACTIVITIES
        return DynamicImage(
            values, affine, None, unit, is_corrected, isotope, metadata=_facts(first) | {TIMING: timing}
        )
