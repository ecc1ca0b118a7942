"""Writing HDF5 on a disk that may fill up."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from petrecon.files.signals import Held, held


class _Sink(io.FileIO):
    """Keeps the first error to itself: the HDF5 library crashes when it closes a file that it could not write."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while len(rest) and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


@contextmanager
def writing_hdf5(path: Path) -> Iterator[tuple[h5py.File, Held]]:
    """A new file. If a write fails, the system's error is raised once the file is closed.

    The library would swallow an exception from a signal, and lose the bytes that it was writing. So signals are held,
    and a long job passes them on between its datasets.
    """
    with held() as signals, _Sink(path, "w+") as sink:
        try:
            with h5py.File(sink, "w") as file:
                yield file, signals
        finally:
            if sink.error:
                raise sink.error
