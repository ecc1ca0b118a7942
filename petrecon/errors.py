"""The one error and the one warning that users meet."""

import difflib
import errno
import math
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

__all__ = ["InputError", "PetreconWarning"]


class InputError(ValueError):
    """A file or argument cannot be used. The message is one line: the file, the cause and the cure."""

    names_file = False


class PetreconWarning(UserWarning):
    """A result was produced, but something about it deserves a look."""


_collectors: ContextVar[tuple[list[str], ...]] = ContextVar("collectors", default=())


def warn(message: str) -> None:
    """Warn the user, and add the message to every open `collected_warnings` list."""
    for messages in _collectors.get():
        if message not in messages:
            messages.append(message)
    warnings.warn(message, PetreconWarning, stacklevel=2)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep a copy of the warnings given inside the block, for a result's record."""
    messages: list[str] = []
    token = _collectors.set((*_collectors.get(), messages))
    try:
        yield messages
    finally:
        _collectors.reset(token)


@contextmanager
def withheld_warnings() -> Iterator[list[str]]:
    """Keep the warnings given inside the block from the user and from every record: it is a trial."""
    messages: list[str] = []
    token = _collectors.set((messages,))
    try:
        with warnings.catch_warnings(action="ignore", category=PetreconWarning):
            yield messages
    finally:
        _collectors.reset(token)


def is_disk_full(error: OSError) -> bool:
    """NumPy reports a short write in words, without a number."""
    return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) or "requested and" in str(error)


@contextmanager
def about(path: str | os.PathLike[str], *, is_written: bool = False) -> Iterator[None]:
    """Put the file's name in front of input and system errors raised inside the block.

    A full disk is no fault of a file that is only read, so that error passes on to whoever is writing.
    """
    try:
        yield
    except InputError as error:
        if error.names_file:
            raise
        raise naming(path, str(error)) from None
    except OSError as error:
        if is_disk_full(error):
            if is_written:
                raise naming(path, "its disk has no room for it; free some space, or choose another folder") from None
            raise
        cause = os.strerror(error.errno) if error.errno else str(error).splitlines()[0]
        cure = "check the path, its permissions and that the file is whole"
        raise naming(error.filename or path, f"{cause}; {cure}") from None


def naming(path: str | os.PathLike[str], message: str) -> InputError:
    """The error for a file. No `about` around it adds another name."""
    error = InputError(f"{path}: {message}")
    error.names_file = True
    return error


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that is not on a list."""
    names = list(known)
    close = difflib.get_close_matches(name, names, n=1)
    hint = f"did you mean {close[0]}? " if close else ""
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    return InputError(f"unknown {kind} {name!r}; {hint}choose from {listed}")


def require_positive(**values: float | None) -> None:
    """Refuse any given value that is not a finite number above 0."""
    for name, value in values.items():
        if value is not None and not (math.isfinite(value) and value > 0):
            raise InputError(f"{name} is {value}; give a finite number above 0")


def require_non_negative(**values: float | None) -> None:
    """Refuse any given value that is negative or not finite."""
    for name, value in values.items():
        if value is not None and not (math.isfinite(value) and value >= 0):
            raise InputError(f"{name} is {value}; give a finite number, 0 or more")


def missing_extra(extra: str, purpose: str) -> InputError:
    """The error for an optional dependency that is not installed."""
    return InputError(f'{purpose} needs the "{extra}" extra; in a clone of petrecon run: pip install ".[{extra}]"')
