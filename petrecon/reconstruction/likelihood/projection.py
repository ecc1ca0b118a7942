"""Frames of an image to the bins of a cylindrical scanner's sinograms."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from petrecon.data.acquisitions import Acquisitions
from petrecon.geometry import ImageGrid
from petrecon.kernels.filters import mix
from petrecon.projection import Projector
from petrecon.projection.warp import FieldWarp, Warp

# Arrays with a value per entry: "counts" y, "factors" f, "offsets" b / f, and "columns"; and "pointers" into them, by
# (acquisition, ray + 1), as `Projector.forward_at` takes them. The factors only scale step sizes, and are bfloat16.
Entries = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Views:
    """Some of the views that entries were made for: `numbers`, which start at place `first` of that list."""

    numbers: np.ndarray
    first: int = 0


def placement(acquisitions: Acquisitions, index: int) -> np.ndarray:
    """The 4 x 4 map from a point of the image to where it was in the scanner: the pose, then the bed's shift."""
    matrix = acquisitions.poses[index].copy()
    matrix[2, 3] -= acquisitions.bed_mm[index]
    return matrix


def warp_of(acquisitions: Acquisitions, index: int, source: ImageGrid, target: ImageGrid) -> Warp:
    """Mₐ."""
    if (deformation := acquisitions.deformation) and deformation.weights[index].any():
        return FieldWarp(source, target, deformation.inverse(index), deformation.grid)
    return Warp(source, target, placement(acquisitions, index))


class Projection:
    """A Mₐ at the entries, and its transpose. It holds nothing of a sinogram's size, and travels to workers.

    Images are moved before they are projected, so acquisitions in different poses still share one tracing of the rays.
    Where more acquisitions share a pose than there are components, the components are projected in their place.
    """

    def __init__(self, projector: Projector, grid: ImageGrid, acquisitions: Acquisitions) -> None:
        self.projector, self.grid = projector, grid
        self.acquisitions, alike = (
            Acquisitions(acquisitions.frame, acquisitions.poses, acquisitions.bed_mm),
            acquisitions.first_alike,
        )
        warps = {first: warp_of(acquisitions, first, grid, projector.grid) for first in np.unique(alike).tolist()}
        self.warps, self._alike = [warps[first] for first in alike], [np.flatnonzero(alike == first) for first in warps]
        is_in_place = len(warps) == 1 and acquisitions.is_unmoved(0)
        self.is_still = grid == projector.grid and len(acquisitions) == acquisitions.n_frames and is_in_place

    def _pointers(self, entries: Entries, views: Views) -> np.ndarray:
        n_bins = self.projector.layout.n_bins
        rays = slice(views.first * n_bins, (views.first + len(views.numbers)) * n_bins + 1)
        return entries["pointers"][:, rays]

    def batches(
        self, frames: slice, entries: Entries, views: Views, n_components: float
    ) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
        """The acquisitions that are projected at once, their pointers, and whether they share the components' sums."""
        own, pointers, singles = self.acquisitions.of_frames(frames), self._pointers(entries, views), []
        for alike in self._alike:
            batch = alike[(alike >= own.start) & (alike < own.stop)]
            if len(batch) > n_components:
                yield batch, pointers[batch - own.start], True
            else:
                singles += batch.tolist()
        for part in self.projector.groups(len(singles)):
            batch = np.array(singles[part])
            yield batch, pointers[batch - own.start], False

    def _runs(self, batch: Sequence[int] | np.ndarray) -> Iterator[tuple[Warp, slice]]:
        """The parts of a batch that share a warp."""
        end = 0
        for warp, run in itertools.groupby(self.warps[a] for a in batch):
            first, end = end, end + len(list(run))
            yield warp, slice(first, end)

    def _warped(self, images: np.ndarray, batch: Sequence[int] | np.ndarray) -> np.ndarray:
        """Each image in the place of an acquisition, on the projector's grid."""
        out = np.empty((len(batch), *self.projector.grid.shape), np.float32)
        for warp, run in self._runs(batch):
            warp.forward(images[run], out[run])
        return out

    def _unwarped(self, images: np.ndarray, batch: Sequence[int] | np.ndarray) -> np.ndarray:
        """The transpose of `_warped`."""
        out = np.zeros((len(batch), *self.grid.shape), np.float32)
        for warp, run in self._runs(batch):
            warp.adjoint(images[run], out[run])
        return out

    def moved(self, images: np.ndarray, batch: range) -> np.ndarray:
        """Mₐ xₜ for some acquisitions, on the projector's grid."""
        if self.is_still:
            return images[batch.start : batch.stop]
        return self._warped(images[self.acquisitions.frame[batch]], batch)

    def spans(self, frames: slice, entries: Entries, views: Views) -> list[tuple[int, slice]]:
        """For each acquisition of these frames: its image frame, and the range of its entries in these views."""
        measured = self.acquisitions.frame[self.acquisitions.of_frames(frames)].tolist()
        return [(t, slice(*ends)) for t, ends in zip(measured, self._pointers(entries, views)[:, [0, -1]].tolist())]

    def forward(
        self, images: np.ndarray, weights: np.ndarray, frames: slice, entries: Entries, views: Views, out: np.ndarray
    ) -> None:
        """Add A Mₐ xₜ to `out`, which has a value per entry.

        With `weights` (frame,), xₜ = weights[t] images[t]. With (frame, image), the images are components, and
        xₜ = Σₖ weights[t, k] images[k].
        """
        are_components = weights.ndim == 2
        for batch, pointers, is_shared in self.batches(
            frames, entries, views, len(images) if are_components else np.inf
        ):
            measured, bins = self.acquisitions.frame[batch], (views.numbers, pointers, entries["columns"], out)
            if is_shared:
                moved = images if self.is_still else self.warps[batch[0]].forward(images)
                self.projector.forward_at(moved, *bins, mixing=weights[measured])
                continue
            in_a_row = slice(batch[0], batch[-1] + 1) if self.is_still else measured  # a slice makes no copy
            own = mix(weights[measured], images) if are_components else images[in_a_row]
            moved = own if self.is_still else self._warped(own, batch)
            self.projector.forward_at(moved, *bins, None if are_components else weights[measured])

    def adjoint(
        self,
        values: np.ndarray,
        mixing: np.ndarray | None,
        frames: slice,
        entries: Entries,
        views: Views,
        out: np.ndarray,
    ) -> None:
        """Set out[t] to gₜ = Σₐ Mₐᵀ Aᵀ values; or, with `mixing`, add Σₜ mixing[t, k] gₜ to out[k]."""
        if mixing is None and not self.is_still:
            out[frames] = 0
        for batch, pointers, is_shared in self.batches(frames, entries, views, np.inf if mixing is None else len(out)):
            measured, bins = self.acquisitions.frame[batch], (values, views.numbers, pointers, entries["columns"])
            if mixing is None and self.is_still:
                self.projector.adjoint_at(*bins, out[batch[0] : batch[-1] + 1])
                continue
            back = np.empty((len(out) if is_shared else len(batch), *self.projector.grid.shape), np.float32)
            weights = None if mixing is None else mixing[measured]
            self.projector.adjoint_at(*bins, back, mixing=weights if is_shared else None)
            if not self.is_still:
                back = self._unwarped(back, [batch[0]] * len(out) if is_shared else batch)
            if weights is None:
                for t, image in zip(measured, back):
                    out[t] += image
            else:
                mix(np.eye(len(out)) if is_shared else weights.T, back, out=out, adds=True)
