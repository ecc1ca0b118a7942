"""The counted bins of some views, and the one pass over them that every iterative method is made of."""

from collections.abc import Callable, MutableMapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from petrecon.kernels.bfloat16 import SHORT_FLOAT
from petrecon.kernels.compiling import on_threads, thread_count
from petrecon.reconstruction.likelihood.projection import Projection, Views

Bins = dict[str, np.ndarray]
AtBins = Callable[[int, np.ndarray, Bins], None]
SOLVER_ARRAYS = {"metric": SHORT_FLOAT, "state": np.float32}  # made when an operation first names them
_PIECE = 2**17  # entries that an operation gets at once, so that its temporary arrays stay in the cache


def clear(frame: int, values: np.ndarray, bins: Bins) -> None:
    values[:] = 0


@dataclass(frozen=True)
class BinOperation:
    """What a pass does between projecting and back-projecting.

    `apply(frame, values, bins)` gets the projections at some of one frame's entries, and those entries' `arrays`. It
    overwrites `values` with what is to be back-projected, and may change the arrays. The projections are added to what
    `prepare` has put in `values`. If they are `in_state`, they are the entries' "state", which lasts from pass to pass.
    """

    apply: AtBins
    arrays: tuple[str, ...]
    backward: bool = True
    in_state: bool = False
    prepare: AtBins = clear


@dataclass(frozen=True)
class Pass:
    """The `weights` of `Projection.forward`, the `mixing` of its `adjoint`, and a run of the subsets."""

    weights: np.ndarray
    mixing: np.ndarray | None
    operation: BinOperation
    subsets: range


class DiskArrays(MutableMapping[str, np.ndarray]):
    """Arrays in files, mapped into memory only while someone holds them."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    def __getitem__(self, name: str) -> np.ndarray:
        if not (self.folder / f"{name}.npy").exists():
            raise KeyError(name)
        return np.asarray(np.load(self.folder / f"{name}.npy", mmap_mode="r+"))

    def __setitem__(self, name: str, values: np.ndarray) -> None:
        (self.folder / f"{name}.npy").unlink(missing_ok=True)
        np.save(self.folder / f"{name}.npy", values)

    def __delitem__(self, name: str) -> None:
        (self.folder / f"{name}.npy").unlink()

    def __iter__(self) -> Any:
        return (path.stem for path in self.folder.glob("*.npy"))

    def __len__(self) -> int:
        return len(list(iter(self)))


def _at_entries(function: AtBins, spans: list[tuple[int, slice]], values: np.ndarray, arrays: Bins) -> None:
    """Call a function on the spans piece by piece, on all threads."""
    pieces = [
        (frame, slice(start, min(start + _PIECE, span.stop)))
        for frame, span in spans
        for start in range(span.start, span.stop, _PIECE)
    ]
    n_threads = thread_count() if sum(span.stop - span.start for _, span in spans) > 4 * _PIECE else 1

    def work(first: int) -> None:
        for frame, piece in pieces[first::n_threads]:
            function(frame, values[piece], {name: array[piece] for name, array in arrays.items()})

    on_threads(work, range(n_threads))


class Shard:
    """The entries of some views, by group of frames; within an acquisition they run subset by subset.

    Bins without counts need no entry: their likelihood is linear in the image, and the sensitivity holds their sum.
    """

    def __init__(self, projection: Projection, subsets: list[np.ndarray], folder: Path | None) -> None:
        self.projection, self.folder, self.views = projection, folder, np.concatenate(subsets)
        self._firsts = np.cumsum([0, *map(len, subsets)]).tolist()
        self._groups: list[tuple[slice, MutableMapping[str, np.ndarray]]] = []
        self._values = np.empty(0, np.float32)  # one per entry of a group, kept because fresh memory is slow

    def add_group(self, frames: slice, entries: Bins) -> None:
        """Keep the entries of the next group of frames."""
        store: MutableMapping[str, np.ndarray] = DiskArrays(self.folder / str(frames.start)) if self.folder else {}
        store.update({name: np.require(values, requirements="W") for name, values in entries.items()})
        self._groups.append((frames, store))

    def _values_for(self, operation: BinOperation, store: MutableMapping[str, np.ndarray]) -> np.ndarray:
        """Also makes the solver's arrays that the operation needs."""
        n = len(store["counts"])
        if operation.in_state:
            self._values = np.empty(0, np.float32)
        elif len(self._values) < n:
            self._values = np.empty(max(len(each["counts"]) for _, each in self._groups), np.float32)
        for name in (*operation.arrays, *["state"] * operation.in_state):
            if name not in store:
                store[name] = np.zeros(n, SOLVER_ARRAYS[name])
        return store["state"] if operation.in_state else self._values[:n]

    def forget_solver(self) -> None:
        """Free its arrays."""
        for _, store in self._groups:
            for name in set(SOLVER_ARRAYS) & set(store):
                del store[name]

    def sweep(self, images: np.ndarray | None, what: Pass, out: np.ndarray | None) -> None:
        """Project the weighted images, apply the operation, and back-project into `out`."""
        weights, mixing, operation, subsets = what.weights, what.mixing, what.operation, what.subsets
        if mixing is not None and out is not None:
            out[...] = 0
        first, end = self._firsts[subsets.start], self._firsts[subsets.stop]
        views = Views(self.views[first:end], first)
        for frames, store in self._groups:
            values, spans = self._values_for(operation, store), self.projection.spans(frames, store, views)
            arrays = {name: store[name] for name in operation.arrays}
            _at_entries(operation.prepare, spans, values, arrays)
            if images is not None:
                self.projection.forward(images, weights, frames, store, views, values)
            _at_entries(operation.apply, spans, values, arrays)
            if out is not None:
                self.projection.adjoint(values, mixing, frames, store, views, out)

    def of_frame(self, frame: int, name: str) -> np.ndarray:
        """A view of one array, at the entries of one frame."""
        frames, store = next(each for each in self._groups if frame < each[0].stop)
        own = [span for t, span in self.projection.spans(frames, store, Views(self.views)) if t == frame]
        return store[name][own[0].start : own[-1].stop]

    def put(self, frame: int, name: str, values: np.ndarray) -> None:
        self.of_frame(frame, name)[:] = values
