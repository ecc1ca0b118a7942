"""A scan's frames, uncompressed in a temporary file.

A run goes through all frames six times or more. Decoding them each time is slow, and holding them would take as much
memory as the solver's own arrays. The system caches the file in whatever memory is free.
"""

import math
import shutil
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import IO

import numpy as np
import psutil

from petrecon.data import Counts, Scan
from petrecon.data.sinograms import SparseSinogram, StoredCounts, in_ray_order
from petrecon.files.scratch import scratch_place

Arrays = tuple[np.ndarray, ...]
_LEAST_BINS = 2**22  # in all frames; fewer take no memory to speak of
_DISK_SHARE = 0.25  # of what is free: the rest is left for streamed bins, checkpoints and the result


class _FrameCache:
    """Frames of arrays from a `source`. Each is written when it is first read, while the file is under `room_bytes`."""

    def __init__(self, file: IO[bytes], room_bytes: float, n_frames: int, source: Callable[[int], Arrays]) -> None:
        self._file, self._room_bytes, self._n_frames = file, room_bytes, n_frames
        self._source: Callable[[int], Arrays] | None = source
        self._places: dict[int, list[tuple[int, np.dtype, tuple[int, ...]]]] = {}

    @property
    def is_complete(self) -> bool:
        return self._source is None

    def __call__(self, frame: int) -> Arrays:
        frame = range(self._n_frames)[frame]
        if frame in self._places:
            return tuple(self._read(*each) for each in self._places[frame])
        assert self._source
        arrays = self._source(frame)
        if self._file.seek(0, 2) + sum(each.nbytes for each in arrays) <= self._room_bytes:
            with suppress(OSError):  # on a full disk, the frame is read from its source again
                self._places[frame] = [self._appended(each) for each in arrays]
        if len(self._places) == self._n_frames:
            self._source = None  # which frees what it holds
        return arrays

    def _appended(self, values: np.ndarray) -> tuple[int, np.dtype, tuple[int, ...]]:
        offset = self._file.seek(0, 2)
        np.ascontiguousarray(values).tofile(self._file)
        return offset, values.dtype, values.shape

    def _read(self, offset: int, dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
        """As a copy: each mapped array would hold a file descriptor, and a study can have hundreds of frames."""
        self._file.seek(offset)
        return np.fromfile(self._file, dtype, math.prod(shape)).reshape(shape)


def with_frame_cache(stack: ExitStack, scan: Scan) -> Scan:
    """The same counts and background, for as long as the stack lasts. A simulated scan's truth is left out."""
    counts, background = scan.counts, scan.expected_background
    if math.prod(counts.shape) < _LEAST_BINS:
        return scan
    try:
        free_bytes = shutil.disk_usage(scratch_place()).free
        file = stack.enter_context(tempfile.TemporaryFile(dir=scratch_place(), buffering=0))  # noqa: SIM115
    except OSError:
        return scan
    room_bytes = min(_DISK_SHARE * free_bytes, psutil.virtual_memory().available)
    frames = _FrameCache(file, room_bytes, len(counts), lambda t: tuple(vars(counts.sparse(t)).values()))
    for t in range(len(counts)):
        frames(t)
    kind = StoredCounts if frames.is_complete or isinstance(counts, StoredCounts) else Counts
    if background:
        background = background.with_parts(len(counts), _FrameCache(file, room_bytes, len(counts), background.parts))
    in_file = kind(counts.shape, lambda t: SparseSinogram(*frames(t)), counts.events)
    factors = None if scan.factors is None else in_ray_order(scan.factors)  # so that the model needs no copy
    return replace(scan, counts=in_file, background=background, factors=factors, truth=None)
