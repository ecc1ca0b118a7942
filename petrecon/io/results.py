"""`load` and `save`, for everything that has a file."""

from pathlib import Path
from typing import Any

from petrecon import io
from petrecon.data import Blood, DynamicImage, Motion, Scan, Tacs, Volume
from petrecon.data.timeline import InjectionTime
from petrecon.errors import InputError, about, naming
from petrecon.files.names import PathLike
from petrecon.files.publishing import Result, finish_interrupted, published
from petrecon.io import outputs
from petrecon.io.detect import format_of
from petrecon.io.fits import read_fit, write_fit
from petrecon.io.formats.dicom.volumes import SeveralVolumes
from petrecon.io.formats.hdf5 import write_scan
from petrecon.io.formats.interfile.sinogram import write_sinograms
from petrecon.io.formats.raw_data import HeaderFacts
from petrecon.io.formats.text import JSON, TABLE, TOML
from petrecon.io.images import check_image_name, load_image, load_labels, write_image, write_volume
from petrecon.io.tables.blood import write_blood
from petrecon.io.tables.curves import load_tacs, write_tacs
from petrecon.io.tables.motion import write_motion
from petrecon.kinetics import Fit


def load(path: PathLike) -> Any:
    """A `Scan`, `DynamicImage`, `Tacs` or `Fit` (from its folder), by the file's content.

    A DICOM series of one volume gives a `Volume` of its stored values; `load_image` gives its units and times too.
    For options, and for blood, labels and single volumes, see `import_scan` and the loaders in `petrecon.io`.
    """
    finish_interrupted(Path(path).absolute().parent)
    if Path(path, "parameters.json").is_file():
        return read_fit(path)
    with about(path):
        found = format_of(path)
        if found in (JSON, TOML):
            raise found.refusal("a scan, an image, a table of curves or the folder of a fit")
        if found.read_scan:
            return found.read_scan(path)
    if found.read_volume:
        with about(path):
            try:
                return found.read_volume(path)[0]
            except SeveralVolumes:
                pass
    if found.read_image:
        return load_image(path)
    return load_tacs(path) if found is TABLE else io.import_scan(path)


def load_timed(path: PathLike, injection_time: InjectionTime) -> Any:
    """As `load`, but every image comes with its unit and times, and those of images and curves can be corrected."""
    with about(path):
        found = None if Path(path, "parameters.json").is_file() else format_of(path)
    if found is TABLE:
        return load_tacs(path, injection_time=injection_time)
    return load_image(path, injection_time=injection_time) if found and found.read_image else load(path)


def read_labels(path: PathLike, names: PathLike | None) -> Volume:
    """A label image, or the labels of a simulated scan."""
    with about(path):
        if not (read_scan := format_of(path).read_scan):
            return load_labels(path, names)
        if (truth := read_scan(path).truth) is None:
            raise InputError("is a scan without labels; give a label image")
        return truth.labels


def files_of(result: Any, path: PathLike) -> Result:
    """Those that `save` writes."""
    if isinstance(result, Fit):
        return outputs.fit_folder(path, has_maps=result.affine is not None)
    if isinstance(result, Scan):
        return outputs.scan_file(path)
    if isinstance(result, DynamicImage | Volume):
        check_image_name(path)
        has_names, has_guide = bool(getattr(result, "names", None)), bool(getattr(result, "guide", None))
        fields = [outputs.FIELDS] * bool(getattr(result, "fields", None))
        debiased = [outputs.DEBIASED] * bool(getattr(result, "debiased", None))
        return outputs.with_sidecar(path, *[".tsv"] * has_names, *[outputs.GUIDE] * has_guide, *debiased, *fields)
    if not isinstance(result, Tacs | Blood | Motion):
        raise naming(path, f"a {type(result).__name__} cannot be saved; give a scan, image, curves, blood or fit")
    return table_files(path)


def table_files(path: PathLike, *companions: str) -> Result:
    if Path(path).suffix.lower() != ".tsv":
        raise naming(path, "is not the name of a table; end it with .tsv")
    return outputs.with_sidecar(path, *companions)


def save(
    result: Scan | DynamicImage | Volume | Tacs | Blood | Motion | Fit, path: PathLike, *, force: bool = False
) -> None:
    """Write a result whole or not at all, and over an existing file only with `force`.

    Scans go to .h5 (or, the counts alone, to .hs); images to .nii.gz, .nii or .hv; curves, blood and motion to
    .tsv; and a fit to a folder. Sidecars are written beside them.
    """
    with published(files_of(result, path), force=force) as target:
        write(result, target)


def write(result: Any, path: Path) -> None:
    """The writing itself, to a publication's stand-in for a path."""
    if isinstance(result, Scan) and path.suffix.lower() == ".hs":
        if result.acquisitions:
            raise InputError("cannot hold the scan's poses and bed positions; save it as .h5")
        stated = HeaderFacts(
            layout=result.layout,
            frames=result.frames and result.frames.shifted(result.injection_s),
            nuclide=result.nuclide,
            patient_position=result.patient_position,
            bed_mm=result.metadata.get("BedPosition"),
        )
        return write_sinograms(path, result.counts, stated)
    writers: dict[type, Any] = {
        Scan: write_scan,
        DynamicImage: write_image,
        Volume: write_volume,
        Tacs: write_tacs,
        Blood: write_blood,
        Motion: write_motion,
        Fit: write_fit,
    }
    return writers[type(result)](path, result)
