"""The counted bins of some views, and the one pass over them that every iterative method is made of."""

from collections.abc import Callable, MutableMapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from petrecon._jit import kernel
from petrecon.data.sinograms import SparseSinogram, ray_major
from petrecon.projection import Projector

Bins = dict[str, np.ndarray]


@dataclass(frozen=True)
class BinOperation:
    """What a pass does between projecting and back-projecting.

    `apply(frame, values, bins)` gets one frame's projections at its counted bins, and those bins' arrays. It
    overwrites `values` with what is to be back-projected, may change the arrays, and may return a number.
    """

    apply: Callable[[int, np.ndarray, Bins], float | None]
    arrays: tuple[str, ...]
    backward: bool = True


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


class Shard:
    """Entries for the bins that counted, by group of frames; within a frame they run subset by subset.

    An entry has its `counts`, its `factors` and its `offsets`, the background over the factor. Bins without counts
    need no entry: their likelihood is linear in the image, and `sensitivity` holds the sum.
    """

    def __init__(
        self, projector: Projector, subsets: list[np.ndarray], factors: np.ndarray, folder: Path | None
    ) -> None:
        self.projector, self.subsets, self.folder = projector, subsets, folder
        self.views = np.concatenate(subsets)
        self.factors = factors
        self._first_ray = np.cumsum([0, *map(len, subsets)]) * projector.layout.n_bins
        self._groups: list[tuple[slice, MutableMapping[str, np.ndarray]]] = []

    def add_group(self, frames: slice, arrays: Bins) -> None:
        """Keep what `entries` made of the next group of frames."""
        store: MutableMapping[str, np.ndarray] = DiskArrays(self.folder / str(frames.start)) if self.folder else {}
        store.update({name: np.require(values, requirements="W") for name, values in arrays.items()})
        self._groups.append((frames, store))

    def sensitivity(self, subset: int | None, power: int = 1) -> np.ndarray:
        """The back-projection of the factors, to a power, over one subset or all views."""
        views, rays = self._part(subset)
        n_bins, plain = self.projector.layout.n_bins, self.projector.without_tof()
        return plain.adjoint(self.factors[:, rays.start // n_bins : (rays.stop - 1) // n_bins] ** power, views)

    def sweep(
        self,
        images: np.ndarray | None,
        scales: np.ndarray,
        operation: BinOperation,
        subset: int | None,
        out: np.ndarray | None,
    ) -> np.ndarray:
        """Project scales x images, apply the operation, and write its back-projection to `out`, which may be `images`.

        Returns the operation's number for each frame.
        """
        views, rays = self._part(subset)
        totals = np.zeros(len(scales))
        for frames, store in self._groups:
            pointers, columns = np.ascontiguousarray(store["pointers"][:, rays]), store["columns"]
            values = np.empty(len(columns), np.float32)
            for start, stop in pointers[:, [0, -1]]:
                values[start:stop] = 0
            if images is not None:
                self.projector.forward_at(images[frames], views, pointers, columns, values, scales[frames])
            for name in operation.arrays:
                if name not in store:
                    store[name] = np.zeros(len(columns), np.float32)
            arrays = {name: store[name] for name in operation.arrays}
            for frame, (start, stop) in enumerate(pointers[:, [0, -1]], frames.start):
                bins = {name: array[start:stop] for name, array in arrays.items()}
                totals[frame] = operation.apply(frame, values[start:stop], bins) or 0.0
            if out is not None:
                self.projector.adjoint_at(values, views, pointers, columns, out[frames])
        return totals

    def get(self, group: int, name: str) -> np.ndarray:
        return self._groups[group][1][name]

    def put(self, group: int, name: str, values: np.ndarray) -> None:
        self._groups[group][1][name] = np.require(values, requirements="W")

    def _part(self, subset: int | None) -> tuple[np.ndarray, slice]:
        if subset is None:
            return self.views, slice(0, self._first_ray[-1] + 1)
        return self.subsets[subset], slice(self._first_ray[subset], self._first_ray[subset + 1] + 1)


def entries(
    counts: list[SparseSinogram],
    backgrounds: list[np.ndarray | None],
    factors: np.ndarray,
    seen: np.ndarray,
    views: np.ndarray,
    n_columns: int,
) -> tuple[Bins, float]:
    """A shard's arrays for a group of frames, and the counts in its views that the model cannot explain.

    `seen` marks the (plane, view, bin) whose lines meet the image and whose factor is not 0.
    """
    n_bins = factors.shape[-1]
    rays = (views[:, None] * n_bins + np.arange(n_bins)).ravel()
    parts: dict[str, list[np.ndarray]] = {name: [] for name in ("pointers", "columns", "counts", "factors", "offsets")}
    start, unexplained = 0, 0.0
    for sparse, background in zip(counts, backgrounds):
        # Without a TOF axis the background is shared evenly among the TOF bins.
        table = np.zeros((1, 1), np.float32) if background is None else ray_major(background)
        share = np.float32(table.shape[1] / n_columns)
        *found, lost = _select(
            sparse.pointers,
            sparse.columns,
            sparse.values,
            rays,
            np.ascontiguousarray(ray_major(factors)),
            np.ascontiguousarray(ray_major(seen)),
            np.ascontiguousarray(table),
            share,
        )
        found[0] += start
        start, unexplained = found[0][-1], unexplained + lost
        for name, array in zip(parts, found):
            parts[name].append(array)
    return {
        name: (np.stack if name == "pointers" else np.concatenate)(arrays) for name, arrays in parts.items()
    }, unexplained


@kernel()
def _select(
    pointers: np.ndarray,
    columns: np.ndarray,
    counts: np.ndarray,
    rays: np.ndarray,
    factors: np.ndarray,
    seen: np.ndarray,
    background: np.ndarray,
    share: float,
) -> tuple:
    n, lost, n_planes = 0, 0.0, factors.shape[1]
    ends, kept = np.zeros(len(rays) + 1, np.int64), np.empty(len(columns), np.int32)
    out = np.empty((3, len(columns)), np.float32)
    for r, ray in enumerate(rays):
        row = background[ray % len(background)]
        for i in range(pointers[ray], pointers[ray + 1]):
            column = columns[i]
            plane = column if column < n_planes else column % n_planes
            expected = row[plane if len(row) == n_planes else column if len(row) > 1 else 0] * share
            if seen[ray, plane]:
                kept[n], out[0, n], out[1, n], out[2, n] = (
                    column,
                    counts[i],
                    factors[ray, plane],
                    expected / factors[ray, plane],
                )
                n += 1
            elif expected == 0:
                lost += counts[i]
        ends[r + 1] = n
    return ends, kept[:n], out[0, :n], out[1, :n], out[2, :n], lost
