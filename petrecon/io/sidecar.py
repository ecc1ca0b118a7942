"""The JSON file beside an image: PET-BIDS names, plus our own record under "petrecon"."""

import json
import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from petrecon._version import __version__
from petrecon.data import DynamicImage, Nuclide
from petrecon.data.instants import Instant
from petrecon.data.nuclides import stated_nuclide
from petrecon.data.timeline import INJECTION_UNKNOWN, SCAN_TIME, Timing
from petrecon.errors import InputError
from petrecon.files.identifiers import without_identifiers, without_paths
from petrecon.files.names import PathLike, stem_of
from petrecon.files.text import read_text
from petrecon.geometry import Frames

FORMAT_VERSION = 1
MESSAGES = ("notes", "warnings", "image_warnings")
_DERIVED = (
    "FrameTimesStart",
    "FrameDuration",
    "Units",
    "InjectionStart",
    "ImageDecayCorrected",
    "ImageDecayCorrectionTime",
    "DecayCorrectionFactor",
    "TracerRadionuclide",
    "RadionuclideHalfLife",
    "RadionuclidePositronFraction",
)


def sidecar_path(path: PathLike) -> Path:
    return Path(path).with_name(stem_of(path) + ".json")


def read_json(path: PathLike) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"is not valid JSON ({error}); correct it") from None
    if not isinstance(content, dict):
        raise InputError("is not a JSON object of names and values; give the sidecar")
    record = content.setdefault("petrecon", {})
    version = record.get("format_version", 1) if isinstance(record, dict) else None
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"has format version {version}, and this release reads up to {FORMAT_VERSION}; upgrade petrecon"
        )
    return content if record else {key: value for key, value in content.items() if key != "petrecon"}


def jsonable(value: Any) -> Any:
    """Plain lists, numbers and text; what is not finite becomes null."""
    if isinstance(value, dict):
        return {str(key): jsonable(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return jsonable(value.tolist())
    if isinstance(value, list | tuple):
        return [jsonable(each) for each in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, bool | int | str) else str(value)


def _without_names_in_messages(record: Any) -> Any:
    """Notes and warnings are copied on, from result to result and into reports, so they are kept without names."""
    if not isinstance(record, dict):
        return record
    return {
        key: [without_paths(str(each)) for each in value]
        if key in MESSAGES and isinstance(value, list | tuple)
        else _without_names_in_messages(value)
        for key, value in record.items()
    }


def write_json(path: Path, content: dict[str, Any], *, versioned: bool = True) -> None:
    if versioned:
        content = content | {
            "petrecon": {"version": __version__} | content.get("petrecon", {}) | {"format_version": FORMAT_VERSION}
        }
        content["petrecon"] = _without_names_in_messages(content["petrecon"])
    path.write_text(
        json.dumps(jsonable(content), indent=2, ensure_ascii=False) + "\n", encoding="utf-8", errors="backslashreplace"
    )


def flag(content: dict[str, Any], key: str) -> bool | None:
    """A boolean, which some converters write as text."""
    return {"true": True, "false": False}.get(str(content.get(key)).lower())


def numbers(content: dict[str, Any], key: str) -> np.ndarray:
    if key not in content:
        raise InputError(f"lacks {key}; add it")
    try:
        values = np.atleast_1d(np.array(content[key], float))
    except (ValueError, TypeError, OverflowError):
        values = np.array([np.nan])
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise InputError(f"{key} is {content[key]!r:.40}; give finite numbers")
    return values


def number(content: dict[str, Any], key: str, default: float) -> float:
    return float(numbers(content, key)[0]) if content.get(key, "n/a") != "n/a" else default


def read_frames(content: dict[str, Any]) -> Frames:
    """The frames on the sidecar's own clock, which starts at TimeZero."""
    return Frames(numbers(content, "FrameTimesStart"), numbers(content, "FrameDuration"))


def read_nuclide(content: dict[str, Any]) -> Nuclide | None:
    half_life_s, fraction = (number(content, f"Radionuclide{key}", 0.0) for key in ("HalfLife", "PositronFraction"))
    return stated_nuclide(str(content.get("TracerRadionuclide", "")), half_life_s, fraction)


def timing_of(content: dict[str, Any], frames: Frames, nuclide: Nuclide | None = None) -> Timing:
    """What a sidecar states, for these frames on its clock. That starts at TimeZero."""
    injection_s, reference_s = (
        number(content, key, math.nan) for key in ("InjectionStart", "ImageDecayCorrectionTime")
    )
    record = content.get("petrecon", {})
    if record.get("version") == "0.1.0" and "the injection time is not known" in str(record.get("notes")):
        injection_s = math.nan  # that release wrote 0
    factors = None
    with suppress(InputError):
        factors = numbers(content, "DecayCorrectionFactor")
    return Timing(
        start_s=frames.start_s,
        duration_s=frames.duration_s,
        zero=Instant.parse(content.get(SCAN_TIME)) or Instant.parse(content.get("TimeZero")),
        scan_start_s=number(content, "ScanStart", 0.0),
        injection=None if math.isnan(injection_s) else injection_s,
        nuclide=read_nuclide(content) or nuclide,
        is_corrected=flag(content, "ImageDecayCorrected"),
        references_s=("injection", 0.0) if math.isnan(reference_s) else (reference_s,),
        decay_factors=factors,
        is_settled="petrecon" in content,
    )


def further_facts(content: dict[str, Any]) -> dict[str, Any]:
    """The entries that an image does not hold in another form, but for any that identify the patient."""
    facts = without_identifiers({key: value for key, value in content.items() if key not in (*_DERIVED, "petrecon")})
    return facts | {key: content[key] for key in ["petrecon"] if key in content}


def describe(image: DynamicImage) -> dict[str, Any]:
    """The sidecar of an image. What is not known is left out."""
    injection_s, isotope, frames = image.metadata.get("InjectionStart", 0.0), image.nuclide, image.frames
    content: dict[str, Any] = {"Units": image.unit, "ImageDecayCorrected": image.decay_corrected}
    if frames:
        content |= {"FrameTimesStart": np.round(frames.start_s + injection_s, 9), "FrameDuration": frames.duration_s}
        content |= {"ScanStart": 0.0} | (
            {} if image.metadata.get(INJECTION_UNKNOWN) else {"InjectionStart": injection_s}
        )
        if image.decay_corrected is not None:
            content["ImageDecayCorrectionTime"] = injection_s
        if image.decay_corrected and isotope:
            content["DecayCorrectionFactor"] = 1 / isotope.mean_decay(frames)
    if isotope:
        content |= {"TracerRadionuclide": isotope.name, "RadionuclideHalfLife": isotope.half_life_s}
        content["RadionuclidePositronFraction"] = isotope.positron_fraction
    return {key: value for key, value in content.items() if value is not None} | {
        k: v for k, v in image.metadata.items() if k != INJECTION_UNKNOWN
    }
