"""Which sidecars apply to a file: its own, and those that it inherits (BIDS, "The Inheritance Principle")."""

from pathlib import Path
from typing import Any

from petrecon.errors import InputError, about
from petrecon.files.names import PathLike, stem_of
from petrecon.io import sidecar

CLOCK_KEYS = (
    "InjectionStart",
    "TimeZero",
    "ScanStart",
    "ImageDecayCorrected",
    "ImageDecayCorrectionTime",
    "TracerRadionuclide",
    "RadionuclideHalfLife",
)


def entities_of(path: Path) -> tuple[dict[str, str], str]:
    """ "sub-01_ses-a_pet.json" as ({"sub": "01", "ses": "a"}, "pet")."""
    *pairs, suffix = stem_of(path).split("_")
    return {key: value for key, _, value in (pair.partition("-") for pair in pairs)}, suffix


def _folders(path: Path) -> list[Path]:
    """From the dataset's root, which holds the subject's folder, down to the file's own."""
    parents = list(path.absolute().parents)
    subject = f"sub-{entities_of(path)[0].get('sub')}"
    depth = next((i for i, folder in enumerate(parents[:3]) if folder.name == subject), -1)
    return parents[: depth + 2][::-1]


def sidecars_of(path: PathLike) -> list[Path]:
    """The JSON files that apply to `path`, the most general first."""
    path, own = Path(path), sidecar.sidecar_path(path)
    entities, suffix = entities_of(path)
    found = []
    for folder in _folders(path) if "sub" in entities else ():
        named = [(each, *entities_of(each)) for each in sorted(folder.glob("*.json")) if each != own.absolute()]
        applying = [(len(its), each) for each, its, kind in named if kind == suffix and its.items() <= entities.items()]
        found += [each for _, each in sorted(applying)]
    return found + [own] * own.is_file()


def raw_folder(path: PathLike) -> Path | None:
    """For a file in ROOT/derivatives/PIPELINE/[ANALYSIS/]sub-X/..., the folder ROOT/sub-X/..., if it is there."""
    path = Path(path).absolute()
    pipeline = _folders(path)[0]
    top = next((each for each in pipeline.parents[:3] if each.name == "derivatives"), None)
    raw = top and top.parent / path.parent.relative_to(pipeline)
    return raw if raw and pipeline != path.parent and raw.is_dir() else None


def metadata_of(path: PathLike) -> dict[str, Any]:
    """The sidecars' keys, where the nearest file wins. A sidecar that petrecon wrote is complete in itself.

    A derivative takes the clock and decay state that it does not state from the raw scan.
    """
    raw = raw_folder(path) if entities_of(Path(path))[1] in ("pet", "tacs") else None
    content = common_clock(scans_beside(raw / Path(path).name)) if raw else {}
    for each in sidecars_of(path):
        with about(each):
            keys = sidecar.read_json(each)
        content = keys if "petrecon" in keys else content | keys
    return content


def scans_beside(path: PathLike) -> dict[str, dict[str, Any]]:
    """By name, the metadata of the PET images in a file's folder whose entities do not contradict the file's."""
    entities = entities_of(Path(path))[0]
    images = {sidecar.sidecar_path(each) for each in Path(path).parent.glob("*_pet.*")}
    return {
        image.name: metadata_of(image)
        for image in sorted(images)
        if all(entities.get(key, value) == value for key, value in entities_of(image)[0].items())
    }


def common_clock(scans: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """The `CLOCK_KEYS` of these scans, which must agree on when the injection was."""
    if len({sidecar.number(each, "InjectionStart", 0.0) for each in scans.values()}) > 1:
        raise InputError(
            f"could belong to {' or '.join(scans)}, which differ in InjectionStart; name it after the one that it does"
        )
    return {key: each[key] for each in reversed(scans.values()) for key in CLOCK_KEYS if key in each}
