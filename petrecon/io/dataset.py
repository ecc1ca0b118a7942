"""Finding the scans of a PET-BIDS dataset: their curves, or their images and labels, and their blood."""

from dataclasses import dataclass
from pathlib import Path

from petrecon.errors import InputError
from petrecon.io.anatomy import FREESURFER_LABELS
from petrecon.io.inheritance import entities_of, raw_folder

_OF_THE_SCAN = ("sub", "ses", "task", "trc", "rec", "run")
_MOST_SCANS = 100_000


@dataclass(frozen=True)
class StudyScan:
    """`data` is a table of curves, or an image that has `labels`. `problem` says why it cannot be fitted."""

    data: Path
    labels: Path | None
    blood: tuple[Path, ...]
    problem: str | None = None
    references: tuple[Path, ...] = ()  # PETPrep's tables of reference regions, which lie beside that of the curves

    @property
    def entities(self) -> dict[str, str]:
        """The data's, with the segmentation's."""
        of_labels = entities_of(self.labels)[0] if self.labels else {}
        if (
            self.labels
            and self.labels.name.removesuffix(".mgz") in FREESURFER_LABELS
            and self.labels.parent.name == "mri"
        ):
            of_labels = {"seg": _seg_of(self.labels.stem)}
        return {key: of_labels[key] for key in ("atlas", "seg") if key in of_labels} | entities_of(self.data)[0]


def _files(root: Path, kind: str, pattern: str) -> list[Path]:
    """In the subjects' folders of one kind, with or without sessions."""
    found = (path for folders in ("sub-*", "sub-*/ses-*") for path in root.glob(f"{folders}/{kind}/sub-{pattern}"))
    return sorted(found)


def _of_scan(candidates: list[Path], scan: Path) -> list[Path]:
    """Those whose entities do not contradict the scan's."""
    own = entities_of(scan)[0]
    return [
        path
        for path in candidates
        if all(own.get(key, value) == value for key, value in entities_of(path)[0].items() if key in _OF_THE_SCAN)
    ]


def _by_subject(paths: list[Path]) -> dict[str, list[Path]]:
    found: dict[str, list[Path]] = {}
    for path in paths:
        found.setdefault(entities_of(path)[0].get("sub", ""), []).append(path)
    return found


def _blood(scan: Path, modelled: dict[str, list[Path]]) -> tuple[Path, ...]:
    """bloodstream's input function, if there is one for the scan; else the raw recordings."""
    if len(own := _of_scan(modelled.get(entities_of(scan)[0]["sub"], []), scan)) == 1:
        return tuple(own)
    for folder in filter(None, (raw_folder(scan), scan.parent)):
        if found := _of_scan(sorted(folder.glob("*_blood.tsv")), scan):
            return tuple(found)
    return ()


def _of_curves(curves: list[Path], modelled: dict[str, list[Path]]) -> list[StudyScan]:
    """A table whose name has a `ref` entity, or a `label` where another has a `seg`, holds a reference region."""
    scans = []
    for own in _by_subject(curves).values():
        named = {path: entities_of(path)[0] for path in own}
        references = [path for path, its in named.items() if "ref" in its or ("label" in its and "seg" not in its)]
        for path in [each for each in own if each not in references] or own:
            alike = (each for each in _of_scan(references, path) if named[each].get("pvc") == named[path].get("pvc"))
            beside = tuple(each for each in alike if each.parent == path.parent and each != path)
            scans.append(StudyScan(path, None, _blood(path, modelled), references=beside))
    return scans


def _freesurfer_labels(root: Path, image: Path, segmentation: str | None) -> list[Path]:
    """The best of the subject's, from the image's own session if FreeSurfer was run on that."""
    own = entities_of(image)[0]
    subject, session = f"sub-{own['sub']}", f"ses-{own.get('ses')}"
    tops = [
        each
        for above in ("derivatives", "sourcedata", "derivatives/*/sourcedata")
        for each in root.glob(f"{above}/f*surfer*")
    ]
    folders = [top / name for name in (f"{subject}_{session}", f"{subject}/{session}", subject) for top in tops]
    folders += sorted(each for top in tops for each in top.glob(f"{subject}_ses-*"))
    names = [name for name in FREESURFER_LABELS if segmentation in (None, _seg_of(name))]
    return [path for folder in folders for name in names if (path := folder / "mri" / f"{name}.mgz").is_file()][:1]


def _seg_of(name: str) -> str:
    """A FreeSurfer file's name, as the value of a seg entity."""
    return name.replace("+", "")


def _with_labels(
    image: Path,
    segmentations: list[Path],
    given: Path | None,
    blood: tuple[Path, ...],
    root: Path,
    segmentation: str | None,
) -> list[StudyScan]:
    """One scan for each segmentation that is in the image's space."""
    space = entities_of(image)[0].get("space", "T1w")
    own = [each for each in _of_scan(segmentations, image) if entities_of(each)[0].get("space", "T1w") == space]
    own = own or (_freesurfer_labels(root, image, segmentation) if space == "T1w" else [])
    if not (own or given):
        return [StudyScan(image, None, (), "it has no *_dseg image or FreeSurfer folder; add one, or give --labels")]
    return [StudyScan(image, labels, blood) for labels in ([given] if given else own)]


def find_scans(root: Path, labels: Path | None = None, segmentation: str | None = None) -> list[StudyScan]:
    """The curves in the derivatives, if there are any and no `labels` are given. Else the images, preprocessed or raw.

    A raw scan that a pipeline left out is listed with that problem.
    """
    if not root.is_dir():
        raise InputError("is not a folder; give the root of a BIDS dataset")
    tops = [root, *sorted(each for each in root.glob("derivatives/*") if each.name != "petrecon")]
    curves = [path for top in tops for path in _files(top, "pet", "*_tacs.tsv") if "model" not in entities_of(path)[0]]
    analyses = [*tops[1:], *root.glob("derivatives/bloodstream/*")]
    modelled = _by_subject([path for top in analyses for path in _files(top, "pet", "*_inputfunction.tsv")])
    if curves and labels is None:
        scans = _of_curves(curves, modelled)
    else:
        images = [path for top in tops[1:] for path in _files(top, "pet", "*_pet.nii*")] or _files(
            root, "pet", "*_pet.nii*"
        )
        found = [path for top in tops for kind in ("pet", "anat") for path in _files(top, kind, "*_dseg.[nm][ig][iz]*")]
        own = _by_subject(found)
        scans = [
            scan
            for image in images
            for scan in _with_labels(
                image, own.get(entities_of(image)[0]["sub"], []), labels, _blood(image, modelled), root, segmentation
            )
        ]
    scans = [scan for scan in scans if segmentation in (None, scan.entities.get("seg")) or scan.problem]
    if not 0 < len(scans) <= _MOST_SCANS:
        raise InputError(
            "has no sub-*/pet/*_tacs.tsv or *_pet.nii.gz that fits; give the root of a BIDS dataset, and check --seg"
        )
    by_subject = _by_subject([scan.data for scan in scans])
    for raw in _files(root, "pet", "*_pet.json"):
        if not _of_scan(by_subject.get(entities_of(raw)[0]["sub"], []), raw):
            scans.append(StudyScan(raw, None, (), "it has no curves or image; run the pipeline on it"))
    return scans
