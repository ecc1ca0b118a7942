"""Which files a command has read, and what was in them.

Every reader passes its files through `note_input`. That is how no output can replace an input, even one that only a
header names, and how a result comes to record the content that it was made from.
"""

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

from petrecon.errors import InputError, about
from petrecon.files.names import PathLike

FileId = tuple[int, int]  # device and inode: the same through any link or spelling
_ALL_BELOW, _ALL_IN = "**", "*"  # the last part of an entry that stands for a folder's DICOM files


def file_id(path: PathLike) -> FileId | None:
    """None if there is no such file."""
    with suppress(OSError, ValueError):
        found = os.stat(path)
        return found.st_dev, found.st_ino
    return None


def _state(path: PathLike) -> tuple[int, ...]:
    found = os.stat(path)
    return found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns


def digest(path: PathLike) -> str:
    """The SHA-256 of a file's content."""
    return _digest(os.path.abspath(path), _state(path), os.stat(path).st_ctime_ns)


@lru_cache(4096)
def _digest(path: str, *state: object) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def combined(digests: Iterable[str]) -> str:
    """One digest for several, in any order."""
    return hashlib.sha256(" ".join(sorted(digests)).encode()).hexdigest()


def _is_dicom(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(132)[128:] == b"DICM"


def digest_of_entry(entry: Path) -> str | None:
    """That of a file, or of all DICOM files in a folder; None if they are gone."""
    with suppress(OSError):
        if entry.name not in (_ALL_BELOW, _ALL_IN):
            return digest(entry)
        found = entry.parent.rglob("*") if entry.name == _ALL_BELOW else entry.parent.iterdir()
        shown = (each for each in found if not any(p.startswith(".") for p in each.relative_to(entry.parent).parts))
        return combined(digest(each) for each in shown if each.is_file() and _is_dicom(each))
    return None


@dataclass
class Inputs:
    """The files read so far. `on_read` is told of each new one, and may refuse it."""

    on_read: Callable[[Path], None] | None = None
    files: dict[FileId, Path] = field(default_factory=dict)
    entries: list[Path] = field(default_factory=list)
    states: dict[str, tuple[int, ...] | None] = field(default_factory=dict)

    def digests(self) -> dict[str, str]:
        """By path, as it was given. A DICOM folder is one entry."""
        own = {path: digest_of_entry(path) for path in self.entries}
        return {path.as_posix(): found for path, found in own.items() if found}


_open: ContextVar[tuple[Inputs, ...]] = ContextVar("inputs", default=())


@contextmanager
def _using(ledgers: tuple[Inputs, ...]) -> Iterator[None]:
    token = _open.set(ledgers)
    try:
        yield
    finally:
        _open.reset(token)


@contextmanager
def noted_inputs(on_read: Callable[[Path], None] | None = None) -> Iterator[Inputs]:
    """The files that are read within the block."""
    inputs = Inputs(on_read)
    with _using((*_open.get(), inputs)):
        yield inputs


@contextmanager
def not_as_input() -> Iterator[None]:
    """For a look at an earlier result, which may well be replaced."""
    with _using(()):
        yield


def input_named(path: PathLike) -> Path | None:
    """The name under which this file was read, if it was."""
    own = file_id(path)
    return next((inputs.files[own] for inputs in _open.get() if own in inputs.files), None)


def input_paths() -> list[Path]:
    """Of all files and DICOM folders that have been read."""
    found = (path for inputs in _open.get() for path in inputs.entries)
    return [path.parent if path.name in (_ALL_BELOW, _ALL_IN) else path for path in found]


def _note(entry: Path, files: Iterable[Path], state: tuple[int, ...] | None) -> None:
    ids = {own: path for path in files if (own := file_id(path))} if _open.get() else {}
    for inputs in _open.get():
        is_new = os.path.abspath(entry) not in inputs.states
        if inputs.states.setdefault(os.path.abspath(entry), state) != state:
            with about(entry):
                raise InputError("changed while it was being read; run the command again when it is complete")
        if is_new:
            inputs.entries.append(entry)
            inputs.files |= ids
            if inputs.on_read:
                inputs.on_read(entry)


def note_input(path: PathLike) -> Path:
    """Call it before a file is read."""
    path = Path(path)
    if _open.get() and os.path.isfile(path):
        _note(path, [path], _state(path))
    return path


def note_dicom_folder(folder: Path, files: Iterable[Path], *, is_deep: bool) -> None:
    """Call it for a folder that was searched for series."""
    _note(folder / (_ALL_BELOW if is_deep else _ALL_IN), files, None)


def first_changed(recorded: Mapping[str, str], folder: PathLike) -> str | None:
    """The first of the `recorded` entries whose content is another, or is gone. Relative paths start at `folder`."""
    return next((name for name, then in recorded.items() if digest_of_entry(Path(folder, name)) != then), None)


@contextmanager
def expecting(recorded: Mapping[str, str], folder: PathLike, source: PathLike) -> Iterator[None]:
    """Within the block, refuse to read any of the files that `source` has `recorded` if its content is another."""
    expected = {os.path.abspath(Path(folder, name)): then for name, then in recorded.items()}

    def compare(entry: Path) -> None:
        if (then := expected.get(os.path.abspath(entry))) and digest_of_entry(entry) != then:
            with about(entry.parent if entry.name in (_ALL_BELOW, _ALL_IN) else entry):
                raise InputError(
                    f"has changed since the run that {source} records; restore it, or name the data on the command "
                    "line to use these options on the files as they are now"
                )

    with noted_inputs(compare):
        yield
