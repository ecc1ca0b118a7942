"""Images in any format that we read, with the files that go with them."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from petrecon.corrections.motion.field_files import load_fields, write_fields
from petrecon.data import DynamicImage, Volume
from petrecon.data.image import checksum_of
from petrecon.data.timeline import InjectionTime
from petrecon.errors import InputError, about, warn
from petrecon.files.inputs import noted_inputs
from petrecon.files.names import PathLike, stem_of
from petrecon.files.nifti import read_nifti, write_nifti
from petrecon.files.tables import plain, read_table
from petrecon.io import sidecar
from petrecon.io.anatomy import freesurfer_names
from petrecon.io.detect import format_of
from petrecon.io.formats import FORMATS
from petrecon.io.formats.dicom.format import DICOM
from petrecon.io.formats.dicom.pet import read_pet
from petrecon.io.formats.interfile.image import SIEMENS_KIND
from petrecon.io.formats.nifti import NIFTI
from petrecon.io.image_times import on_injection_clock, with_facts
from petrecon.io.inheritance import metadata_of, sidecars_of
from petrecon.io.outputs import DEBIASED, FIELDS, GUIDE, is_part, shared_debiased
from petrecon.io.tables.writing import write_table

_NUMBER_COLUMNS = ("index", "label", "id", "mapping", "number", "value", "labelid")
_NAME_COLUMNS = ("name", "label", "labelname", "region", "structname", "abbreviation")
DEBIASED_CHECKSUM = "debiased_checksum"
_TIES = ("has_guide", "has_fields", "bootstrap", DEBIASED_CHECKSUM)
_COLOUR_TABLE = "FreeSurferColorLUT.txt"
_CENTRE = "scanner_centre_ras_mm"  # Interfile has only scanner coordinates, so the sidecar keeps this


def load_image(path: PathLike, series: str | None = None, *, injection_time: InjectionTime = None) -> DynamicImage:
    """A NIfTI, Interfile, DICOM or ECAT 7 image, with its JSON sidecar and those that it inherits in a BIDS dataset.

    `series` chooses in a DICOM folder that holds several: its number, its UID, or words of its description.
    `injection_time` replaces the file's: seconds after the start of the scan, "hh:mm:ss" or "YYYY-MM-DD hh:mm:ss".
    """
    image, content = _read(path, series)
    image = _with_debiased(image, path, content.get("petrecon", {}))
    with about(sidecars_of(path)[-1] if content and sidecars_of(path) else path):
        return on_injection_clock(image, content, injection_time)


def load_untimed(path: PathLike) -> DynamicImage:
    """For an image whose times do not matter, so that they cannot stand in its way."""
    image, content = _read(path, None)
    with about(path):
        return with_facts(image, content)


def _read(path: PathLike, series: str | None) -> tuple[DynamicImage, dict[str, Any]]:
    """The image, and its sidecars' entries."""
    with about(path):
        found = format_of(path)
        if not found.read_image:
            raise found.refusal("a NIfTI, Interfile, DICOM or ECAT 7 image")
        if series is not None and found is not DICOM:
            raise InputError("is not DICOM, so it has no series to choose from; drop --series")
        with noted_inputs() as own:
            image = found.read_image(path) if series is None else read_pet(path, series)
    if image.metadata.get(SIEMENS_KIND) and image.unit != "1/cm":
        warn(f"{path} is a Siemens image, whose planes are taken in STIR's order; check its head and feet")
    if found is DICOM or not (content := metadata_of(path)):  # DICOM states all that a sidecar would
        return image, {}
    record = content.get("petrecon", {})
    if image.grid and _CENTRE in record:
        affine = image.affine.copy()
        with about(sidecar.sidecar_path(path)):
            affine[:3, 3] += np.resize(sidecar.numbers(record, _CENTRE), 3)
        image = replace(image, affine=affine)
    if not all(is_part(each, record) for each in own.entries):
        # Its timing and units may well hold, but what was made with other values does not go with these.
        content["petrecon"] = record = {name: each for name, each in record.items() if name not in _TIES}
        record["is_altered"] = True
    if record.get("has_fields") and is_part(place := Path(path).with_name(stem_of(path) + FIELDS), record):
        image = replace(image, fields=load_fields(place))
    has_guide = record.get("has_guide") and is_part(_guide_path(path), record)
    return replace(image, guide=load_volume(_guide_path(path))) if has_guide else image, content


def _with_debiased(image: DynamicImage, path: PathLike, record: dict[str, Any]) -> DynamicImage:
    """Only frames with the content that the sidecar records are taken."""
    for place in (
        (Path(path).with_name(stem_of(path) + DEBIASED), shared_debiased(path)) if DEBIASED_CHECKSUM in record else ()
    ):
        if place and place.is_file():
            with about(place):
                values = read_nifti(place)[0]
            if checksum_of(values) == record[DEBIASED_CHECKSUM]:
                return image.with_debiased(values)
    return image


def _guide_path(image: PathLike) -> Path:
    return Path(image).with_name(stem_of(image) + GUIDE)


def load_volume(path: PathLike) -> Volume:
    """One volume: a μ-map, an MR or CT image (NIfTI, Interfile or a folder of DICOM files), or a parametric map."""
    with about(path):
        if read_volume := format_of(path).read_volume:
            return read_volume(path)[0]
        image = load_untimed(path)
        if len(image.values) != 1:
            raise InputError(f"has {len(image.values)} volumes; give an image of one")
        return image.volume(0)


def load_labels(path: PathLike, names: PathLike | None = None) -> Volume:
    """A label image. Its names come from `names`: a BIDS table, or a FreeSurfer colour table.

    Without it they come from a .tsv or .ctab of the same name, or a dseg.tsv or FreeSurferColorLUT.txt, beside it. An
    .mgz file can also take them from the installed FreeSurfer, or from its subject's statistics.
    """
    volume = load_volume(path)
    with about(path):
        # A scale factor leaves each label a little off its number. Interpolation makes many values between two.
        levels = np.unique(volume.values)
        whole = np.rint(np.nan_to_num(levels))
        off = np.abs(levels - whole).max()
        if not (off < 1e-3 or (off < 0.4 and whole[-1] > 100 and np.diff(whole).all())) or whole[-1] > 2**30:
            raise InputError(
                "holds values that are not whole numbers; give a label image, resampled by nearest neighbour"
            )
    usual = (stem_of(path) + ".tsv", stem_of(path) + ".ctab", "dseg.tsv", _COLOUR_TABLE)
    beside = [Path(path).with_name(name) for name in usual]
    if Path(path).suffix.lower() == ".mgz" and "FREESURFER_HOME" in os.environ:
        beside.append(Path(os.environ["FREESURFER_HOME"], _COLOUR_TABLE))
    table = names or next((each for each in beside if each.is_file()), None)
    return replace(
        volume,
        values=np.rint(volume.values).astype(np.int32),
        names=_read_names(table, set(whole.astype(int).tolist()) - {0}) if table else freesurfer_names(Path(path)),
    )


def _read_names(path: PathLike, present: set[int]) -> dict[int, str]:
    """By the column of numbers that fits the labels that are `present`. Some tables also number their own rows."""
    with about(path):
        table = read_table(path)
        header = [plain(name) for name in table.header or ["index", "name"]]
        columns = [
            header.index(key) for key in _NUMBER_COLUMNS if key in header and table.is_numeric(header.index(key))
        ]
        names = next(
            (header.index(key) for key in _NAME_COLUMNS if key in header and header.index(key) not in columns), None
        )
        if not columns or names is None:
            raise InputError("lacks the columns index and name; add them, as in a BIDS dseg.tsv")
        labels = max(map(table.numbers, columns), key=lambda each: len(present.intersection(each)))
        if np.any(labels != np.rint(labels)):
            raise InputError("has an index that is not a whole number; correct it")
        unnamed, absent = present.difference(labels), set(labels) - present - {0}
        counts_rows = len(labels) > 3 and labels[0] <= 1 and np.all(np.diff(labels) == 1)
        if (counts_rows and unnamed and absent) or min(
            len(unnamed) / (len(present) or 1), len(absent) / len(labels)
        ) > 0.5:
            raise InputError(
                f"does not fit the labels: it lacks {min(unnamed)} and {len(unnamed) - 1} more of the image's, and "
                f"lists {len(absent)} that are not there; give the right table as --names"
            )
        return {int(label): name for label, name in zip(labels, table.text(names)) if name}


def _writer(path: PathLike) -> Callable[[Path, DynamicImage], None] | None:
    return next((each.write_image for each in FORMATS.values() if str(path).lower().endswith(each.suffixes)), None)


def is_image_name(path: PathLike) -> bool:
    return _writer(path) is not None


def check_image_name(path: PathLike) -> Callable[[Path, DynamicImage], None]:
    """The function that writes an image of this name."""
    with about(path):
        if write := _writer(path):
            return write
        if Path(path).suffix.lower() in (".dcm", ".dicom"):
            raise InputError("is a DICOM name; write a .nii.gz, and make the series from it with petrecon export")
        suffixes = ", ".join(suffix for each in FORMATS.values() for suffix in each.suffixes)
        raise InputError(f"is not the name of an image; end it with {suffixes}")


def write_image(path: Path, image: DynamicImage) -> None:
    """In the format that its name asks for, with a sidecar."""
    check_image_name(path)(path, image)
    content = sidecar.describe(image)
    centre = (image.affine @ np.linalg.inv(image.grid.affine(np.eye(4))))[:3, 3] if image.grid else np.zeros(3)
    record = {name: value for name, value in content.get("petrecon", {}).items() if name != _CENTRE}
    record |= {_CENTRE: np.round(centre, 6)} if np.abs(centre).max() > 1e-6 else {}
    record = {
        name: value for name, value in record.items() if name not in ("has_guide", "has_fields", DEBIASED_CHECKSUM)
    }
    if debiased := image.debiased:
        write_nifti(path.with_name(stem_of(path) + DEBIASED), debiased.values, image.affine)
        record[DEBIASED_CHECKSUM] = checksum_of(debiased.values)
    if image.fields:
        write_fields(path.with_name(stem_of(path) + FIELDS), image.fields)
        record["has_fields"] = True
    if image.guide:
        write_nifti(_guide_path(path), image.guide.values, image.guide.affine)
        record["has_guide"] = True
    sidecar.write_json(sidecar.sidecar_path(path), content | {"petrecon": record})


def write_volume(path: Path, volume: Volume) -> None:
    """With a sidecar for its unit, or a table for its names."""
    write = check_image_name(path)
    if write is NIFTI.write_image:  # which has a form without a time axis
        write_nifti(path, volume.values, volume.affine)
    else:
        write(path, DynamicImage(volume.values[None], volume.affine, None, None, None, grid=volume.grid))
    if volume.unit:
        sidecar.write_json(sidecar.sidecar_path(path), {"Units": volume.unit})
    if volume.names:
        write_table(
            path.with_name(stem_of(path) + ".tsv"),
            {"index": list(volume.names), "name": list(volume.names.values())},
        )
