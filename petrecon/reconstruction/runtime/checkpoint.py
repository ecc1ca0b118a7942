"""A long run's state on disk, so that it can go on after an interruption."""

import json
import os
import signal
import threading
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from petrecon.data import Scan
from petrecon.errors import InputError, about, warn
from petrecon.files.hdf5 import writing_hdf5

FORMAT = "petrecon checkpoint"
FORMAT_VERSION = 6
Arrays = Iterable[tuple[str, np.ndarray]]


def fingerprint(scan: Scan, settings: str, extras: Iterable[np.ndarray | None]) -> str:
    """Changes with the data, their model or the settings."""
    checksum = zlib.crc32(f"{scan.layout}{scan.to_ras}{settings}".encode())

    def arrays() -> Iterator[np.ndarray | None]:
        yield from (scan.frame_scales, scan.factors, *extras)
        if scan.acquisitions:
            # Estimated poses differ by rounding with the number of threads, so they are compared apart.
            yield from (scan.acquisitions.frame, scan.acquisitions.bed_mm, scan.mu_map.values if scan.mu_map else None)
        for t in range(scan.n_frames):
            yield from vars(scan.counts.sparse(t)).values()
            yield from scan.expected_background.parts(t) if scan.expected_background else ()

    for array in arrays():
        checksum = checksum if array is None else zlib.crc32(np.ascontiguousarray(array).data, checksum)
    return f"{checksum:08x}"


def _partial(path: Path) -> Path:
    return path.with_name(path.name + ".part")


def _successor(path: Path) -> Path:
    """Where a run keeps its checkpoint if one of an earlier release, which it cannot use, has the usual name."""
    return path.with_name(f"{path.name}-v{FORMAT_VERSION}")


def remove_checkpoint(path: Path) -> None:
    """With the half-written one that a killed run may have left."""
    path.unlink(missing_ok=True)
    _partial(path).unlink(missing_ok=True)


class Checkpoint:
    """Without a path it keeps nothing. `facts` holds small things that a resumed run must not work out anew."""

    def __init__(self, path: Path | None = None, identity: Callable[[], str] = str, interval_s: float = 60.0) -> None:
        self.path, self._identity, self._interval_s = path, identity, interval_s
        self.facts: dict[str, Any] = {}
        self.resumed, self._signal = False, 0
        self._due = time.monotonic() + interval_s

    @contextmanager
    def _opened(self) -> Iterator[h5py.File]:
        with about(str(self.path)):
            try:
                with h5py.File(self.path, "r") as file:
                    yield file
            except InputError:
                raise
            except (OSError, KeyError, ValueError, TypeError, RuntimeError):
                raise InputError("is a damaged checkpoint; delete it and start again") from None

    def open(self) -> None:
        """Take up the checkpoint, if there is one."""
        if self.path is None or not self.path.exists():
            return
        with self._opened() as file:
            version, is_same_run = file.attrs["format_version"], file.attrs["identity"] == self._identity()
            if file.attrs["format"] != FORMAT or version > FORMAT_VERSION:
                raise InputError("is not a checkpoint that this release can go on from; delete it and start again")
            if is_same_run and version == FORMAT_VERSION:
                self.facts, self.resumed = json.loads(file["facts"][()].tobytes()), True
                return
            if version == FORMAT_VERSION:
                raise InputError("belongs to other data or settings; repeat the first command exactly, or delete it")
        warn(
            f"{self.path} is from an earlier release, and this run cannot go on from it; "
            "it is left as it is, and the run starts afresh"
        )
        self.path = _successor(self.path)
        self.open()

    def arrays(self) -> Iterator[tuple[str, np.ndarray]]:
        with self._opened() as file:
            for name in self.facts["arrays"]:
                yield name, file["arrays"][name][()]

    @contextmanager
    def deferring_signals(self) -> Iterator[None]:
        """A first Ctrl-C or SIGTERM waits for the iteration's end, where `offer` saves; a second one stops at once."""
        if self.path is None or threading.current_thread() is not threading.main_thread():
            yield
            return

        def restore() -> None:
            for number, handler in before.items():
                signal.signal(number, handler)

        def note(number: int, _: Any) -> None:
            self._signal = number
            restore()

        before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
        try:
            yield
        finally:
            restore()
        self._pass_signal_on()

    def _pass_signal_on(self) -> None:
        number, self._signal = self._signal, 0
        if number:
            signal.raise_signal(number)

    def offer(self, arrays: Callable[[], Arrays], **facts: Any) -> None:
        """Call between iterations. It saves when that is due, spending at most a tenth of the time on it."""
        started = time.monotonic()
        if self.path is None or not (self._signal or started >= self._due):
            return
        partial, names = _partial(self.path), []
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            identity = self._identity()
            with writing_hdf5(partial) as file:
                file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, identity=identity)
                for name, values in arrays():
                    file.create_dataset(f"arrays/{name}", data=values, fletcher32=bool(values.size))
                    names.append(name)
                file["facts"] = np.frombuffer(json.dumps(self.facts | facts | {"arrays": names}).encode(), np.uint8)
            os.replace(partial, self.path)
        except (OSError, RuntimeError) as error:
            warn(f"{self.path} could not be written ({str(error)[:60]}); the run goes on without it")
        finally:
            partial.unlink(missing_ok=True)
        self._due = time.monotonic() + max(self._interval_s, 10 * (time.monotonic() - started) * (self._interval_s > 0))
        self._pass_signal_on()
