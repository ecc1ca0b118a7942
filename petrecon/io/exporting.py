"""Images and parametric maps as DICOM series."""

import hashlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from petrecon.data import DynamicImage
from petrecon.errors import InputError, about, naming, warn, withheld_warnings
from petrecon.files.inputs import not_as_input
from petrecon.files.names import PathLike
from petrecon.files.publishing import Result, published
from petrecon.geometry import Frames
from petrecon.io.detect import format_of
from petrecon.io.formats.dicom.format import DICOM
from petrecon.io.formats.dicom.series import chosen_series, read_dataset, reading
from petrecon.io.formats.dicom.writing import study_of, write_series
from petrecon.io.formats.format import Sample
from petrecon.io.formats.interfile.wrappers import is_wrapper, wrapped_dataset
from petrecon.io.importing.export import find_export
from petrecon.kinetics import Fit
from petrecon.kinetics.result import UNITS

_SLICE = "[0-9][0-9][0-9][0-9][0-9].dcm"
_IDENTITY = (
    "StudyInstanceUID",
    "SeriesInstanceUID",
    "FrameOfReferenceUID",
    "PatientID",
    "PatientName",
    "PatientBirthDate",
)


def _source(path: PathLike, series: str | None = None) -> tuple[Any, bool]:
    """The attributes of a DICOM series, or of raw data in DICOM; and whether they have a frame of reference."""
    with about(path):
        if Path(path).is_dir() and ((export := find_export(Path(path))).list_mode or export.sinograms):
            images = [each for each in (*export.mu_maps, *export.cts) if format_of(each) is DICOM]
            path = (images if len(images) == 1 else export.list_mode or export.sinograms)[0]
        if format_of(path) is DICOM:
            return chosen_series(path, series, "PT").first, True
        with open(path, "rb") as file:
            if not is_wrapper(Sample(Path(path), file.read(2048))):
                raise InputError("is not DICOM; give a series of the study, or its raw data as they were exported")
        return wrapped_dataset(Path(path))[0], False


def _identity(dataset: Any) -> str:
    """It holds random UIDs, so the name cannot be found from it by trying."""
    with reading():
        return hashlib.sha256(repr([str(dataset.get(key)) for key in _IDENTITY]).encode()).hexdigest()


def dicom_source(paths: Iterable[PathLike], series: str | None = None) -> dict[str, Any] | None:
    """For a result's record: the DICOM among its inputs that it can join, and a digest of whose that is.

    An image series is preferred, since it gives its coordinates too.
    """
    found = []
    for path in paths:
        with suppress(InputError), withheld_warnings(), not_as_input():
            dataset, shares_frame = _source(path, series)
            own = {"path": str(Path(path).absolute()), "series": series, "identity": _identity(dataset)}
            found.append((shares_frame, own))
    return max(found, key=lambda each: each[0])[1] if found else None


def _recorded_source(record: dict[str, Any]) -> tuple[Any, bool]:
    """The DICOM that the result was made from, if it is still there and is still the same patient's same series."""
    source, cure = record.get("dicom_source"), "name the study to join with --like"
    if not isinstance(source, dict):
        # The first two releases recorded paths alone, and anybody's series may lie there now.
        command = record["command"] if isinstance(record.get("command"), dict) and "inputs" not in record else {}
        given = [command.get(name) or [] for name in ("ct", "mu-map", "data")]
        if dicom_source(str(each) for own in given for each in (own if isinstance(own, list) else [own])):
            raise InputError(f"does not record whose DICOM it was made from; {cure}")
        return None, False
    if record.get("is_altered"):
        raise InputError(f"is not the image that its sidecar was written for, so its patient is not known; {cure}")
    if not Path(path := str(source.get("path"))).exists():
        warn(f"{path}, which the result was made from, is not there; give --like to join its DICOM study")
        return None, False
    with suppress(InputError):
        dataset, shares_frame = _source(path, source.get("series"))
        if _identity(dataset) == source.get("identity"):
            return dataset, shares_frame
    raise InputError(f"was made from other DICOM than {path} holds now; {cure}")


def _is_ours(path: Path) -> bool:
    with suppress(InputError), reading():
        return read_dataset(path, specific_tags=["Manufacturer"]).get("Manufacturer") == "petrecon"
    return False


def series_files(folder: PathLike) -> Result:
    """One series in the folder, or one in a subfolder for each map. Another program's slices are never replaced."""
    patterns = (_SLICE, *(f"{name}/{_SLICE}" for name in UNITS))
    there = Result(Path(folder), None, patterns).matching(*patterns)
    for path in there:
        if not _is_ours(path):
            raise naming(folder, f"holds DICOM files that petrecon did not write, such as {path.name}; choose another")
    return Result(Path(folder), None, patterns, None, lambda _: there)


def write_dicom(
    result: DynamicImage | Fit, folder: PathLike, *, like: PathLike | None = None, force: bool = False
) -> None:
    """Write an image as a PET series in `folder`, or each map of a fit as one in a folder within it.

    They join the patient, study and frame of reference of the DICOM series `like`, whose coordinates the result must
    be in. By default that is the DICOM that the result's command read, if it read any.
    """
    with published(series_files(folder), force=force) as target:
        write_all_series(result, target, like)


def write_all_series(result: DynamicImage | Fit, folder: Path, like: PathLike | None) -> None:
    """The writing itself, to a publication's stand-in for the folder."""
    if isinstance(result, Fit):
        whole = Frames(result.frames.start_s[:1], result.frames.end_s[-1:] - result.frames.start_s[:1])
        maps = {name: result.map(name) for name in result.parameters}
        images = {
            name: DynamicImage(each.values[None], each.affine, whole, each.unit, False) for name, each in maps.items()
        }
        record, words = result.settings, result.model
    else:
        images, record = {"": result}, result.metadata.get("petrecon", {})
        words = str(result.metadata.get("ReconMethodName", "image"))
    source, shares_frame = _source(like) if like else _recorded_source(record)
    with reading():
        study = study_of(source, shares_frame)
    for number, (name, image) in enumerate(images.items(), 1):
        (folder / name).mkdir(exist_ok=True)
        write_series(folder / name, image, f"{words} {name} [{image.unit}]", number, study)
