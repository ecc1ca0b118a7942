"""What lies by a segmentation in a BIDS dataset or in FreeSurfer's folders: its MR image, and its regions' names."""

import re
from pathlib import Path

from petrecon.files.text import read_text
from petrecon.io.inheritance import entities_of

FREESURFER_LABELS = ("gtmseg", "aparc+aseg", "aseg")  # by preference
_FREESURFER_MR = ("nu.mgz", "orig.mgz", "T1.mgz", "norm.mgz", "brain.mgz")


def mr_of(labels: Path) -> Path | None:
    """The MR image in whose space they are, if it can be told by the names."""
    labels = labels.absolute()
    if labels.parent.name == "mri":
        return next((path for name in _FREESURFER_MR if (path := labels.with_name(name)).is_file()), None)
    own = entities_of(labels)[0]
    if "sub" not in own or labels.parent.name != "anat":
        return None
    folders = [labels.parent]
    if (top := next((each for each in labels.parents if each.name == "derivatives"), None)) and "space" not in own:
        folders.append(top.parent.joinpath(*(f"{key}-{own[key]}" for key in ("sub", "ses") if key in own), "anat"))
    for folder in folders:
        found = [
            each
            for each in folder.glob(f"sub-{own['sub']}_*T1w.nii*")
            if entities_of(each)[0].get("space") == own.get("space")
        ]
        if len(found) == 1:
            return found[0]
    return None


def freesurfer_names(labels: Path) -> dict[int, str]:
    """From the subject's own statistics and cortical table, for labels in its folder mri."""
    subject, names = labels.absolute().parents[1], dict[int, str]()
    if labels.absolute().parent.name != "mri":
        return {}
    if (stats := subject / "stats" / "aseg.stats").is_file():
        rows = re.findall(r"^[ \t]*\d+[ \t]+(\d+)[ \t]+\S+[ \t]+\S+[ \t]+(\S+)", read_text(stats), re.MULTILINE)
        names |= {int(number): name for number, name in rows}
    if (table := subject / "label" / "aparc.annot.ctab").is_file():
        rows = re.findall(r"^[ \t]*(\d+)[ \t]+(\S+)", read_text(table), re.MULTILINE)
        names |= {
            first + int(n): f"ctx-{side}-{name}" for first, side in ((1000, "lh"), (2000, "rh")) for n, name in rows
        }
    return names
