"""Files on disk: writing outputs whole or not at all, and never over a file unasked."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from petrecon.errors import InputError, about
from petrecon.files.text import PathLike

_WITH_SIDECAR = (".nii", ".nii.gz", ".hv", ".tsv", ".csv")


def stem_of(path: PathLike) -> str:
    """The name without .nii.gz, .hv or the like."""
    name = Path(path).name
    return Path(name[:-3] if name.lower().endswith(".gz") else name).stem


def _spare_other_sidecars(paths: list[Path]) -> None:
    """image.nii and image.tsv would share image.json. Overwriting it for one would spoil the other."""
    for path in paths:
        beside = path.with_name(stem_of(path) + ".json")
        if path != beside and beside in paths and beside.is_file():
            for owner in (beside.with_suffix(suffix) for suffix in _WITH_SIDECAR):
                if owner.is_file() and owner not in paths and not path.exists():
                    with about(path):
                        raise InputError(
                            f"would replace {beside.name}, the sidecar of {owner.name}; choose another name"
                        )


def check_interfile_name(name: str) -> None:
    """A header must be able to name its data file."""
    if re.search(r"[\x00-\x1f\x7f\x85\u2028\u2029\ud800-\udfff;\\]|:=|^\s", name):
        raise InputError(f"Interfile cannot name a data file {name!r}; choose a plain name, without ; \\ or :=")


def check_writable(*paths: PathLike, force: bool, n_bytes: int = 0) -> None:
    """Find out before the work starts that these files can be written, and have room."""
    _spare_other_sidecars([Path(path) for path in paths])
    for path in map(Path, paths):
        with about(path):
            if path.suffix.lower() in (".hs", ".hv"):
                check_interfile_name(path.name)
            if path.is_dir():
                raise InputError("is a folder; give the name of a file")
            if path.exists() and not force:
                raise InputError("exists already; choose another name, or overwrite it with --force")
            folder = next(parent for parent in path.absolute().parents if parent.exists())
            try:
                tempfile.TemporaryFile(dir=folder).close()
            except OSError as error:
                raise InputError(f"cannot be written in {folder} ({error.strerror}); choose another folder") from None
            free = shutil.disk_usage(folder).free
            if free < n_bytes:
                raise InputError(f"needs {n_bytes / 1e6:.0f} MB and the disk has {free / 1e6:.0f} MB; free some space")


@contextmanager
def staged(folder: PathLike, *, force: bool) -> Iterator[Path]:
    """A scratch folder whose files all move into `folder` if the block succeeds, and vanish if not."""
    target = Path(folder)
    with about(target):
        home = next(parent for parent in (target.absolute(), *target.absolute().parents) if parent.exists())
        with tempfile.TemporaryDirectory(dir=home, prefix=".petrecon-") as name:
            yield Path(name)
            moves = {file: target / file.relative_to(name) for file in Path(name).rglob("*") if file.is_file()}
            check_writable(*moves.values(), force=force)
            for file, destination in moves.items():
                destination.parent.mkdir(parents=True, exist_ok=True)
                os.replace(file, destination)


@contextmanager
def staged_file(path: PathLike, *, force: bool) -> Iterator[Path]:
    """A scratch path that becomes `path` if the block succeeds. Files written beside it move along."""
    check_writable(path, force=force)
    with about(path), staged(Path(path).parent, force=force) as folder:
        yield folder / Path(path).name
