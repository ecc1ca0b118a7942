"""Hidden folders for unfinished results and scratch data, which do not outlive their run for long.

A run holds a lock on a file beside each of its folders. The system frees the lock however the run ends, so a later run
can tell which folders were abandoned.
"""

import hashlib
import os
import platform
import re
import secrets
import shutil
import tempfile
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from filelock import FileLock

from petrecon.errors import InputError, about
from petrecon.files import signals
from petrecon.files.names import PathLike

_LOCK_NAME = re.compile(r"\.petrecon-([0-9a-f]{6})[0-9a-f]{10}\.lock")
_MACHINE = hashlib.sha256(platform.node().encode()).hexdigest()[:6]
_DAY_S = 86400
_place: ContextVar[Path | None] = ContextVar("scratch", default=None)


def _remove(folder: Path, lock: FileLock, owner: int) -> None:
    if owner == os.getpid():  # and not a forked copy of it
        with signals.held():
            shutil.rmtree(folder, ignore_errors=True)
            with suppress(OSError):
                folder.with_name(f"{folder.name}.json").unlink(missing_ok=True)
            lock.release(force=True)
            with suppress(OSError):
                Path(lock.lock_file).unlink()


class HiddenFolder:
    """A new folder in `parent`. It goes with `remove`, with this object, or at the end of the program."""

    def __init__(self, parent: Path, mode: int = 0o700) -> None:
        self.path = parent.absolute() / f".petrecon-{_MACHINE}{secrets.token_hex(5)}"
        with signals.held():
            lock = FileLock(f"{self.path}.lock", thread_local=False)
            self.remove = weakref.finalize(self, _remove, self.path, lock, os.getpid())
            lock.acquire()
            self.path.mkdir(mode)

    def __enter__(self) -> Path:
        return self.path

    def __exit__(self, *_: object) -> None:
        self.remove()


def abandoned(parent: Path) -> Iterator[Path]:
    """The hidden folders of runs that have died. Each is removed once the loop has had it.

    Some cluster file systems keep locks per machine, so another machine's folder must also have been idle for a day.
    """
    try:
        locks = [match for name in os.listdir(parent) if (match := _LOCK_NAME.fullmatch(name))]
    except OSError:
        return
    for match in locks:
        lock = FileLock(parent / match[0], timeout=0, thread_local=False)
        folder = parent / match[0].removesuffix(".lock")
        try:
            touched = (each.lstat().st_mtime for each in (Path(lock.lock_file), *folder.rglob("*")))
            if match[1] != _MACHINE and time.time() - max(touched) < _DAY_S:
                continue
            lock.acquire()
        except OSError:  # its run is alive, or it is another user's
            continue
        try:
            yield folder
        except BaseException:
            lock.release()
            raise
        _remove(folder, lock, os.getpid())


@contextmanager
def scratch_in(folder: PathLike | None) -> Iterator[None]:
    """Where scratch data go within the block. None leaves the place as it is."""
    if folder is not None and not os.path.isdir(folder):
        with about(folder):
            raise InputError("is no folder, so it cannot take scratch data; make it, or give another as --scratch")
    token = _place.set(_place.get() if folder is None else Path(folder))
    try:
        yield
    finally:
        _place.reset(token)


def scratch_place() -> Path:
    """Without `scratch_in`, the system's temporary folder."""
    return _place.get() or Path(tempfile.gettempdir())
