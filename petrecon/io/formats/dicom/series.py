"""The series in a folder, and their slices, whether each has a file or all share an enhanced one."""

import warnings
import zlib
from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from petrecon.errors import InputError, missing_extra
from petrecon.files.inputs import note_dicom_folder
from petrecon.files.names import PathLike
from petrecon.limits import MAX_GZIP_RATIO, MAX_VOXELS

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
MAX_FILES, _LITTLE_BYTES = 200_000, 2**26
_PER_FRAME, _SHARED = "PerFrameFunctionalGroupsSequence", "SharedFunctionalGroupsSequence"


@contextmanager
def reading() -> Iterator[None]:
    """pydicom raises many kinds of error on damaged files, and warns of every value that bends the standard."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.filterwarnings("ignore", module="pydicom")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        raise InputError(
            f"cannot be read as a DICOM series ({cause:.100}); export it again, or convert it to NIfTI"
        ) from None


@dataclass(frozen=True)
class Series:
    """Its files, and the first one's attributes without the pixels."""

    files: list[Path]
    first: Any

    def describe(self) -> str:
        """For a list to choose from."""
        words = str(self.first.get("SeriesDescription") or "")[:40]
        return f"{self.first.get('SeriesNumber') or '?'} ({self.first.get('Modality')}, {words!r})"


def files_in(folder: Path, *, is_deep: bool = True) -> list[Path]:
    """Without hidden ones."""
    found = []
    for path in folder.rglob("*") if is_deep else folder.iterdir():
        if not any(part.startswith(".") for part in path.relative_to(folder).parts) and path.is_file():
            found.append(path)
        if len(found) > MAX_FILES:
            raise InputError(f"holds over {MAX_FILES:,} files; give the folder of one study")
    return sorted(found)


def read_dataset(path: Path, **options: Any) -> Any:
    """pydicom would unpack a deflated file whole, whatever that takes. So its size is found first."""
    import pydicom

    meta = pydicom.filereader.read_file_meta_info(path)
    if meta.get("TransferSyntaxUID") == pydicom.uid.DeflatedExplicitVRLittleEndian:
        packed, most = path.read_bytes()[144 + meta.FileMetaInformationGroupLength :], _LITTLE_BYTES
        if len(zlib.decompressobj(-15).decompress(packed, most := most + 20 * len(packed))) == most:
            raise InputError(f"{path.name} unpacks to over {most >> 20} MiB; export it without deflating")
    return pydicom.dcmread(path, **options)


def series_in(folder: Path, *, is_deep: bool = True) -> list[Series]:
    """The series of images, in the order of their files' names."""
    import pydicom

    found: dict[str, Series] = {}
    with reading():
        files = list(filter(pydicom.misc.is_dicom, files_in(folder, is_deep=is_deep)))
        note_dicom_folder(folder, files, is_deep=is_deep)
        for path in files:
            dataset = read_dataset(path, stop_before_pixels=True)
            if "Rows" in dataset:
                found.setdefault(str(dataset.get("SeriesInstanceUID")), Series([], dataset)).files.append(path)
    return list(found.values())


def chosen_series(path: PathLike, wanted: str | None = None, modality: str | None = None) -> Series:
    """That of a file; or in a folder the `wanted` one, the only one, or the only one of a modality."""
    path = Path(path)
    every = series_in(path) if path.is_dir() else series_in(path.parent, is_deep=False)
    found = every if path.is_dir() else [each for each in every if path in each.files]
    if wanted is not None:
        exact = [
            each
            for each in every
            if wanted in (str(each.first.get("SeriesNumber")), each.first.get("SeriesInstanceUID"))
        ]
        found = exact or [each for each in every if wanted.lower() in str(each.first.get("SeriesDescription")).lower()]
    if len(found) > 1:
        found = [each for each in found if each.first.get("Modality") == modality] or found
    if not every:
        raise InputError("holds no DICOM images; give the folder of a series")
    if len(found) != 1:
        listed = ", ".join(each.describe() for each in every[:20]) + ", ..." * (len(every) > 20)
        cure = (
            "choose one with --series, or give one of its files"
            if modality
            else "give one file of the series that you want"
        )
        raise InputError(f"holds {len(every)} series: {listed}; {cure}")
    return found[0]


@dataclass(frozen=True)
class Slice:
    """`facts` has its attributes by keyword, and private ones by tag, from whatever sequence they lie in."""

    facts: Mapping[Any, Any]
    stored: np.ndarray

    def number(self, key: Any, default: float | None = None) -> Any:
        value = self.facts.get(key)
        value = value.decode("ascii").strip("\0 ") if isinstance(value, bytes) else value
        if value in (None, ""):
            return default
        if not np.isfinite(float(value)):
            raise InputError(f"its {key} is {value}; export it again")
        return float(value)

    def text(self, key: Any) -> str:
        value = self.facts.get(key) or ""
        return (value.decode("latin-1") if isinstance(value, bytes) else str(value)).strip("\0 ")

    def rescaled(self) -> np.ndarray:
        if "ModalityLUTSequence" in self.facts or self.stored.ndim != 2:
            raise InputError("is in colour, or has a lookup table in place of RescaleSlope; give the original series")
        return self.stored * np.float32(self.number("RescaleSlope", 1)) + np.float32(self.number("RescaleIntercept", 0))


def _flattened(dataset: Any) -> dict[Any, Any]:
    """The outermost of repeated attributes holds."""
    inner: dict[Any, Any] = {}
    own = {}
    for element in dataset:
        if element.keyword in (_PER_FRAME, _SHARED, "PixelData", "IconImageSequence"):
            continue
        if element.VR == "SQ" and element.value and not element.tag.is_private:
            inner = _flattened(element.value[0]) | inner
        own[element.keyword or int(element.tag)] = element.value
    return inner | own


@cache
def _has_jpeg() -> bool:
    from pydicom.pixels import get_decoder
    from pydicom.uid import JPEGLosslessSV1

    return bool(get_decoder(JPEGLosslessSV1).is_available)


def slices_of(series: Series) -> list[Slice]:
    """Call it within `reading`."""

    slices, n_voxels, n_bytes = list[Slice](), 0, 0
    for path in series.files:
        dataset = read_dataset(path)
        syntax, n = dataset.file_meta.TransferSyntaxUID, int(dataset.get("NumberOfFrames") or 1)
        n_voxels, n_bytes = n_voxels + n * dataset.Rows * dataset.Columns, n_bytes + path.stat().st_size
        if n_voxels > min(8 * MAX_VOXELS, MAX_GZIP_RATIO * n_bytes + _LITTLE_BYTES):
            raise InputError(f"{path.name} claims more voxels than can be read; export it again")
        if syntax.is_compressed and "JPEG" in syntax.name and "2000" not in syntax.name and not _has_jpeg():
            raise missing_extra("jpeg", f"a series in {syntax.name.partition(',')[0]}")
        shared = [_flattened(each) for each in dataset.get(_SHARED, ())] + [_flattened(dataset)]
        own = [_flattened(each) for each in dataset.get(_PER_FRAME, ())] or [{}]
        if len(own) != n:
            raise InputError(f"{path.name} has {n} frames without a position for each; give the original series")
        pixels = dataset.pixel_array if n > 1 else [dataset.pixel_array]
        slices += [Slice(ChainMap(facts, *shared), stored) for facts, stored in zip(own, pixels)]
    return slices


def stacked(slices: Sequence[Slice]) -> tuple[list[list[Slice]], np.ndarray]:
    """The slices at each position, in order along their normal; and the affine from voxel (x, y, z) to RAS mm."""
    for key in ("ImageOrientationPatient", "PixelSpacing"):
        if np.ptp(np.array([each.facts[key] for each in slices], float), axis=0).max() > 1e-3:
            raise InputError(f"its slices differ in {key}; take out any scout or localiser")
    along_row, along_column = np.array(slices[0].facts["ImageOrientationPatient"], float).reshape(2, 3)
    normal, corners = (
        np.cross(along_row, along_column),
        np.array([each.facts["ImagePositionPatient"] for each in slices], float),
    )
    order = np.argsort(corners @ normal, kind="stable")
    at_position = np.split(order, np.flatnonzero(np.diff(corners[order] @ normal) > 0.02) + 1)
    positions = corners[[each[0] for each in at_position]]
    if len(positions) > 1:
        step = (positions[-1] - positions[0]) / (len(positions) - 1)
        if np.abs(np.diff(positions, axis=0) - step).max() > 0.05 * np.linalg.norm(step):
            raise InputError("the slices are unevenly spaced; find the missing ones, or resample the series to NIfTI")
    else:
        step = normal * slices[0].number("SliceThickness", 0)
    row_mm, column_mm = map(float, slices[0].facts["PixelSpacing"])
    lps = np.eye(4)
    lps[:3] = np.stack([along_row * column_mm, along_column * row_mm, step, positions[0]], axis=1)
    return [[slices[i] for i in each] for each in at_position], LPS_TO_RAS @ lps
