"""Frames of an image to the bins of a cylindrical scanner's sinograms."""

import numpy as np

from petrecon.data.acquisitions import Acquisitions
from petrecon.geometry import ImageGrid
from petrecon.projection import Projector
from petrecon.projection.warp import Warp
from petrecon.reconstruction.likelihood.model import Entries, Views


def placement(acquisitions: Acquisitions, index: int) -> np.ndarray:
    """The 4 x 4 map from a point of the image to where it was in the scanner: the pose, then the bed's shift."""
    matrix = acquisitions.poses[index].copy()
    matrix[2, 3] -= acquisitions.bed_mm[index]
    return matrix


class SinogramProjection:
    """A `Projection`. Its entries have "pointers", (acquisition, ray + 1), and "columns", as `Projector.forward_at`.

    Images are moved before they are projected, so acquisitions in different poses still share one tracing of the rays.
    """

    def __init__(self, projector: Projector, grid: ImageGrid, acquisitions: Acquisitions) -> None:
        self.projector, self.grid = projector, grid
        self.acquisitions = Acquisitions(acquisitions.frame, acquisitions.poses, acquisitions.bed_mm)
        placements = np.array([placement(acquisitions, a) for a in range(len(acquisitions))])
        self.warps = [Warp(grid, projector.grid, each) for each in placements]
        self.is_still = (
            grid == projector.grid and len(acquisitions) == acquisitions.n_frames and (placements == np.eye(4)).all()
        )

    def groups(self) -> list[slice]:
        """Whole frames, with as many acquisitions as the projector takes at once, or one frame that has more."""
        groups, size = [slice(0, 0)], 0
        for t, n in enumerate(np.bincount(self.acquisitions.frame).tolist()):
            if size and size + n > self.projector.frames_per_group:
                groups, size = [*groups, slice(t, t)], 0
            groups[-1], size = slice(groups[-1].start, t + 1), size + n
        return groups

    def _pointers(self, entries: Entries, views: Views) -> np.ndarray:
        n_bins = self.projector.layout.n_bins
        rays = slice(views.first * n_bins, (views.first + len(views.numbers)) * n_bins + 1)
        return entries["pointers"][:, rays]

    def _batches(self, frames: slice, entries: Entries, views: Views) -> list[tuple[range, np.ndarray]]:
        """The acquisitions that are projected at once, with their pointers."""
        own, pointers = range(len(self.warps))[self.acquisitions.of_frames(frames)], self._pointers(entries, views)
        return [(own[part], np.ascontiguousarray(pointers[part])) for part in self.projector.groups(len(own))]

    def moved(self, images: np.ndarray, batch: range) -> np.ndarray:
        """Mₐ xₜ for some acquisitions, on the projector's grid."""
        if self.is_still:
            return images[batch.start : batch.stop]
        out = np.empty((len(batch), *self.projector.grid.shape), np.float32)
        for a, target in zip(batch, out):
            self.warps[a].forward(images[self.acquisitions.frame[a]], target)
        return out

    def spans(self, frames: slice, entries: Entries, views: Views) -> list[tuple[int, slice]]:
        measured = self.acquisitions.frame[self.acquisitions.of_frames(frames)].tolist()
        return [(t, slice(*ends)) for t, ends in zip(measured, self._pointers(entries, views)[:, [0, -1]].tolist())]

    def forward(
        self, images: np.ndarray, scales: np.ndarray, frames: slice, entries: Entries, views: Views, out: np.ndarray
    ) -> None:
        for batch, pointers in self._batches(frames, entries, views):
            own_scales = scales[self.acquisitions.frame[batch]]
            self.projector.forward_at(
                self.moved(images, batch), views.numbers, pointers, entries["columns"], out, own_scales
            )

    def adjoint(self, values: np.ndarray, frames: slice, entries: Entries, views: Views, out: np.ndarray) -> None:
        if self.is_still:
            pointers = np.ascontiguousarray(self._pointers(entries, views))
            self.projector.adjoint_at(values, views.numbers, pointers, entries["columns"], out[frames])
            return
        out[frames] = 0
        for batch, pointers in self._batches(frames, entries, views):
            back = np.empty((len(batch), *self.projector.grid.shape), np.float32)
            self.projector.adjoint_at(values, views.numbers, pointers, entries["columns"], back)
            for a, image in zip(batch, back):
                self.warps[a].adjoint(image, out[self.acquisitions.frame[a]])
