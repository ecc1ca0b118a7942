"""CT and MR series in DICOM."""

from pathlib import Path

import numpy as np

from petrecon._text import PathLike
from petrecon.data import Volume
from petrecon.errors import InputError
from petrecon.io.formats.format import Format

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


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
        if np.abs(np.diff(positions, axis=0) - step).max() > 0.05 * np.linalg.norm(step):
            raise InputError("the slices are unevenly spaced; find the missing ones, or resample the series to NIfTI")
        row_mm, column_mm = map(float, slices[0].PixelSpacing)
        values = np.stack(
            [
                each.pixel_array * np.float32(each.get("RescaleSlope", 1)) + np.float32(each.get("RescaleIntercept", 0))
                for each in slices
            ]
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
    return Volume(values.astype(np.float32), _LPS_TO_RAS @ lps), kvp


DICOM = Format(
    description="a DICOM series",
    recognises=lambda sample: sample.path.is_dir() or sample.start[128:132] == b"DICM",
    read_volume=read_series,
)
