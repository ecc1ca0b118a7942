"""What of a result's record may leave the site, in a BIDS dataset or a report."""

from dataclasses import replace
from typing import Any

from petrecon.data import DynamicImage, Tacs
from petrecon.files.identifiers import without_identifiers, without_paths
from petrecon.io.sidecar import MESSAGES
from petrecon.kinetics import Fit

_LOCAL = ("command", "folder", "inputs", "dicom_source")  # the entries of a record that name files
_PATH_OPTIONS = ("data", "ct", "mu-map", "norm", "bed", "anatomy", "like", "input", "labels", "mask", "align")
# By the starts of their names: the entries that PET-BIDS defines, but for free text about a person, and ours.
_SHARED = (
    *("Manufacturer", "Units", "BodyPart", "BodyWeight", "Tracer", "Injected", "Injection", "Specific", "Molar"),
    *("ModeOfAdministration", "Infusion", "Purity", "Pharmaceutical", "Anaesthesia", "TimeZero", "ScanStart", "Frame"),
    *("AcquisitionMode", "ImageDecay", "Recon", "AttenuationCorrection", "ScaleFactor", "ScatterFraction", "Decay"),
    *("DoseCalibrationFactor", "PromptRate", "SinglesRate", "RandomRate", "Task", "Radionuclide", "PatientPosition"),
    *("BedPosition", "DeadTimeCorrected", "SliceMidTimes", "PVCMethod"),
)


def _shared_record(record: Any, paths: list[str]) -> Any:
    if not isinstance(record, dict):
        return record
    command = record["command"] if isinstance(record.get("command"), dict) else {}
    given = [command.get(name) or [] for name in _PATH_OPTIONS]
    paths = [*paths, *(str(each) for own in given for each in (own if isinstance(own, list) else [own]))]
    return {
        key: [without_paths(str(each), paths) for each in value]
        if key in MESSAGES and isinstance(value, list | tuple)
        else _shared_record(value, paths)
        for key, value in record.items()
        if key not in _LOCAL
    }


def shareable(result: Any) -> Any:
    """An image, curves or a fit without identifiers, paths or names of files. Any other result is left as it is."""
    if isinstance(result, Fit):
        return replace(result, settings=_shared_record(result.settings, []))
    if isinstance(result, Tacs):
        return replace(result, notes=tuple(map(without_paths, result.notes)))
    if isinstance(result, DynamicImage):
        facts = without_identifiers({key: each for key, each in result.metadata.items() if key.startswith(_SHARED)})
        record = {"petrecon": _shared_record(result.metadata["petrecon"], [])} if "petrecon" in result.metadata else {}
        return replace(result, metadata=facts | record)
    return result
