"""Which files make up each kind of result, so that `publishing` can check, replace and tie them as a whole."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from petrecon.errors import InputError, about, naming
from petrecon.files.inputs import digest, not_as_input
from petrecon.files.names import PathLike, check_interfile_name, stem_of
from petrecon.files.publishing import PARTS, Result
from petrecon.io import sidecar
from petrecon.io.formats.interfile.header import written_members
from petrecon.kinetics.result import UNITS

MOTION = ("_motion.tsv", "_motion.json")
DRAWS = "_bootstrap/draw-[0-9][0-9][0-9].*"
GUIDE, DEBIASED, FIELDS = "_guide.nii.gz", "_debiased.nii.gz", "_fields.nii.gz"
_WITH_SIDECAR = (".nii", ".nii.gz", ".hv", ".tsv", ".csv")
_TABLES = ("parameters.json", "parameters.tsv", "curves.tsv", "fits.png", "fits-[0-9]*.png")
_MAPS: tuple[str, ...] = ("parameters.json", "flags.nii.gz", "flags.json", "maps.png", "maps-[0-9]*.png", "report.html")
_MAPS += tuple(
    f"{name}{kind}{end}" for name in UNITS for kind in ("", "_se", "_low", "_high") for end in (".nii.gz", ".json")
)


def _ending(path: Path) -> str:
    return path.name[len(stem_of(path)) :]


def shared_debiased(image: PathLike) -> Path | None:
    """Where the debiased frames of an image in a BIDS dataset lie: among its derivatives."""
    path = Path(image).absolute()
    subject = next((each for each in path.parents[:3] if each.name.startswith("sub-")), None)
    if subject is None or not stem_of(path).endswith("_pet"):
        return None
    name = stem_of(path).removesuffix("_pet") + "_desc-debiased_pet.nii.gz"
    return subject.parent / "derivatives" / "petrecon" / path.relative_to(subject.parent).with_name(name)


def single_file(path: PathLike) -> Result:
    """A scan, a report or a picture."""
    return Result(Path(path), Path(path).name, ("",))


def with_sidecar(path: PathLike, *companions: str) -> Result:
    """An image or a table. The `companions` are the endings of the further files that it may get."""
    path = Path(path)
    is_interfile = path.suffix.lower() == ".hv"
    with about(path):
        if is_interfile:
            check_interfile_name(path.name)
        # image.nii and image.tsv would share image.json. Overwriting it for one would spoil the other.
        beside = sidecar.sidecar_path(path)
        for owner in (path.with_name(stem_of(path) + each) for each in _WITH_SIDECAR):
            if beside.is_file() and owner.is_file() and not path.exists() and _ending(owner) not in companions:
                raise InputError(f"would replace {beside.name}, the sidecar of {owner.name}; choose another name")

    def unlisted(record: dict[str, Any] | None) -> list[Path]:
        """The sidecars of the first two releases have no list of parts."""
        if record is None or PARTS in record:
            return []
        flagged = {GUIDE: "has_guide", DRAWS: "bootstrap", "_covariance.npz": "has_covariance"}
        endings = [ending for ending, key in flagged.items() if record.get(key)]
        return result.matching(*endings, *MOTION * _is_ours(result.part(MOTION[1])))

    own = (_ending(path), ".json", *[".v"] * is_interfile, *companions)
    return (result := Result(path, stem_of(path), own, ".json", unlisted))


def _is_ours(path: Path) -> bool:
    with suppress(InputError, OSError), not_as_input():
        return "petrecon" in sidecar.read_json(path)
    return False


def sinograms(path: PathLike) -> Result:
    """An Interfile header with its data; or a Multi header, with a header and data for each frame."""
    path = Path(path)
    with about(path):
        if path.suffix.lower() != ".hs":
            raise InputError("is not the name of a sinogram header; end it with .hs")
        check_interfile_name(path.name)
    return Result(
        path, path.stem, (path.suffix, ".s", "_f[0-9]*.hs", "_f[0-9]*.s"), None, lambda _: written_members(path)
    )


def scan_file(path: PathLike) -> Result:
    if Path(path).suffix.lower() == ".hs":
        return sinograms(path)
    if Path(path).suffix.lower() not in (".h5", ".hdf5"):
        raise naming(path, "is not the name of a scan; end it with .h5, or with .hs for the counts alone as Interfile")
    return single_file(path)


def folder(path: PathLike, record: str, patterns: Iterable[str]) -> Result:
    """Files in a folder, which the JSON file `record` lists."""
    return Result(Path(path), None, (record, *patterns), record)


def fit_folder(path: PathLike, *further: str, has_maps: bool) -> Result:
    def unlisted(record: dict[str, Any] | None) -> list[Path]:
        if record is None or PARTS in record:
            return []
        maps = [*record.get("units", ()), *record.get("errors", ()), "flags"] * ("regions" not in record)
        own = [each for each in _MAPS if stem_of(each) in maps or each.endswith(".png")] if maps else _TABLES
        return result.matching(*own, *["report.html"] * bool(maps))

    own = (*(_MAPS if has_maps else _TABLES), *further)
    return (result := Result(Path(path), None, own, "parameters.json", unlisted))


def is_part(path: PathLike, record: Any) -> bool:
    """Whether a file has the content of one that was written with this record. One without a list cannot tell."""
    listed = record.get(PARTS) if isinstance(record, dict) else None
    return Path(path).is_file() and (not isinstance(listed, dict) or digest(path) in listed.values())
