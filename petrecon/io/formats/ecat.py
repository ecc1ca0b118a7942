"""ECAT 7 images, read by nibabel. Nothing that identifies the patient is kept."""

import gzip
import io
import warnings
import zlib
from contextlib import suppress
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from petrecon.data import DynamicImage
from petrecon.data.image import UNCALIBRATED
from petrecon.data.instants import DAY_S, Instant
from petrecon.data.nuclides import stated_nuclide
from petrecon.data.timeline import Timing
from petrecon.data.units import bq_per_ml
from petrecon.errors import InputError, warn
from petrecon.files.names import PathLike
from petrecon.geometry import Frames, ImageGrid
from petrecon.geometry.grid import scanner_to_ras
from petrecon.io.formats.format import TIMING, Format, Sample

_BLOCK = 512
_IMAGE_TYPES = (b"\x00\x06", b"\x00\x07")  # the main header's file type, at byte 50: volumes of 8 and of 16 bits
_HEAD_FIRST_SUPINE, _DECAY_CORRECTED = 3, 512


def _text(value: np.ndarray) -> str:
    return bytes(value).partition(b"\0")[0].decode("latin-1").strip()


def _content(path: PathLike) -> bytes:
    if not str(path).lower().endswith(".gz"):
        return Path(path).read_bytes()
    try:
        with gzip.open(path) as file:
            # Images do not pack better than this, unless they are nearly empty and so small.
            return file.read(2**26 + 50 * Path(path).stat().st_size)
    except (OSError, EOFError, zlib.error):
        raise InputError("is truncated or damaged; copy it again") from None


def _check_directory(content: bytes) -> None:
    """Its blocks form a ring that starts at block 2. nibabel would follow a damaged one for ever."""
    seen, block = set(), 2
    while block not in seen and 1 < block <= len(content) // _BLOCK:
        seen.add(block)
        block = int.from_bytes(content[(block - 1) * _BLOCK + 4 : (block - 1) * _BLOCK + 8], "big", signed=True)
    if block > 2 or not seen:
        raise InputError("is an ECAT 7 file whose directory is damaged or truncated; copy it again")


def _stored(path: PathLike) -> tuple[Any, list[Any], np.ndarray]:
    """The main header, the frames' headers in order of time, and their values as (frame, z, y, x)."""
    from nibabel import FileHolder, ecat

    _check_directory(content := _content(path))
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            image = ecat.EcatImage.from_file_map(
                {name: FileHolder(fileobj=io.BytesIO(content)) for name in ("image", "header")}
            )
            own = image.get_subheaders()
            sizes = [np.prod(np.abs(own.get_shape(t)), dtype=float) for t in range(len(own.subheaders))]
            if sum(sizes) > len(content):
                raise ValueError("it claims more voxels than it holds")
            order = np.argsort([each["frame_start_time"] for each in own.subheaders], kind="stable").tolist()
            # "radiological" turns y and z over, whatever the header says. They are turned back to the file's order.
            values = [
                own.raw_data_from_fileobj(t, "radiological")[:, ::-1, ::-1].T * own.subheaders[t]["scale_factor"]
                for t in order
            ]
            return image.header, [own.subheaders[t] for t in order], np.stack(values).astype(np.float32)
    except Exception as error:  # nibabel raises many kinds on damaged files
        raise InputError(f"is a damaged ECAT 7 image ({str(error).splitlines()[0]:.60}); copy it again") from None


def read_ecat(path: PathLike) -> DynamicImage:
    """Values take each frame's scale and the calibration factor. The file's decay reference is the scan's start."""
    main, headers, values = _stored(path)
    x, y, z = (10 * float(headers[0][f"{axis}_pixel_size"]) for axis in "xyz")
    grid = ImageGrid(values.shape[1:], (z, y, x))
    isotope = stated_nuclide(_text(main["isotope_name"]), float(np.nan_to_num(main["isotope_halflife"])), None)
    is_supine = main["patient_orientation"] == _HEAD_FIRST_SUPINE
    facts: dict[str, Any] = {"PatientPosition": "HFS" if is_supine else "unknown"}
    if 1e4 < main["dosage"] < 1e11:  # in Bq. A smaller number may be in mCi or in MBq
        facts |= {"InjectedRadioactivity": float(main["dosage"]) / 1e6, "InjectedRadioactivityUnits": "MBq"}
    if 0 < main["patient_weight"] < 1000:
        facts["BodyWeight"] = round(float(main["patient_weight"]), 4)
    warn("ECAT 7 files do not settle which side is the patient's left; check it on the image")

    def of_frames(name: str) -> np.ndarray:
        return np.array([each[name] for each in headers], float)

    is_corrected, unit = bool(int(headers[0]["corrections_applied"]) & _DECAY_CORRECTED), _text(main["data_units"])
    is_calibrated = 0 < main["ecat_calibration_factor"] < np.inf
    with np.errstate(all="ignore"):
        values *= np.float32(main["ecat_calibration_factor"] if is_calibrated else 1)
    frames = Frames(of_frames("frame_start_time") / 1000, of_frames("frame_duration") / 1000)
    facts[TIMING] = Timing(
        start_s=frames.start_s,
        duration_s=frames.duration_s,
        zero=_instant(main["scan_start_time"]),
        injection=_instant(main["dose_start_time"]),
        nuclide=isotope,
        is_corrected=is_corrected,
        references_s=(0.0,),
        decay_factors=of_frames("decay_corr_fctr"),
    )
    unit = unit.replace("/cc", "/mL") if bq_per_ml(unit) and is_calibrated else UNCALIBRATED
    return DynamicImage(values, grid.affine(scanner_to_ras(None)), frames, unit, is_corrected, isotope, grid, facts)


def _instant(stored: np.ndarray) -> Instant | None:
    """From seconds since 1970 on the console's clock. Anonymising leaves only the time of day."""
    days, seconds = divmod(int(stored), DAY_S)
    return Instant(seconds, date(1970, 1, 1) + timedelta(days=days) if days else None) if int(stored) > 0 else None


def _is_image(sample: Sample) -> bool:
    start = sample.start
    if sample.is_named(".v.gz"):
        with suppress(zlib.error):
            start = zlib.decompressobj(31).decompress(start, _BLOCK)
    return start.startswith(b"MATRIX7") and start[50:52] in _IMAGE_TYPES


ECAT = Format(description="an ECAT 7 image", recognises=_is_image, read_image=read_ecat)
