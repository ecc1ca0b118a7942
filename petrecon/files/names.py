"""File names."""

import os
import re
from pathlib import Path

from petrecon.errors import InputError

PathLike = str | os.PathLike[str]


def stem_of(path: PathLike) -> str:
    """The name without .nii.gz, .hv or the like."""
    name = Path(path).name
    return Path(name[:-3] if name.lower().endswith(".gz") else name).stem


def nearest_folder(path: PathLike) -> Path:
    """The folder itself, or the first one above it that exists."""
    path = Path(path).absolute()
    return next(each for each in (path, *path.parents) if each.is_dir())


def check_interfile_name(name: str) -> None:
    """A header must be able to name its data file."""
    if re.search(r"[\x00-\x1f\x7f\x85\u2028\u2029\ud800-\udfff;\\]|:=|^\s", name):
        raise InputError(f"Interfile cannot name a data file {name!r}; choose a plain name, without ; \\ or :=")
