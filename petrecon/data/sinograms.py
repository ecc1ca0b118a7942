"""Series of sinograms, produced one frame at a time so that a study never has to fit in memory."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from petrecon.data.events import EventTimes
from petrecon.errors import InputError
from petrecon.geometry import SinogramLayout

SMALL_SCAN_BYTES = 2**28  # smaller scan files are read at once; larger ones a frame at a time, when needed
NEGATIVE_COUNTS_CURE = "if randoms were subtracted, give them with --subtracted-randoms"


def ray_major(sinogram: np.ndarray) -> np.ndarray:
    """([TOF,] plane, view, bin) as (ray, column): a ray is view x bin, a column is TOF bin x plane."""
    return sinogram.reshape(-1, sinogram.shape[-2] * sinogram.shape[-1]).T


def in_ray_order(sinogram: np.ndarray) -> np.ndarray:
    """The same values, laid out so that `ray_major` is a contiguous view."""
    return np.ascontiguousarray(ray_major(sinogram)).T.reshape(sinogram.shape)


def check_sinogram(values: np.ndarray, what: str, cure: str = "correct the data") -> None:
    """Refuse values that are not finite or are negative."""
    if values.size and not (np.isfinite(values.max()) and np.isfinite(values.min())):
        raise InputError(f"{what} holds NaN or infinite values; replace them, with 0 where a bin is dead")
    if values.size and values.min() < 0:
        raise InputError(f"{what} holds negative values (down to {values.min():g}); {cure}")


@dataclass(frozen=True)
class SparseSinogram:
    """The bins of one frame that counted, in compressed rows: a row per ray, as in `ray_major`."""

    pointers: np.ndarray  # int64, where each ray's entries start, then their total
    columns: np.ndarray  # int32
    values: np.ndarray  # float32

    @classmethod
    def from_dense(cls, sinogram: np.ndarray) -> "SparseSinogram":
        table = np.ascontiguousarray(ray_major(sinogram))
        flat = np.flatnonzero(table != 0)
        return cls.from_sorted(flat, table.ravel()[flat], *table.shape)

    @classmethod
    def from_sorted(cls, flat: np.ndarray, values: np.ndarray, n_rays: int, n_columns: int) -> "SparseSinogram":
        """From increasing indices ray x n_columns + column."""
        pointers = np.searchsorted(flat, np.arange(n_rays + 1) * n_columns)
        return cls(pointers, (flat % n_columns).astype(np.int32), values.astype(np.float32))

    @classmethod
    def from_unsorted(cls, flat: np.ndarray, values: np.ndarray, n_rays: int, n_columns: int) -> "SparseSinogram":
        """The same from indices in any order; repeats add up."""
        unique, inverse = np.unique(flat, return_inverse=True)
        return cls.from_sorted(unique, np.bincount(inverse, values, len(unique)), n_rays, n_columns)

    @classmethod
    def from_events(cls, bins: np.ndarray, layout: SinogramLayout) -> "SparseSinogram":
        """From each event's bin, ray x columns + column, in any order.

        Few events are sorted. From one in eight bins on, tallying them in the whole sinogram is several times faster.
        """
        if 8 * len(bins) < math.prod(layout.shape):
            counted, numbers = np.unique(bins, return_counts=True)
            return cls.from_sorted(counted.astype(np.int64), numbers, *layout.table_shape)
        tally = np.zeros(math.prod(layout.shape), np.int32)
        np.add.at(tally, bins, np.int32(1))
        counted = np.flatnonzero(tally != 0)
        return cls.from_sorted(counted, tally[counted], *layout.table_shape)

    @classmethod
    def joined(cls, parts: Sequence["SparseSinogram"]) -> "SparseSinogram":
        """The rays of the parts, one after the other."""
        per_ray = np.concatenate([[0], *(np.diff(part.pointers) for part in parts)])
        columns = np.concatenate([part.columns for part in parts])
        return cls(np.cumsum(per_ray), columns, np.concatenate([part.values for part in parts]))

    @property
    def rays(self) -> np.ndarray:
        """The ray of each entry."""
        return np.repeat(np.arange(len(self.pointers) - 1, dtype=np.int32), np.diff(self.pointers))

    def where(self, keep: np.ndarray) -> "SparseSinogram":
        """Only the entries at which `keep` is true."""
        kept = np.flatnonzero(keep)
        return SparseSinogram(np.searchsorted(kept, self.pointers), self.columns[kept], self.values[kept])

    def in_views(self, views: np.ndarray, n_views: int) -> "SparseSinogram":
        """Only some views, which must be in order."""
        per_ray = np.diff(self.pointers)
        chosen = np.repeat(np.isin(np.arange(n_views), views), len(per_ray) // n_views)
        kept = np.repeat(chosen, per_ray)
        return SparseSinogram(np.r_[0, np.cumsum(per_ray[chosen])], self.columns[kept], self.values[kept])

    def sample(self, sinogram: np.ndarray) -> np.ndarray:
        """A dense sinogram's value at each entry. One without TOF bins serves them all."""
        table = ray_major(sinogram)
        columns = self._columns_within(table.shape[1])
        if table.flags.c_contiguous:
            return table.ravel().take(
                np.repeat(np.arange(len(table)) * table.shape[1], np.diff(self.pointers)) + columns
            )
        return table.T.ravel().take(columns * np.int64(len(table)) + self.rays)

    def _columns_within(self, n_columns: int) -> np.ndarray:
        """The columns without their TOF bins, if so few leave no room for those."""
        return self.columns if self.columns.max(initial=0) < n_columns else self.columns % n_columns

    def dense(self, shape: tuple[int, ...]) -> np.ndarray:
        """As an array; a `shape` without the TOF axis adds the TOF bins up."""
        n_columns = math.prod(shape[:-2])
        table = np.zeros((shape[-2] * shape[-1], n_columns), np.float32)
        np.add.at(table.ravel(), self.rays.astype(np.int64) * n_columns + self._columns_within(n_columns), self.values)
        return table.T.reshape(shape)


class Sinograms:
    """A read-only series of sinograms: `series[t]` is frame t as float32, and `np.asarray(series)` is all of them."""

    def __init__(self, shape: tuple[int, ...], load: Callable[[int], np.ndarray]) -> None:
        self.shape = tuple(shape)
        self._load = load

    @staticmethod
    def of(values: "np.ndarray | Sinograms") -> "Sinograms":
        """Wrap an array whose first axis is the frame."""
        if isinstance(values, Sinograms):
            return values
        array = np.asarray(values)
        return Sinograms(array.shape, array.__getitem__)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, frame: int) -> np.ndarray:
        return np.asarray(self._load(range(len(self))[frame]), np.float32)

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[frame] for frame in range(len(self)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.stack(list(self), dtype=dtype)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape})"


class Counts(Sinograms):
    """Counts, kept only for the bins that counted, so that memory follows the counts and not the bins.

    Counts from list mode keep their `events` too.
    """

    _held_limit_bytes = math.inf  # what the frames take in memory at most

    def __init__(
        self, shape: tuple[int, ...], load_sparse: Callable[[int], SparseSinogram], events: EventTimes | None = None
    ) -> None:
        super().__init__(shape, lambda frame: load_sparse(frame).dense(tuple(shape[1:])))
        self.sparse, self.events = load_sparse, events

    @staticmethod
    def of(values: np.ndarray | Sinograms) -> "Counts":
        """Check and compress dense sinograms, each when it is asked for."""
        if isinstance(values, Counts):
            return values
        series = Sinograms.of(values)

        def compress(frame: int) -> SparseSinogram:
            sparse = SparseSinogram.from_dense(series[frame])
            check_sinogram(sparse.values, f"frame {frame + 1} of the counts", NEGATIVE_COUNTS_CURE)
            return sparse

        return Counts(series.shape, compress).cached()

    def cached(self, max_bytes: float = 2**30) -> "Counts":
        """The same counts, with the frames read first kept in memory up to a size."""
        kept: dict[int, SparseSinogram] = {}

        def load(frame: int) -> SparseSinogram:
            sparse = kept.get(frame) or self.sparse(frame)
            if 8 * sum(len(each.values) for each in (*kept.values(), sparse)) <= max_bytes:
                kept[frame] = sparse
            return sparse

        counts = Counts(self.shape, load, self.events)
        counts._held_limit_bytes = max_bytes
        return counts

    @cached_property
    def _summary(self) -> np.ndarray:
        """A row per frame: its counts, its counted bins, whether all are whole, the largest; then bins by radius."""
        rows = []
        for sparse in map(self.sparse, range(len(self))):
            values, by_place = sparse.values, np.diff(sparse.pointers).reshape(self.shape[-2:]).sum(axis=0)
            are_whole = np.all(values == np.rint(values))
            rows.append(np.r_[values.sum(dtype=float), len(values), are_whole, values.max(initial=0), by_place])
        return np.array(rows)

    @property
    def totals(self) -> np.ndarray:
        """Counts per frame."""
        return self._summary[:, 0]

    @property
    def n_counted_bins(self) -> np.ndarray:
        """Bins per frame that are not empty."""
        return self._summary[:, 1].astype(np.int64)

    @property
    def are_whole(self) -> bool:
        return bool(self._summary[:, 2].all())


class StoredCounts(Counts):
    """Counts that are read from their file whenever they are asked for, and so take no memory."""

    _held_limit_bytes = 0


def held_bytes(counts: Counts) -> float:
    """The memory that counts take once all their frames have been read."""
    n_pointers = len(counts) * math.prod(counts.shape[-2:])
    return min(8.0 * float(counts.n_counted_bins.sum() + n_pointers), counts._held_limit_bytes)


def counted_bins_among(counts: Counts, radial: np.ndarray) -> np.ndarray:
    """Per frame, the bins that are not empty at the radial places that a mask, (bin,), marks."""
    return counts._summary[:, 4:] @ radial


def largest_count(counts: Counts) -> float:
    """In any bin of any frame."""
    return float(counts._summary[:, 3].max())
