"""The JSON file beside an image: PET-BIDS names, plus our own record under "petrecon"."""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from petrecon._version import __version__
from petrecon.data import DynamicImage, Nuclide, nuclide
from petrecon.errors import InputError, warn
from petrecon.files.identifiers import without_identifiers, without_paths
from petrecon.files.names import PathLike, stem_of
from petrecon.files.text import read_text
from petrecon.geometry import Frames

FORMAT_VERSION = 1
MESSAGES = ("notes", "warnings", "image_warnings")
_DECAY_FACTOR_TOLERANCE = 0.03
_DERIVED = (
    "FrameTimesStart",
    "FrameDuration",
    "Units",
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
    name, half_life = str(content.get("TracerRadionuclide", "")), number(content, "RadionuclideHalfLife", 0.0)
    try:
        known = nuclide(name)
    except InputError:
        return Nuclide(name, half_life, number(content, "RadionuclidePositronFraction", 1.0)) if half_life else None
    return Nuclide(
        known.name,
        half_life or known.half_life_s,
        number(content, "RadionuclidePositronFraction", known.positron_fraction),
    )


def check_decay_factors(content: dict[str, Any]) -> None:
    """Stored factors are never applied again, but they do show when the timing is wrong."""
    isotope = read_nuclide(content)
    if isotope and "DecayCorrectionFactor" in content:
        frames = read_frames(content).shifted(-number(content, "ImageDecayCorrectionTime", 0.0))
        stored, expected = numbers(content, "DecayCorrectionFactor"), 1 / np.maximum(isotope.mean_decay(frames), 1e-300)
        if len(stored) == len(expected) and np.abs(stored / expected - 1).max() > _DECAY_FACTOR_TOLERANCE:
            t = int(np.abs(stored / expected - 1).argmax())
            warn(
                "the timing and DecayCorrectionFactor disagree: "
                f"frame {t + 1} has {stored[t]:.4g} where its timing gives {expected[t]:.3g}; "
                "check the time units"
            )


def decay_reference_s(content: dict[str, Any]) -> float:
    """The time after the injection to which the values are decay-corrected."""
    injection_s = number(content, "InjectionStart", 0.0)
    if injection_s and flag(content, "ImageDecayCorrected") and "ImageDecayCorrectionTime" not in content:
        warn("the sidecar has no ImageDecayCorrectionTime; decay is taken as corrected to the injection, not TimeZero")
    return number(content, "ImageDecayCorrectionTime", injection_s) - injection_s


def to_injection(corrected: bool | None, reference_s: float, isotope: Nuclide | None) -> float:
    """The factor that moves a decay correction from `reference_s` after the injection to the injection."""
    if not (corrected and reference_s):
        return 1.0
    if isotope is None or abs(reference_s) > 60 * isotope.half_life_s:
        raise InputError(
            "is decay-corrected to another time than the injection, without a nuclide that fits; "
            "correct TracerRadionuclide"
        )
    return 1 / float(isotope.remaining(reference_s))


def described(image: DynamicImage, content: dict[str, Any]) -> DynamicImage:
    """The image with a sidecar's facts, on the injection's clock and corrected to the injection."""
    frames, values, corrected = image.frames, image.values, flag(content, "ImageDecayCorrected")
    injection_s, isotope = number(content, "InjectionStart", 0.0), read_nuclide(content) or image.nuclide
    if "FrameTimesStart" in content or "FrameDuration" in content:
        frames = read_frames(content).shifted(-injection_s)
        check_decay_factors(content)
        if "InjectionStart" not in content:
            warn("the sidecar has no InjectionStart; its times are taken to count from the injection")
    if (factor := to_injection(corrected, decay_reference_s(content), isotope)) != 1:
        values = values * np.float32(factor)
    metadata = (
        image.metadata
        | without_identifiers({key: value for key, value in content.items() if key not in (*_DERIVED, "petrecon")})
        | {key: content[key] for key in ["petrecon"] if key in content}
        | {"InjectionStart": injection_s}
    )
    unit = str(content["Units"]) if content.get("Units") else image.unit
    return replace(
        image, values=values, frames=frames, unit=unit, decay_corrected=corrected, nuclide=isotope, metadata=metadata
    )


def describe(image: DynamicImage) -> dict[str, Any]:
    """The sidecar of an image. What is not known is left out."""
    injection_s, isotope, frames = image.metadata.get("InjectionStart", 0.0), image.nuclide, image.frames
    content: dict[str, Any] = {"Units": image.unit, "ImageDecayCorrected": image.decay_corrected}
    if frames:
        content |= {"FrameTimesStart": np.round(frames.start_s + injection_s, 9), "FrameDuration": frames.duration_s}
        content |= {"ScanStart": 0.0, "InjectionStart": injection_s}
        if image.decay_corrected is not None:
            content["ImageDecayCorrectionTime"] = injection_s
        if image.decay_corrected and isotope:
            content["DecayCorrectionFactor"] = 1 / isotope.mean_decay(frames)
    if isotope:
        content |= {"TracerRadionuclide": isotope.name, "RadionuclideHalfLife": isotope.half_life_s}
        content["RadionuclidePositronFraction"] = isotope.positron_fraction
    return {key: value for key, value in content.items() if value is not None} | image.metadata
