"""Siemens' raw data as a scanner exports them: an Interfile header inside a DICOM file.

A `.ptd` file is the data, then the DICOM file, its length as a 32-bit integer, and a 20-byte mark. A `.dcm` or `.IMA`
file holds its data in a private element, or has them beside it in a `.bf` file.
"""

import io
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from petrecon.data.instants import Instant
from petrecon.errors import InputError
from petrecon.files.names import PathLike
from petrecon.files.text import decode
from petrecon.io.formats.dicom.clock import instant
from petrecon.io.formats.dicom.series import Slice, read_dataset, reading
from petrecon.io.formats.format import Sample
from petrecon.io.formats.interfile.header import Header

_MARK, _SEARCHED_BYTES = b"LARGE_PET_LM_RAWDATA", 2**20
_HEADER_TAGS, _DATA_TAG = (0x00291010, 0x00291110), 0x7FE11010
_KINDS = (b"PET_LISTMODE", b"PET_EM_SINO", b"PET_NORM", b"PET_CALIBRATION")  # the last value of ImageType
_DAMAGED = "is a Siemens raw data file whose DICOM part is damaged or missing; export or copy it again"


def is_wrapper(sample: Sample) -> bool:
    is_dicom = sample.start[128:132] == b"DICM"
    return sample.is_named(".ptd") or (is_dicom and any(kind in sample.start[:2048] for kind in _KINDS))


def _ptd_parts(path: Path) -> tuple[bytes, int]:
    """The DICOM file, and where it starts. Some exports lack the length and the mark."""
    size = path.stat().st_size
    with open(path, "rb") as file:
        first = file.seek(max(size - _SEARCHED_BYTES, 0))
        tail = file.read()
    if tail.endswith(_MARK):
        tail, length = tail[:-24], int.from_bytes(tail[-24:-20], "little")
        start = len(tail) - length
    else:
        start = tail.rfind(bytes(128) + b"DICM")
    if start < 0:
        raise InputError(_DAMAGED)
    return tail[start:], first + start


def wrapped_dataset(path: Path) -> tuple[Any, tuple[Path, int, int] | None]:
    """The DICOM part; and the file that holds the data, with their first and end byte, if it is this one."""
    import pydicom

    source, end = _ptd_parts(path) if path.suffix.lower() == ".ptd" else (None, 0)
    try:
        with warnings.catch_warnings(action="ignore"):
            if source is not None:
                return pydicom.dcmread(io.BytesIO(source)), (path, 0, end)
            dataset = read_dataset(path, defer_size=2**16)
            inside = dataset.get_item(_DATA_TAG, keep_deferred=True)
    except Exception:  # pydicom raises many kinds on damaged files
        raise InputError(_DAMAGED) from None
    has_data = inside is not None and getattr(inside, "length", 0) > 0
    return dataset, (path, inside.value_tell, inside.value_tell + inside.length) if has_data else None


def _wall_clock(dataset: Any) -> Instant | None:
    with suppress(InputError), reading():
        own = Slice({key: dataset.get(key) for key in ("AcquisitionTime", "AcquisitionDate")}, np.zeros(0))
        found = instant(own, "AcquisitionTime", "AcquisitionDate")
        return found and Instant(found.seconds)  # its date may have been anonymised
    return None


def unwrapped(path: Path) -> Header:
    dataset, place = wrapped_dataset(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            values = [bytes(dataset[tag].value or b"") for tag in _HEADER_TAGS if tag in dataset]
    except Exception:
        raise InputError(_DAMAGED) from None
    raw = next((each for each in values if b":=" in each and not each.startswith(b"SV10")), None)
    if raw is None or (text := decode(raw.partition(b"\0")[0])) is None:
        raise InputError("is Siemens raw data without a readable Interfile header; export it again")
    beside = next((each for each in map(path.with_suffix, (".bf", ".BF")) if each.is_file()), path.with_suffix(".bf"))
    return Header(path, text.replace("\r", "\n"), place or (beside, 0, None), _wall_clock(dataset))


def open_header(path: PathLike) -> Header:
    """A header of its own, or one inside DICOM."""
    with open(path, "rb") as file:
        sample = Sample(Path(path), file.read(2048))
    return unwrapped(sample.path) if is_wrapper(sample) else Header(path)
