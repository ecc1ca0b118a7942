"""What a job returns."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class JobResult:
    """`result` is the image, curves, fit or table; `files` are the files and folders written, without sidecars."""

    result: Any
    files: list[Path]
    warnings: list[str]
