"""Files on disk: writing outputs whole or not at all, and never over a file unasked."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from petrecon._text import PathLike
from petrecon.errors import InputError, about

MAX_GZIP_RATIO = 1040  # deflate cannot do better, so a file that claims more is damaged


def check_writable(*paths: PathLike, force: bool, n_bytes: int = 0) -> None:
    """Find out before the work starts that these files can be written, and have room."""
    for path in map(Path, paths):
        with about(path):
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
