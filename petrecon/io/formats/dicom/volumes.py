"""One volume in DICOM: a CT, an MR image or a μ-map."""

from typing import Any

import numpy as np

from petrecon.data import Volume
from petrecon.errors import InputError
from petrecon.files.names import PathLike
from petrecon.io.formats.dicom.series import Slice, chosen_series, reading, slices_of, stacked


class SeveralVolumes(InputError):
    """The series is dynamic or gated."""


def is_mu_map(dataset: Any) -> bool:
    """Whether it is one of Siemens' MR-based μ-maps, which hold whole numbers with water at 960."""
    return (
        "SIEMENS" in str(dataset.get("Manufacturer")).upper()
        and "UMAP" in str(dataset.get("SeriesDescription")).upper()
    )


def _values(one: Slice) -> np.ndarray:
    """Padding, outside the scanner's field, becomes air."""
    is_ct, values = one.text("Modality") == "CT", one.rescaled()
    if is_ct and (one.text("RescaleType") or "HU").upper() not in ("HU", "US", "HU_MOD"):
        raise InputError(f"its RescaleType is {one.text('RescaleType')}; give the CT in Hounsfield units")
    if (padding := one.facts.get("PixelPaddingValue")) is not None:
        low, high = sorted(
            np.array([padding, one.facts.get("PixelPaddingRangeLimit", padding)]).astype(one.stored.dtype)
        )
        values[(one.stored >= low) & (one.stored <= high)] = -1000 if is_ct else 0
    return values


def read_volume(path: PathLike) -> tuple[Volume, float | None]:
    """The slices in a folder, or beside one of its files, as rescaled values; and the tube voltage, if stated."""
    series = chosen_series(path)
    with reading():
        at_position, affine = stacked(slices_of(series))
        if any(len(each) > 1 for each in at_position):
            raise SeveralVolumes(
                "has several slices at one position, so it is dynamic or gated; give a series of one volume"
            )
        if len(at_position) < 2 and series.first.get("Modality") != "PT":
            raise InputError("holds one DICOM slice; give the folder of the whole series")
        values = np.stack([_values(each[0]) for each in at_position]).astype(np.float32)
        unit = "1e-4/cm" if is_mu_map(series.first) and values.max() > 50 else None
        return Volume(values, affine, unit), at_position[0][0].number("KVP") or None
