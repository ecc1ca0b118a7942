"""ECAT 7 images, read by nibabel. Nothing that identifies the patient is kept."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from petrecon.data import DynamicImage, Nuclide, nuclide
from petrecon.data.image import UNCALIBRATED
from petrecon.data.units import bq_per_ml
from petrecon.errors import InputError, warn
from petrecon.files.names import PathLike
from petrecon.geometry import Frames, ImageGrid
from petrecon.geometry.grid import scanner_to_ras
from petrecon.io.formats.format import Format

_BLOCK = 512
_IMAGE_TYPES = (b"\x00\x06", b"\x00\x07")  # the main header's file type, at byte 50: volumes of 8 and of 16 bits
_HEAD_FIRST_SUPINE, _DECAY_CORRECTED = 3, 512


def _text(value: np.ndarray) -> str:
    return bytes(value).partition(b"\0")[0].decode("latin-1").strip()


def _check_directory(path: PathLike) -> None:
    """Its blocks form a ring that starts at block 2. nibabel would follow a damaged one for ever."""
    seen, block = set(), 2
    with open(path, "rb") as file:
        while block not in seen and 1 < block <= Path(path).stat().st_size // _BLOCK:
            seen.add(block)
            file.seek((block - 1) * _BLOCK + 4)
            block = int.from_bytes(file.read(4), "big", signed=True)
    if block > 2 or not seen:
        raise InputError("is an ECAT 7 file whose directory is damaged or truncated; copy it again")


def _stored(path: PathLike) -> tuple[Any, list[Any], np.ndarray]:
    """The main header, the frames' headers in order of time, and their values as (frame, z, y, x)."""
    from nibabel import ecat

    _check_directory(path)
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            image = ecat.load(path)
            own = image.get_subheaders()
            sizes = [np.prod(np.abs(own.get_shape(t)), dtype=float) for t in range(len(own.subheaders))]
            if sum(sizes) > Path(path).stat().st_size:
                raise ValueError("it claims more voxels than it holds")
            order = np.argsort([each["frame_start_time"] for each in own.subheaders], kind="stable").tolist()
            # "radiological" turns y and z over, whatever the header says. They are turned back to the file's order.
            values = [own.data_from_fileobj(t, "radiological")[:, ::-1, ::-1].T.astype(np.float32) for t in order]
            return image.header, [own.subheaders[t] for t in order], np.stack(values)
    except Exception as error:  # nibabel raises many kinds on damaged files
        raise InputError(f"is a damaged ECAT 7 image ({str(error).splitlines()[0]:.60}); copy it again") from None


def read_ecat(path: PathLike) -> DynamicImage:
    """Values take each frame's scale and the calibration factor. The file's decay reference is the scan's start."""
    main, headers, values = _stored(path)
    x, y, z = (10 * float(headers[0][f"{axis}_pixel_size"]) for axis in "xyz")
    grid = ImageGrid(values.shape[1:], (z, y, x))
    isotope: Nuclide | None = None
    with suppress(InputError):
        isotope = nuclide(_text(main["isotope_name"]))
    facts: dict[str, Any] = {
        "PatientPosition": "HFS" if main["patient_orientation"] == _HEAD_FIRST_SUPINE else "unknown"
    }
    injection_s = int(main["dose_start_time"]) - int(main["scan_start_time"])
    if main["dose_start_time"] and abs(injection_s) < min(8 * isotope.half_life_s if isotope else 0, 30 * 86400):
        facts["InjectionStart"] = float(injection_s)
    else:
        warn("the header has no usable injection time; times count from, and decay is corrected to, the scan's start")
    warn("ECAT 7 files do not settle which side is the patient's left; check it on the image")
    start_s, duration_s = (
        np.array([each[name] for each in headers]) / 1000 for name in ("frame_start_time", "frame_duration")
    )
    frames = Frames(start_s - facts.get("InjectionStart", 0.0), duration_s)
    is_corrected, unit = bool(int(headers[0]["corrections_applied"]) & _DECAY_CORRECTED), _text(main["data_units"])
    if is_corrected and isotope:
        values /= np.float32(isotope.remaining(-facts.get("InjectionStart", 0.0)))
    unit = unit.replace("/cc", "/mL") if bq_per_ml(unit) else UNCALIBRATED
    return DynamicImage(values, grid.affine(scanner_to_ras(None)), frames, unit, is_corrected, isotope, grid, facts)


ECAT = Format(
    description="an ECAT 7 image",
    recognises=lambda sample: sample.start.startswith(b"MATRIX7") and sample.start[50:52] in _IMAGE_TYPES,
    read_image=read_ecat,
)
