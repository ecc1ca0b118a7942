"""Errors and warnings as lines of text."""

import re

from petrecon.errors import InputError


def line(kind: str, message: object) -> str:
    """One line, without control characters."""
    return f"{kind}: {re.sub(r'[^ -~¡-￿]+', ' ', str(message)).strip()}"


def failure(error: Exception) -> tuple[int, str] | None:
    """The exit status and message for an error that a user can cure; None for a fault of the program."""
    if isinstance(error, InputError):
        return 2, str(error)
    if isinstance(error, OSError):
        return 1, f"{error.filename or 'a file'}: {error.strerror or error}; check the path and the free space"
    if isinstance(error, MemoryError):
        return 1, "out of memory; use a coarser grid or fewer frames, or give reconstruct a --memory limit"
    if isinstance(error, FloatingPointError):
        return 1, f"{error}, or check the factors and the background for extreme values"
    if hasattr(error, "format_message"):  # how the parser's own errors are told apart
        return 2, error.format_message() and f"{error.format_message().rstrip('.')}; see --help"
    return None
