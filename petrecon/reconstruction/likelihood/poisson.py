"""The Poisson likelihood of a scan's counts."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from petrecon.data import Counts
from petrecon.errors import InputError, warn
from petrecon.reconstruction.likelihood.model import SystemModel
from petrecon.reconstruction.likelihood.shard import BinOperation, Shard

_UNEXPLAINED_SHARE = 0.02  # of counts on lines that miss the image, above which the user is told


class PoissonData:
    """The data term Σ (ȳ - y ln ȳ), for counts y whose mean ȳ a system model gives.

    Images are (frame, z, y, x), in the scan's unit, and zero outside `support`. `sensitivity` is (frame, z, y, x), or
    (1, z, y, x) if all frames have the same. `totals` are the counts per image frame. View v belongs to subset
    v mod `n_subsets`. `folder` keeps the entries on disk.
    """

    n_shares = 1  # of the views, each with its own shard

    def __init__(self, model: SystemModel, counts: Counts, *, n_subsets: int = 1, folder: Path | None = None) -> None:
        if not 1 <= n_subsets <= model.n_views:
            raise InputError(f"{n_subsets} subsets do not fit {model.n_views} views; give 1 to {model.n_views}")
        self.model, self.counts, self.n_subsets, self.folder = model, counts, n_subsets, folder
        self.grid, self.scales, self.shape = model.grid, model.scales, (len(model.scales), *model.grid.shape)
        self.totals, self.unexplained_counts = np.bincount(model.frame_of, counts.totals), 0.0
        self._load()
        self.sensitivity = model.sensitivity(np.arange(model.n_views))
        self.support = model.field & (self.sensitivity.max(axis=0) > 1e-6 * self.sensitivity.max())
        if not self.support.any():
            raise InputError("no line of response that can count meets the image; check the grid and the factors")

    def subsets(self, share: int = 0, n_shares: int = 1) -> list[np.ndarray]:
        """The views of each subset that fall to one of several workers."""
        return [np.arange(s, self.model.n_views, self.n_subsets)[share::n_shares] for s in range(self.n_subsets)]

    def _load(self) -> None:
        self._shard = Shard(self.model.projection, self.subsets(), self.folder)
        self._fill(0, self._shard.views)

    def _fill(self, share: int, views: np.ndarray) -> None:
        """Read the counts into a shard, a group of frames at a time."""
        for frames in self.model.groups():
            entries, unexplained = self.model.entries(self.counts, frames, views)
            self._ask(share, "add_group", frames, entries)
            self.unexplained_counts += unexplained

    def warn_of_unexplained_counts(self) -> None:
        """Counts that neither the image nor the background can produce are left out. Say so."""
        if not self.unexplained_counts:
            return
        in_dead = min(self.model.counts_in_dead_bins(self.counts), self.unexplained_counts)
        if in_dead:
            warn(f"{in_dead:.4g} counts lie in bins whose factor is 0, and are ignored; check the norm and the gaps")
        share = (self.unexplained_counts - in_dead) / self.totals.sum()
        if share > _UNEXPLAINED_SHARE:
            warn(
                f"{share:.0%} of the counts lie on lines that miss the image, and are ignored; "
                "give --background or a wider --fov"
            )

    def sweep(
        self,
        operation: BinOperation,
        images: np.ndarray | None,
        *,
        scales: np.ndarray | None = None,
        subset: int | None = None,
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        """One pass over the entries: project, apply the operation, and back-project if it has a result.

        What is projected is `images` times `scales`, which default to the model's.
        """
        if operation.backward and out is None:
            out = np.empty(self.shape, np.float32)
        self._sweep(images, self.scales if scales is None else scales.astype(np.float32), operation, subset, out)
        return np.empty(0, np.float32) if out is None else out

    def _sweep(
        self,
        images: np.ndarray | None,
        scales: np.ndarray,
        operation: BinOperation,
        subset: int | None,
        out: np.ndarray | None,
    ) -> None:
        self._shard.sweep(images, scales, operation, subset, out)

    def _ask(self, share: int, method: str, *args: Any) -> Any:
        """Call a method of one share's shard."""
        return getattr(self._shard, method)(*args)

    def saved_bins(self) -> Iterator[tuple[str, np.ndarray]]:
        """The solver's variables at the entries, for a checkpoint."""
        groups = range(len(self.model.groups()))
        for share, group, name in itertools.product(range(self.n_shares), groups, ("metric", "state")):
            yield f"{share}/{group}/{name}", self._ask(share, "get", group, name)

    def restore_bins(self, key: str, values: np.ndarray) -> None:
        share, group, name = key.split("/")
        self._ask(int(share), "put", int(group), name, values)

    def expected_trues(self, images: np.ndarray) -> np.ndarray:
        """Per frame, the counts that the images would give without background."""
        pairs = zip(images, itertools.cycle(self.sensitivity))
        return self.scales * np.array([(frame * sensitivity).sum(dtype=float) for frame, sensitivity in pairs])
