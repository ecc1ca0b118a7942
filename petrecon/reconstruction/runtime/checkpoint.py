"""A long run's state on disk, so that it can go on after an interruption."""

import json
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from petrecon.data import Scan
from petrecon.errors import InputError, about, warn
from petrecon.files.hdf5 import writing_hdf5
from petrecon.files.publishing import Result, published
from petrecon.files.signals import Held, held
from petrecon.reconstruction.choices import Strength
from petrecon.reconstruction.pilot.time_basis import TimeBasis

FORMAT = "petrecon checkpoint"
FORMAT_VERSION = 7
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


def _successor(path: Path) -> Path:
    """Where a run keeps its checkpoint if one of an earlier release, which it cannot use, has the usual name."""
    return path.with_name(f"{path.name}-v{FORMAT_VERSION}")


@dataclass
class Stages:
    """What a run has worked out so far, beside its solver's arrays. A resumed run does not work it out anew."""

    poses: list = field(default_factory=list)  # (acquisition, 4, 4)
    basis: TimeBasis | None = None
    strength: Strength | None = None
    residuals: list[float] = field(default_factory=list)  # one per iteration

    @classmethod
    def of(cls, stored: dict[str, Any]) -> "Stages":
        basis, strength = stored["basis"], stored["strength"]
        basis = basis and TimeBasis(np.array(basis["vectors"]), np.array(basis["amplitudes"]), basis["rank"])
        return cls(stored["poses"], basis, strength and Strength(**strength), stored["residuals"])


class Checkpoint:
    """Without a path it keeps nothing."""

    def __init__(self, path: Path | None = None, identity: Callable[[], str] = str, interval_s: float = 60.0) -> None:
        self.path, self._identity, self._interval_s = path, identity, interval_s
        self.stages, self._names = Stages(), list[str]()
        self.resumed, self._signals = False, Held()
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

    def open(self, *, may_replace: bool = False) -> None:
        """Take up the checkpoint, if there is one. One of another run is refused, unless this one `may_replace` it."""
        if self.path is None or not self.path.exists():
            return
        with self._opened() as file:
            version, is_same_run = file.attrs["format_version"], file.attrs["identity"] == self._identity()
            if file.attrs["format"] != FORMAT or version > FORMAT_VERSION:
                raise InputError("is not a checkpoint that this release can go on from; delete it and start again")
            if is_same_run and version == FORMAT_VERSION:
                stored = json.loads(file["stages"][()].tobytes())
                self.stages, self._names, self.resumed = Stages.of(stored), stored["arrays"], True
                return
            if version == FORMAT_VERSION:
                if may_replace:
                    return
                raise InputError("belongs to other data or settings; repeat the first command exactly, or add --force")
        warn(
            f"{self.path} is from an earlier release, and this run cannot go on from it; "
            "it is left as it is, and the run starts afresh"
        )
        self.path = _successor(self.path)
        self.open(may_replace=may_replace)

    def arrays(self) -> Iterator[tuple[str, np.ndarray]]:
        with self._opened() as file:
            for name in self._names:
                yield name, file["arrays"][name][()]

    @contextmanager
    def deferring_signals(self) -> Iterator[None]:
        """A first Ctrl-C or SIGTERM waits for the iteration's end, where `offer` saves; a second one stops at once."""
        with held(only_first=True) if self.path else nullcontext(Held()) as self._signals:
            yield

    def offer(self, arrays: Callable[[], Arrays]) -> None:
        """Call between iterations. It saves when that is due, spending at most a tenth of the time on it."""
        started = time.monotonic()
        if self.path is None or not (self._signals.numbers or started >= self._due):
            return
        names = []
        try:
            identity, result = self._identity(), Result(self.path, self.path.name, ("",))
            with published(result, force=True) as path, writing_hdf5(path) as (file, _):
                file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, identity=identity)
                for name, values in arrays():
                    file.create_dataset(f"arrays/{name}", data=values, fletcher32=bool(values.size))
                    names.append(name)
                text = json.dumps(asdict(self.stages) | {"arrays": names}, default=np.ndarray.tolist)
                file["stages"] = np.frombuffer(text.encode(), np.uint8)
        except (InputError, RuntimeError) as error:
            warn(f"the checkpoint could not be written ({str(error).partition(';')[0]}); the run goes on without it")
        self._due = time.monotonic() + max(self._interval_s, 10 * (time.monotonic() - started) * (self._interval_s > 0))
        self._signals.pass_on()
