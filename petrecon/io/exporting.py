"""Images and parametric maps as DICOM series."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from petrecon.data import DynamicImage
from petrecon.errors import InputError, about, warn
from petrecon.files.names import staged
from petrecon.files.text import PathLike
from petrecon.geometry import Frames
from petrecon.io.detect import format_of
from petrecon.io.formats.dicom.format import DICOM
from petrecon.io.formats.dicom.series import chosen_series, reading
from petrecon.io.formats.dicom.writing import study_of, write_series
from petrecon.io.formats.interfile.wrappers import wrapped_dataset
from petrecon.io.importing.export import find_export
from petrecon.kinetics import Fit


def _source(path: PathLike, series: str | None = None) -> tuple[Any, bool]:
    """The attributes of a DICOM series, or of raw data in DICOM; and whether they have a frame of reference."""
    with about(path):
        if Path(path).is_dir() and ((export := find_export(Path(path))).list_mode or export.sinograms):
            images = [each for each in (*export.mu_maps, *export.cts) if format_of(each) is DICOM]
            path = (images if len(images) == 1 else export.list_mode or export.sinograms)[0]
        if format_of(path) is DICOM:
            return chosen_series(path, series, "PT").first, True
        return wrapped_dataset(Path(path))[0], False


def _recorded_source(command: Any) -> tuple[Any, bool]:
    """The DICOM that the result's command read, if any is still there. An image series gives its coordinates too."""
    found = []
    for name in ("ct", "mu-map", "data") if isinstance(command, dict) else ():
        given = command.get(name) or []
        for path in map(str, given if isinstance(given, list) else [given]):
            if not Path(path).exists():
                warn(f"{path}, which the result was made from, is not there; give --like to join its DICOM study")
            with suppress(InputError):
                found.append(_source(path, command.get("series") if name == "data" else None))
    return max(found, key=lambda each: each[1], default=(None, False))


def write_dicom(
    result: DynamicImage | Fit, folder: PathLike, *, like: PathLike | None = None, force: bool = False
) -> None:
    """Write an image as a PET series in `folder`, or each map of a fit as one in a folder within it.

    They join the patient, study and frame of reference of the DICOM series `like`, whose coordinates the result must
    be in. By default that is the DICOM that the result's command read, if it read any.
    """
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
    source, shares_frame = _source(like) if like else _recorded_source(record.get("command"))
    with reading():
        study = study_of(source, shares_frame)
    with about(folder):
        stale = [path for name in images for path in Path(folder, name).glob("[0-9][0-9][0-9][0-9][0-9].dcm")]
        if stale and not force:
            raise InputError("holds a series already; choose another folder, or overwrite it with --force")
    with staged(folder, force=force) as scratch:
        for number, (name, image) in enumerate(images.items(), 1):
            (scratch / name).mkdir(exist_ok=True)
            write_series(scratch / name, image, f"{words} {name} [{image.unit}]", number, study)
        written = {Path(folder, path.relative_to(scratch)) for path in scratch.rglob("*.dcm")}
    for path in set(stale) - written:
        path.unlink()
