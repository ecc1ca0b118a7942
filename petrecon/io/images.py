"""Images in any format that we read, with the files that go with them."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from petrecon._files import stem_of
from petrecon._nifti import read_nifti, write_nifti
from petrecon._tables import plain, read_table
from petrecon._text import PathLike
from petrecon.data import DynamicImage, Volume
from petrecon.errors import InputError, about
from petrecon.io import sidecar
from petrecon.io.detect import Kind, kind_of, wrong_kind
from petrecon.io.formats.dicom import read_series
from petrecon.io.formats.interfile import image as interfile_image
from petrecon.io.formats.interfile.header import Header
from petrecon.io.tables.writing import write_table

IMAGE_SUFFIXES = (".nii.gz", ".nii", ".hv")


def load_image(path: PathLike) -> DynamicImage:
    """A NIfTI or Interfile image with its JSON sidecar, if it has one."""
    with about(path):
        kind = kind_of(path)
        if kind is Kind.NIFTI:
            image = DynamicImage(*read_nifti(path), None, None, None)
        elif kind is Kind.INTERFILE_IMAGE:
            image = interfile_image.read_image(Header(path))
        else:
            raise wrong_kind(kind, "a NIfTI or Interfile image")
    if not sidecar.sidecar_path(path).is_file():
        return image
    with about(sidecar.sidecar_path(path)):
        return sidecar.described(image, sidecar.read_json(sidecar.sidecar_path(path)))


def load_volume(path: PathLike) -> Volume:
    """One volume: a μ-map, an MR or CT image (NIfTI, Interfile or a folder of DICOM files), or a parametric map."""
    with about(path):
        if kind_of(path) is Kind.DICOM:
            return read_series(path)[0]
        image = load_image(path)
        if len(image.values) != 1:
            raise InputError(f"has {len(image.values)} volumes; give an image of one")
        return image.volume(0)


def load_labels(path: PathLike, names: PathLike | None = None) -> Volume:
    """A label image. Its names come from `names`, or else from a .tsv of the same name or a dseg.tsv beside it."""
    volume = load_volume(path)
    with about(path):
        if (
            not np.all(np.abs(volume.values - np.rint(np.nan_to_num(volume.values))) < 1e-3)
            or volume.values.max() > 2**30
        ):
            raise InputError(
                "holds values that are not whole numbers; give a label image, resampled by nearest neighbour"
            )
    beside = (Path(path).with_name(name) for name in (stem_of(path) + ".tsv", "dseg.tsv"))
    table = names or next((each for each in beside if each.is_file()), None)
    return replace(volume, values=np.rint(volume.values).astype(np.int32), names=_read_names(table) if table else {})


def _read_names(path: PathLike) -> dict[int, str]:
    with about(path):
        table = read_table(path)
        header = [plain(name) for name in table.header or ["index", "name"]]
        index = next((header.index(key) for key in ("index", "label", "id") if key in header), None)
        if index is None or "name" not in header:
            raise InputError("lacks the columns index and name; add them, as in a BIDS dseg.tsv")
        labels = table.numbers(index)
        if np.any(labels != np.rint(labels)):
            raise InputError("has an index that is not a whole number; correct it")
        return {int(label): name for label, name in zip(labels, table.text(header.index("name"))) if name}


def check_image_name(path: PathLike) -> None:
    with about(path):
        if not str(path).lower().endswith(IMAGE_SUFFIXES):
            raise InputError(f"is not the name of an image; end it with {', '.join(IMAGE_SUFFIXES)}")


def write_image(path: Path, image: DynamicImage) -> None:
    """NIfTI or Interfile, by the name, with a sidecar."""
    if path.suffix.lower() == ".hv":
        interfile_image.write_image(path, image)
    else:
        write_nifti(path, image.values, image.affine)
    sidecar.write_json(sidecar.sidecar_path(path), sidecar.describe(image))


def write_volume(path: Path, volume: Volume) -> None:
    """With a sidecar for its unit, or a table for its names."""
    if path.suffix.lower() == ".hv":
        interfile_image.write_image(
            path, DynamicImage(volume.values[None], volume.affine, None, None, None, grid=volume.grid)
        )
    else:
        write_nifti(path, volume.values, volume.affine)
    if volume.unit:
        sidecar.write_json(sidecar.sidecar_path(path), {"Units": volume.unit})
    if volume.names:
        write_table(
            path.with_name(stem_of(path) + ".tsv"),
            {"index": list(volume.names), "name": list(volume.names.values())},
        )
