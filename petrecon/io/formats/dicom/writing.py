"""An image or a map as a classic PET series: one file of 16-bit values per slice and frame (DICOM PS3.3 A.21)."""

import copy
import re
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from petrecon._version import __version__
from petrecon.data import DynamicImage
from petrecon.data.image import SLICE_TIMES, UNCALIBRATED
from petrecon.data.instants import Instant
from petrecon.data.timeline import SCAN_TIME
from petrecon.data.units import bq_per_ml
from petrecon.errors import InputError, warn
from petrecon.geometry import Frames
from petrecon.io.formats.dicom.nuclides import codes_by_name
from petrecon.io.formats.dicom.series import LPS_TO_RAS
from petrecon.io.formats.dicom.units import MAP_UNITS, SUV

_PATIENT = ("PatientName", "PatientID", "PatientBirthDate", "PatientSex")
_STUDY = ("StudyDate", "StudyTime", "ReferringPhysicianName", "StudyID", "AccessionNumber")
_IF_STATED = ("StudyInstanceUID", "StudyDescription", "IssuerOfPatientID", "PatientAge", "PatientSize", "PatientWeight")
_CORRECTIONS = {
    "normalisation": "NORM",
    "attenuation": "ATTN",
    "randoms": "RAN",
    "scatter": "SCAT",
    "dead time": "DTIM",
}
# SNOMED CT, by DICOM PS3.16 CID 19 to 21.
_POSITION_CODES = {
    "HF": ("102540008", "headfirst"),
    "FF": ("102541007", "feet-first"),
    "S": ("40199007", "supine"),
    "P": ("1240000", "prone"),
}
_MAX_SLICES = 2**16 - 1


def _item(**attributes: Any) -> Any:
    from pydicom import Dataset

    dataset = Dataset()
    dataset.update(attributes)
    return dataset


def _code(value: str, meaning: str, scheme: str = "SCT", **more: Any) -> list:
    return [_item(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning=meaning, **more)]


def _plain(text: object, length: int = 64) -> str:
    """Users' text as one DICOM value, in which a backslash would start a second."""
    return re.sub(r"[\x00-\x1f\x7f\\\ud800-\udfff]", " ", str(text)).encode()[:length].decode(errors="ignore")


def _decimal(value: float) -> str:
    """A decimal string holds 16 characters."""
    return f"{value:.9g}"


def study_of(source: Any, shares_frame: bool) -> dict[str, Any]:
    """The patient, study and, if it `shares_frame`, frame of reference of a dataset; or new ones for None."""
    from pydicom.uid import generate_uid

    own = dict.fromkeys((*_PATIENT, *_STUDY), "") | {
        "StudyInstanceUID": generate_uid(),
        "FrameOfReferenceUID": generate_uid(),
    }
    if source is None:
        return own | {
            "PatientID": "petrecon",
            "PatientName": "petrecon^",
            "StudyID": "1",
            "StudyDate": f"{date.today():%Y%m%d}",
            "StudyTime": "000000",
        }
    passed = (*_PATIENT, *_STUDY, *_IF_STATED, *["FrameOfReferenceUID"] * shares_frame)
    return own | {key: str(source.get(key)) for key in passed if source.get(key)}


def _tracer(image: DynamicImage, injection: datetime) -> list:
    facts, isotope = image.metadata, image.nuclide
    tracer = _item(RadionuclideCodeSequence=[])
    if "InjectionStart" in facts:
        tracer.RadiopharmaceuticalStartTime = f"{injection:%H%M%S.%f}"
        tracer.RadiopharmaceuticalStartDateTime = f"{injection:%Y%m%d%H%M%S.%f}"
    if isotope:
        code, own = codes_by_name().get(isotope.name), (_plain(isotope.name, 16), _plain(isotope.name), "99PETRECON")
        tracer.RadionuclideCodeSequence = _code(*((code.value, code.meaning, code.scheme_designator) if code else own))
        tracer.RadionuclideHalfLife = _decimal(isotope.half_life_s)
        tracer.RadionuclidePositronFraction = _decimal(isotope.positron_fraction)
    per_unit = {"Bq": 1, "kBq": 1e3, "MBq": 1e6, "GBq": 1e9, "mCi": 37e6}.get(
        str(facts.get("InjectedRadioactivityUnits"))
    )
    if per_unit and isinstance(facts.get("InjectedRadioactivity"), int | float):
        tracer.RadionuclideTotalDose = _decimal(facts["InjectedRadioactivity"] * per_unit)
    if facts.get("TracerName"):
        tracer.Radiopharmaceutical = _plain(facts["TracerName"])
    return [tracer]


def _position(position: object) -> dict[str, list]:
    if position not in ("HFS", "HFP", "FFS", "FFP"):
        if position == "unknown":
            warn("the patient position is unknown, so the series' left and right are not assured")
        return {"PatientOrientationCodeSequence": [], "PatientGantryRelationshipCodeSequence": []}
    lying = _code(*_POSITION_CODES[str(position)[2]])
    return {
        "PatientOrientationCodeSequence": _code("102538003", "recumbent", PatientOrientationModifierCodeSequence=lying),
        "PatientGantryRelationshipCodeSequence": _code(*_POSITION_CODES[str(position)[:2]]),
    }


def _units(image: DynamicImage) -> tuple[str, float]:
    """DICOM's term, and the factor to it."""
    if scale := bq_per_ml(image.unit):
        return "BQML", scale
    terms = {unit: term for term, unit in MAP_UNITS.items()} | {SUV: "GML", UNCALIBRATED: "PROPCPS"}
    return terms.get(str(image.unit), "NONE"), 1.0


def _oriented(image: DynamicImage) -> tuple[np.ndarray, np.ndarray, int]:
    """The values with slices along the normal of rows and columns, the affine to LPS, and the slices' direction."""
    lps, nz = LPS_TO_RAS @ image.affine, image.values.shape[1]
    axes = lps[:3, :3] / np.linalg.norm(lps[:3, :3], axis=0)
    if np.abs(axes.T @ axes - np.eye(3)).max() > 1e-3:
        raise InputError("its voxels are sheared, which DICOM cannot hold; resample it")
    if np.linalg.det(axes) > 0:
        return image.values, lps, 1
    return image.values[:, ::-1], lps @ [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, -1, nz - 1], [0, 0, 0, 1]], -1


def write_series(folder: Path, image: DynamicImage, description: str, number: int, study: dict[str, Any]) -> None:
    """Write the series of this number into `folder`. `study` is from `study_of`."""
    from pydicom.uid import ExplicitVRLittleEndian, PositronEmissionTomographyImageStorage, generate_uid

    if image.frames is None or image.unit is None:
        raise InputError("does not state its frames and unit; add them to its JSON sidecar")
    (values, lps, direction), frames, facts = _oriented(image), image.frames, image.metadata
    if (n := len(values) * values.shape[1]) > _MAX_SLICES or max(values.shape[2:]) > _MAX_SLICES:
        raise InputError(f"has {n:,} slices, and a series holds {_MAX_SLICES:,}; export fewer frames")
    day = (
        datetime.strptime(study["StudyDate"], "%Y%m%d") if re.fullmatch(r"\d{8}", study["StudyDate"]) else date.today()
    )
    zero = Instant.parse(facts.get(SCAN_TIME)) or Instant.parse(facts.get("TimeZero"))
    # DICOM cannot leave a series' time out. Midnight stands in for it, and the series says so.
    caveat = "" if zero else " The time of day is not known: all times count from a scan that starts at 00:00."
    caveat += " Times are in GMT." * bool(zero and not zero.is_local)
    injection = (zero or Instant(0)).on(day) + timedelta(seconds=facts.get("InjectionStart", 0.0))
    started, (units, scale) = injection + timedelta(seconds=frames.start_s[0]), _units(image)
    is_corrected = bool(units in ("BQML", "PROPCPS") and image.decay_corrected and image.nuclide)
    if units in ("BQML", "PROPCPS") and image.decay_corrected is not False and not is_corrected:
        raise InputError("does not state its nuclide and whether it is decay-corrected; add them to its JSON sidecar")
    scale *= float(image.nuclide.remaining(frames.start_s[0])) if is_corrected and image.nuclide else 1.0
    applied = facts.get("petrecon", {}).get(
        "corrections", {"attenuation": facts.get("AttenuationCorrection") != "none"}
    )
    size = np.linalg.norm(lps[:3, :3], axis=0)
    common = _item(
        SpecificCharacterSet="ISO_IR 192",
        SOPClassUID=PositronEmissionTomographyImageStorage,
        **study,
        **_position(facts.get("PatientPosition")),
        Modality="PT",
        Manufacturer="petrecon",
        SoftwareVersions=__version__,
        ImageType=["DERIVED", "PRIMARY"],
        DerivationDescription=f"Made by petrecon. For research only, not for diagnosis.{caveat}",
        SeriesDescription=_plain(f"RESEARCH ONLY {description}"),
        SeriesInstanceUID=generate_uid(),
        SeriesNumber=9000 + number,
        SeriesDate=f"{started:%Y%m%d}",
        SeriesTime=f"{started:%H%M%S.%f}",
        SeriesType=["DYNAMIC" if len(values) > 1 else "STATIC", "IMAGE"],
        Laterality="",
        PositionReferenceIndicator="",
        Units=units,
        CountsSource="EMISSION",
        CollimatorType="",
        CorrectedImage=[term for name, term in _CORRECTIONS.items() if applied.get(name)] + ["DECY"] * is_corrected,
        DecayCorrection="START" if is_corrected else "NONE",
        RadiopharmaceuticalInformationSequence=_tracer(image, injection),
        AcquisitionContextSequence=[],
        NumberOfSlices=values.shape[1],
        ImageOrientationPatient=[_decimal(each) for each in (lps[:3, :2] / size[:2]).T.ravel()],
        PixelSpacing=[_decimal(size[1]), _decimal(size[0])],
        SliceThickness=_decimal(size[2]),
        RescaleIntercept="0",
        **({"NumberOfTimeSlices": len(values)} if len(values) > 1 else {}),
        **({"SUVType": "BW"} if units == "GML" else {}),
    )
    if isinstance(facts.get("BodyWeight"), int | float):
        common.PatientWeight = _decimal(facts["BodyWeight"])
    mid_s = np.array(facts.get(SLICE_TIMES, np.nan), float) * np.ones(values.shape[:2])
    mid_s = np.where(np.isfinite(mid_s), mid_s, frames.mid_s[:, None])[:, ::direction]
    # A slice's own time is as long as fits around its middle within the frame, and no longer than the first bed's.
    lengths_s = 2 * np.minimum(mid_s - frames.start_s[:, None], frames.end_s[:, None] - mid_s).min(axis=1)
    for t, z in np.ndindex(values.shape[:2]):
        one, plane = copy.deepcopy(common), np.nan_to_num(values[t, z].astype(float) * scale, posinf=0, neginf=0)
        slope, start = (
            _decimal(np.abs(plane).max() / 32767 or 1),
            injection + timedelta(seconds=mid_s[t, z] - lengths_s[t] / 2),
        )
        one.set_pixel_data(np.rint(plane / float(slope)).astype("<i2"), "MONOCHROME2", 16)
        one.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        one.InstanceNumber = one.ImageIndex = t * values.shape[1] + z + 1
        one.RescaleSlope, one.ImagePositionPatient = slope, [_decimal(each) for each in (lps @ [0, 0, z, 1])[:3]]
        one.AcquisitionDate, one.AcquisitionTime = f"{start:%Y%m%d}", f"{start:%H%M%S.%f}"
        one.ActualFrameDuration = max(round(1000 * lengths_s[t]), 1)
        one.FrameReferenceTime = _decimal(1000 * (mid_s[t, z] - frames.start_s[0]))
        if is_corrected and image.nuclide:
            one.DecayFactor = _decimal(
                1
                / image.nuclide.mean_decay(
                    Frames([mid_s[t, z] - lengths_s[t] / 2 - frames.start_s[0]], [max(lengths_s[t], 1e-3)])
                )[0]
            )
        one.save_as(folder / f"{one.ImageIndex:05}.dcm", enforce_file_format=True)
