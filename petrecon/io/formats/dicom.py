"""CT and MR series in DICOM."""

from pathlib import Path
from typing import Any

import numpy as np

from petrecon._text import PathLike
from petrecon.data import Volume
from petrecon.errors import InputError
from petrecon.io.formats.format import Format

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


def _rescaled(dataset: Any) -> np.ndarray:
    """One slice's values. Padding, outside the scanner's field, becomes air."""
    if "ModalityLUTSequence" in dataset or dataset.get("SamplesPerPixel", 1) != 1:
        raise InputError("is in colour, or has a lookup table in place of RescaleSlope; give the original series")
    is_ct, stored = dataset.get("Modality") == "CT", dataset.pixel_array
    if is_ct and str(dataset.get("RescaleType") or "HU").upper() not in ("HU", "US", "HU_MOD"):
        raise InputError(f"its RescaleType is {dataset.RescaleType}; give the CT in Hounsfield units")
    values = stored * np.float32(dataset.get("RescaleSlope", 1)) + np.float32(dataset.get("RescaleIntercept", 0))
    if (padding := dataset.get("PixelPaddingValue")) is not None:
        low, high = sorted(np.array([padding, dataset.get("PixelPaddingRangeLimit", padding)]).astype(stored.dtype))
        values[(stored >= low) & (stored <= high)] = -1000 if is_ct else 0
    return values


def read_series(path: PathLike) -> tuple[Volume, float | None]:
    """The slices in a folder, or beside one of its files, as rescaled values; and the tube voltage, if stated."""
    import pydicom

    folder = Path(path) if Path(path).is_dir() else Path(path).parent
    try:
        slices = [
            pydicom.dcmread(file) for file in sorted(folder.iterdir()) if file.is_file() and pydicom.misc.is_dicom(file)
        ]
        slices = [each for each in slices if "PixelData" in each]
        if Path(path).is_file():
            slices = [each for each in slices if each.SeriesInstanceUID == pydicom.dcmread(path).SeriesInstanceUID]
        n_series = len({each.SeriesInstanceUID for each in slices})
        if n_series != 1 or len(slices) < 2:
            raise InputError(
                f"holds {len(slices)} DICOM slices in {n_series} series; give one file of the series that you want"
            )
        along_row, along_column = np.array(slices[0].ImageOrientationPatient, float).reshape(2, 3)
        slices.sort(key=lambda each: np.cross(along_row, along_column) @ np.array(each.ImagePositionPatient, float))
        positions = np.array([each.ImagePositionPatient for each in slices], float)
        step = (positions[-1] - positions[0]) / (len(slices) - 1)
        if len(np.unique(positions.round(2), axis=0)) < len(slices):
            raise InputError(
                "has several slices at one position, so it is dynamic or gated; give a series of one volume"
            )
        for key in ("ImageOrientationPatient", "PixelSpacing"):
            if np.ptp(np.array([each[key].value for each in slices], float), axis=0).max() > 1e-3:
                raise InputError(f"its slices differ in {key}; take out any scout or localiser")
        if np.abs(np.diff(positions, axis=0) - step).max() > 0.05 * np.linalg.norm(step):
            raise InputError("the slices are unevenly spaced; find the missing ones, or resample the series to NIfTI")
        row_mm, column_mm = map(float, slices[0].PixelSpacing)
        values, first = np.stack([_rescaled(each) for each in slices]), slices[0]
        # Siemens' MR-based μ-maps hold whole numbers, with water at 960.
        is_umap = (
            "SIEMENS" in str(first.get("Manufacturer")).upper()
            and "UMAP" in str(first.get("SeriesDescription")).upper()
        )
        kvp = float(slices[0].get("KVP") or 0) or None
    except InputError:
        raise
    except Exception as error:  # pydicom raises many kinds on damaged files and missing codecs
        raise InputError(
            f"cannot be read as a DICOM series ({str(error).splitlines()[0]:.100}); convert it to NIfTI"
        ) from None
    lps = np.eye(4)
    lps[:3] = np.stack([along_row * column_mm, along_column * row_mm, step, positions[0]], axis=1)
    return Volume(
        values.astype(np.float32), _LPS_TO_RAS @ lps, "1e-4/cm" if is_umap and values.max() > 50 else None
    ), kvp


DICOM = Format(
    description="a DICOM series",
    recognises=lambda sample: sample.path.is_dir() or sample.start[128:132] == b"DICM",
    read_volume=read_series,
)
