"""Writing PET-BIDS datasets (BIDS 1.11). Required facts that we do not have are asked for, never invented."""

import re
from pathlib import Path
from typing import Any

from petrecon._version import __version__
from petrecon.data import DynamicImage
from petrecon.data.image import checksum_of
from petrecon.data.instants import Instant
from petrecon.errors import InputError, about
from petrecon.files.identifiers import without_identifiers
from petrecon.files.names import PathLike
from petrecon.files.nifti import write_nifti
from petrecon.files.publishing import PARTS, Result, published, publishing
from petrecon.io import outputs, sidecar
from petrecon.io.fits import write_fit
from petrecon.io.images import DEBIASED_CHECKSUM
from petrecon.io.inheritance import entities_of
from petrecon.io.sharing import shareable
from petrecon.kinetics import Fit

BIDS_VERSION = "1.11.0"
_ASKED = (
    "Manufacturer",
    "ManufacturersModelName",
    "TracerName",
    "TracerRadionuclide",
    "InjectedRadioactivity",
    "InjectedRadioactivityUnits",
    "ModeOfAdministration",
    "TimeZero",
    "InjectionStart",
    "FrameDuration",
)
_FURTHER = ("task", "trc", "rec", "run", "pvc", "atlas", "seg")
_INFUSION = ("InfusionRadioactivity", "InfusionStart", "InfusionSpeed", "InfusionSpeedUnits", "InjectedVolume")
# BIDS lets these be stated as unknown.
_UNKNOWN = dict.fromkeys(
    ("InjectedMass", "InjectedMassUnits", "SpecificRadioactivity", "SpecificRadioactivityUnits"), "n/a"
)
_OPTIONS = {
    "InjectedRadioactivity": "--dose",
    "InjectedRadioactivityUnits": "--dose",
    "InjectionStart": "--injection-time",
    "TracerRadionuclide": "--nuclide",
    "FrameDuration": "--frames",
}


def _entities(subject: str, session: str | None) -> list[str]:
    entities = [
        f"{key}-{label.removeprefix(key + '-')}"
        for key, label in (("sub", subject), ("ses", session))
        if label is not None
    ]
    for entity in entities:
        if not re.fullmatch(r"(sub|ses)-[A-Za-z0-9]+", entity):
            raise InputError(f"{entity!r} is no BIDS label; use only letters and digits")
    return entities


def further_entities(path: PathLike) -> list[str]:
    """Those after the subject and session that tell one set of curves from another, such as run-2 and seg-gtm."""
    found = entities_of(Path(path))[0]
    return [f"{key}-{found[key]}" for key in _FURTHER if found.get(key, "").isalnum()]


def image_path(root: PathLike, subject: str, session: str | None = None) -> Path:
    entities = _entities(subject, session)
    return Path(root, *entities, "pet", "_".join([*entities, "pet.nii.gz"]))


def require_facts(known: dict[str, Any]) -> None:
    """Name every required fact that is missing."""
    needed = _ASKED + (_INFUSION if known.get("ModeOfAdministration") == "bolus-infusion" else ())
    missing = [f"{name} ({_OPTIONS[name]})" if name in _OPTIONS else name for name in needed if name not in known]
    if missing:
        raise InputError(f"PET-BIDS needs {', '.join(missing)}; give each with its option, or as --fact NAME=VALUE")
    if not re.fullmatch(r"\d\d:\d\d:\d\d", str(known["TimeZero"])) or Instant.parse(known["TimeZero"]) is None:
        raise InputError(f"TimeZero is {known['TimeZero']!r}; give the start of the scan as hh:mm:ss")
    for name in ("InjectedRadioactivity", *_INFUSION[:3], "InjectedVolume"):
        if not isinstance(known.get(name, 0), int | float):
            raise InputError(f"{name} is {known[name]!r}; give a number")


def describe_dataset(root: Path, kind: str) -> None:
    """Give a new dataset its description. Another run may be doing the same."""
    description = {"Name": "PET dataset", "BIDSVersion": BIDS_VERSION, "DatasetType": kind}
    generator = {"GeneratedBy": [{"Name": "petrecon", "Version": __version__}]}
    if not (path := root / "dataset_description.json").exists():
        with published(outputs.single_file(path), force=True) as target:
            sidecar.write_json(target, description | generator, versioned=False)


def write_raw_image(path: Path, image: DynamicImage, facts: dict[str, Any]) -> None:
    """The image and its sidecar, which holds no identifier."""
    content = _UNKNOWN | sidecar.describe(shareable(image)) | without_identifiers(facts)
    is_timed = "InjectionStart" in image.metadata | facts
    require_facts({key: value for key, value in content.items() if is_timed or key != "InjectionStart"})
    content.get("petrecon", {}).pop(DEBIASED_CHECKSUM, None)
    if debiased := image.debiased:
        content["petrecon"] = content.get("petrecon", {}) | {DEBIASED_CHECKSUM: checksum_of(debiased.values)}
    write_nifti(path, image.values, image.affine)
    sidecar.write_json(sidecar.sidecar_path(path), content)


def debiased_file(image_file: Path) -> Result:
    """Raw data have no place for debiased frames, so they are a derivative."""
    return outputs.single_file(outputs.shared_debiased(image_file) or "")


def write_debiased(path: Path, image: DynamicImage, root: PathLike) -> None:
    debiased = image.debiased
    assert debiased
    write_nifti(path, debiased.values, image.affine)
    describe_dataset(Path(root, "derivatives", "petrecon"), "derivative")


def write_bids(
    image: DynamicImage,
    root: PathLike,
    subject: str,
    *,
    session: str | None = None,
    facts: dict[str, Any] | None = None,
    force: bool = False,
) -> Path:
    """Add a reconstruction to a PET-BIDS dataset, new or existing. `facts` supplies sidecar entries by name."""
    with about(root):
        path = image_path(root, subject, session)
        raw, derived = outputs.with_sidecar(path), [debiased_file(path)] * bool(image.debiased)
        with publishing(raw, *derived, force=force) as out:
            with out.writing(raw) as target:
                write_raw_image(target, image, facts or {})
                describe_dataset(Path(root), "raw")
            for each in derived:
                with out.writing(each) as target:
                    write_debiased(target, image, root)
    return path


def derivative(root: PathLike, subject: str, session: str | None, model: str, source: PathLike | None) -> Result:
    """A fit's files under ROOT/derivatives/petrecon, named after the draft for PET derivatives."""
    entities = _entities(subject, session)
    prefix = "_".join([*entities, *further_entities(source or ""), f"model-{model.lower().replace('-', '')}"])
    path = Path(root, "derivatives", "petrecon", *entities, "pet", f"{prefix}_kinpar.json")
    own = ("_kinpar.*", "_tacs.tsv", "_meas-*_mimap.*")

    def unlisted(record: dict[str, Any] | None) -> list[Path]:
        return result.matching(*own) if record and PARTS not in record else []

    return (result := Result(path, prefix, own, "_kinpar.json", unlisted))


def write_derivative_files(folder: Path, prefix: str, result: Fit) -> None:
    names = {"parameters": f"{prefix}_kinpar", "curves": f"{prefix}_tacs"}
    write_fit(folder, shareable(result), lambda name: names.get(name) or f"{prefix}_meas-{name.replace('_', '')}_mimap")


def write_derivatives(
    result: Fit,
    root: PathLike,
    subject: str,
    *,
    session: str | None = None,
    force: bool = False,
    source: PathLike | None = None,
) -> Path:
    """Add kinetic results under ROOT/derivatives/petrecon, named after the draft for PET derivatives.

    The names keep the tracer, run, segmentation and such entities of the `source` file's name.
    """
    with about(root):
        files = derivative(root, subject, session, result.model, source)
        with published(files, force=force) as target:
            write_derivative_files(target.parent, files.stem or "", result)
            describe_dataset(Path(root, "derivatives", "petrecon"), "derivative")
    return files.folder
