"""`load` and `save`, for everything that has a file."""

from pathlib import Path
from typing import Any

from petrecon._files import staged, staged_file
from petrecon._text import PathLike
from petrecon.data import Blood, DynamicImage, Scan, Tacs, Volume
from petrecon.errors import InputError, about
from petrecon.io.detect import Kind, kind_of, wrong_kind
from petrecon.io.fits import read_fit, write_fit
from petrecon.io.formats.hdf5 import write_scan
from petrecon.io.formats.interfile.sinogram import write_sinograms
from petrecon.io.formats.raw_data import Study
from petrecon.io.images import check_image_name, load_image, load_volume, write_image, write_volume
from petrecon.io.importing.scan import import_scan
from petrecon.io.tables.blood import write_blood
from petrecon.io.tables.curves import load_tacs, write_tacs
from petrecon.kinetics import Fit


def load(path: PathLike) -> Any:
    """A `Scan`, `DynamicImage`, `Tacs` or `Fit` (from its folder), by the file's content; DICOM gives a `Volume`.

    For options, and for blood, labels and single volumes, see `import_scan` and the loaders in `petrecon.io`.
    """
    if Path(path, "parameters.json").is_file():
        return read_fit(path)
    with about(path):
        kind = kind_of(path)
        if kind in (Kind.JSON, Kind.TOML):
            raise wrong_kind(kind, "a scan, an image, a table of curves or the folder of a fit")
    loaders: dict[Kind, Any] = {
        Kind.NIFTI: load_image,
        Kind.INTERFILE_IMAGE: load_image,
        Kind.DICOM: load_volume,
        Kind.TABLE: load_tacs,
    }
    return loaders.get(kind, import_scan)(path)


def check_scan_name(path: PathLike) -> None:
    with about(path):
        if Path(path).suffix.lower() not in (".h5", ".hdf5", ".hs"):
            raise InputError(
                "is not the name of a scan; end it with .h5, or with .hs for the counts alone as Interfile"
            )


def save(result: Scan | DynamicImage | Volume | Tacs | Blood | Fit, path: PathLike, *, force: bool = False) -> None:
    """Write a result whole or not at all, and over an existing file only with `force`.

    Scans go to .h5 (or, the counts alone, to .hs); images to .nii.gz, .nii or .hv; curves and blood to .tsv; and a
    fit to a folder. Sidecars are written beside them.
    """
    if isinstance(result, Fit):
        with staged(path, force=force) as folder:
            return write_fit(folder, result)
    if isinstance(result, Scan):
        check_scan_name(path)
    elif isinstance(result, DynamicImage | Volume):
        check_image_name(path)
    with staged_file(path, force=force) as target:
        if isinstance(result, Scan) and target.suffix.lower() == ".hs":
            frames = result.frames and result.frames.shifted(result.metadata.get("InjectionStart", 0.0))
            return write_sinograms(
                target,
                result.counts,
                Study(
                    layout=result.layout,
                    frames=frames,
                    nuclide=result.nuclide,
                    patient_position=result.patient_position,
                ),
            )
        writers: dict[type, Any] = {
            Scan: write_scan,
            DynamicImage: write_image,
            Volume: write_volume,
            Tacs: write_tacs,
            Blood: write_blood,
        }
        if type(result) not in writers:
            raise InputError(f"a {type(result).__name__} cannot be saved; give a scan, image, curves, blood or fit")
        if isinstance(result, Tacs | Blood) and target.suffix.lower() != ".tsv":
            raise InputError("is not the name of a table; end it with .tsv")
        return writers[type(result)](target, result)
