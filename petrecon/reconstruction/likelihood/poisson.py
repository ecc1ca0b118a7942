"""The Poisson likelihood of a scan's counts."""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from petrecon.data import Counts, Scan
from petrecon.errors import InputError, warn
from petrecon.geometry import ImageGrid
from petrecon.geometry.blur import Fwhm
from petrecon.reconstruction.likelihood.shard import SOLVER_ARRAYS, BinOperation, Pass, Shard
from petrecon.reconstruction.likelihood.system_model import SystemModel

_UNEXPLAINED_SHARE = 0.02  # of counts on lines that miss the image, above which the user is told
GROUP_ENTRIES = 2**26
VIEW_PARTS, PILOT_SUBSETS = 3, 6  # the solver's and the pilot's divisions of the views


def _groups(entries: np.ndarray, limit: float) -> list[slice]:
    """Runs of frames that have at most `limit` entries together, or one frame that has more."""
    groups, size = [slice(0, 0)], 0
    for t, n in enumerate(entries.tolist()):
        if size and size + n > limit:
            groups, size = [*groups, slice(t, t)], 0
        groups[-1], size = slice(groups[-1].start, t + 1), size + n
    return groups


class PoissonData:
    """The data term Σ (ȳ - y ln ȳ), for counts y whose mean ȳ a system model gives.

    Images are (frame, z, y, x), in the scan's unit, and zero outside `support`. `sensitivity` is (frame, z, y, x), or
    (1, z, y, x) if all frames have the same. `totals` are the counts per image frame. Subset s of n has the views
    v with v mod n = s, where n is `n_subsets`, `n_pilot_subsets` or `n_parts`. `folder` keeps the entries on disk.
    They are worked on in groups of frames with at most `group_entries`, and the frames of a group share their
    components' projections.
    """

    n_shares = 1  # of the views, each with its own shard

    def __init__(
        self,
        model: SystemModel,
        counts: Counts,
        *,
        n_subsets: int = 1,
        folder: Path | None = None,
        group_entries: float = GROUP_ENTRIES,
    ) -> None:
        if not 1 <= n_subsets <= model.n_views:
            raise InputError(f"{n_subsets} subsets do not fit {model.n_views} views; give 1 to {model.n_views}")
        self.model, self.counts, self.n_subsets, self.folder = model, counts, n_subsets, folder
        self.grid, self.scales, self.shape = model.grid, model.scales, (len(model.scales), *model.grid.shape)
        self.totals, self.unexplained_counts = np.bincount(model.frame_of, counts.totals), 0.0
        self.n_parts = math.gcd(VIEW_PARTS, n_subsets)
        self.n_pilot_subsets = n_subsets if n_subsets % PILOT_SUBSETS else PILOT_SUBSETS
        self._stored = sorted(
            range(n_subsets), key=lambda subset: (subset % self.n_parts, subset % self.n_pilot_subsets)
        )
        self._groups = _groups(np.bincount(model.frame_of, counts.n_counted_bins) / self.n_shares, group_entries)
        self._load()
        self.sensitivity = model.sensitivity(np.arange(model.n_views))
        self.support = model.field & (self.sensitivity.max(axis=0) > 1e-6 * self.sensitivity.max())
        if not self.support.any():
            raise InputError("no line of response that can count meets the image; check the grid and the factors")

    def subsets(self, share: int = 0, n_shares: int = 1) -> list[np.ndarray]:
        """The views of each subset that fall to one of several workers."""
        return [np.arange(s, self.model.n_views, self.n_subsets)[share::n_shares] for s in range(self.n_subsets)]

    def _new_shard(self, share: int, folder: Path | None) -> Shard:
        """The subsets that make up a larger one are stored side by side, so that one pass can take them."""
        subsets = self.subsets(share, self.n_shares)
        return Shard(self.model.projection, [subsets[each] for each in self._stored], folder)

    def _load(self) -> None:
        self._shard = self._new_shard(0, self.folder)
        self._fill(0, self._shard.views)

    def _fill(self, share: int, views: np.ndarray) -> None:
        """Read the counts into a shard, a group of frames at a time."""
        for frames in self._groups:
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
        mixing: np.ndarray | None = None,
        subset: tuple[int, int] = (0, 1),
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        """One pass over the entries: project, apply the operation, and back-project if it has a result.

        Frame t is projected as scales[t] images[t], and its back-projection gₜ is returned as it is; `out` may then be
        `images`. With `mixing`, (frame, component), frame t is Σₖ mixing[t, k] images[k], and image k of the result is
        Σₜ mixing[t, k] gₜ. The pass covers the `subset` (s, n), which is by default all views.
        """
        what = self.new_pass(operation, mixing, subset)
        if operation.backward and out is None:
            out = np.empty((what.weights.shape[-1], *self.grid.shape), np.float32)
        self._sweep(images, what, out)
        return np.empty(0, np.float32) if out is None else out

    def new_pass(self, operation: BinOperation, mixing: np.ndarray | None, subset: tuple[int, int]) -> Pass:
        weights = self.scales if mixing is None else mixing.astype(np.float32)
        own = [i for i, each in enumerate(self._stored) if each % subset[1] == subset[0]]
        return Pass(weights, None if mixing is None else weights, operation, range(own[0], own[-1] + 1))

    def _sweep(self, images: np.ndarray | None, what: Pass, out: np.ndarray | None) -> None:
        self._shard.sweep(images, what, out)

    def _ask(self, share: int, method: str, *args: Any) -> Any:
        """Call a method of one share's shard."""
        return getattr(self._shard, method)(*args)

    def saved_bins(self) -> Iterator[tuple[str, np.ndarray]]:
        """The solver's variables at the entries, for a checkpoint."""
        for share, frame, name in itertools.product(range(self.n_shares), range(self.shape[0]), SOLVER_ARRAYS):
            yield f"{share}/{frame}/{name}", self._ask(share, "of_frame", frame, name)

    def restore_bins(self, key: str, values: np.ndarray) -> None:
        share, frame, name = key.split("/")
        self._ask(int(share), "put", int(frame), name, values)

    def forget_solver(self) -> None:
        """Free the solver's variables at the entries."""
        for share in range(self.n_shares):
            self._ask(share, "forget_solver")

    def expected_trues(self, images: np.ndarray) -> np.ndarray:
        """Per frame, the counts that the images would give without background."""
        pairs = zip(images, itertools.cycle(self.sensitivity))
        return self.scales * np.array([(frame * sensitivity).sum(dtype=float) for frame, sensitivity in pairs])


SURVEYED_ENTRIES = 2e7  # that the search for motion holds at once


def pilot_subsets(n_views: int) -> int:
    return min(PILOT_SUBSETS, n_views)


def likelihood_of(
    scan: Scan,
    grid: ImageGrid,
    psf_fwhm_mm: Fwhm,
    rays: int | None = None,
    folder: Path | None = None,
    *,
    voxel_means: bool = False,
) -> tuple[PoissonData, SystemModel]:
    """A scan's data term, in memory or in `folder`, with the pilot's subsets; and its system model."""
    model = SystemModel(scan, grid, psf_fwhm_mm=psf_fwhm_mm, rays=rays, voxel_means=voxel_means)
    return PoissonData(model, scan.counts, n_subsets=pilot_subsets(model.n_views), folder=folder), model
