"""Compressed files, which can claim a thousand times their size."""

import gzip
import zlib
from pathlib import Path

from petrecon.files.names import PathLike
from petrecon.limits import MAX_GZIP_RATIO

_USUAL_RATIO, _LITTLE_BYTES = 20, 2**26


def can_hold(path: PathLike, n_bytes: float) -> bool:
    """Whether a file, gzipped if its name says so, may hold so many bytes.

    A claim that would take much memory, and is unusual for the file's size, is checked by unpacking without keeping.
    """
    size = Path(path).stat().st_size
    if not str(path).lower().endswith((".gz", ".mgz")):
        return n_bytes <= size
    if n_bytes > MAX_GZIP_RATIO * size or n_bytes <= max(_USUAL_RATIO * size, _LITTLE_BYTES):
        return n_bytes <= MAX_GZIP_RATIO * size
    try:
        with gzip.open(path) as file:
            while n_bytes > 0 and (chunk := file.read(2**22)):
                n_bytes -= len(chunk)
    except (OSError, EOFError, zlib.error):
        return False
    return n_bytes <= 0
