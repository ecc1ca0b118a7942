"""The Poisson likelihood of a scan."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from petrecon.data import Scan
from petrecon.data.sinograms import check_sinogram, ray_major
from petrecon.errors import InputError, warn
from petrecon.geometry import ImageGrid
from petrecon.projection import Projector
from petrecon.reconstruction.likelihood.shard import BinOperation, Bins, Shard, entries

_SEEN_MM = 1e-2  # a line that crosses less of the image than this says nothing about it
_UNEXPLAINED_SHARE = 0.02  # of counts on lines that miss the image, above which the user is told


def per_frame(values: np.ndarray) -> np.ndarray:
    """One number per frame, shaped to multiply images."""
    return np.asarray(values, np.float32).reshape(-1, 1, 1, 1)


def _in_ray_order(sinogram: np.ndarray) -> np.ndarray:
    """The same values, laid out so that `ray_major` is a contiguous view."""
    return np.ascontiguousarray(ray_major(sinogram)).T.reshape(sinogram.shape)


class PoissonData:
    """A scan on a grid. Images are (frame, z, y, x), in the scan's unit, and zero outside `support`.

    `folder` keeps the sinogram-sized arrays on disk. View v belongs to subset v mod `n_subsets`.
    """

    n_shares = 1  # of the views, each with its own shard

    def __init__(
        self,
        scan: Scan,
        grid: ImageGrid,
        *,
        psf_fwhm_mm: float,
        rays: int | None = None,
        n_subsets: int = 1,
        folder: Path | None = None,
    ) -> None:
        layout = scan.layout
        if not 1 <= n_subsets <= layout.n_views:
            raise InputError(f"{n_subsets} subsets do not fit {layout.n_views} views; give 1 to {layout.n_views}")
        self.scan, self.grid, self.n_subsets, self.folder = scan, grid, n_subsets, folder
        self.scales = scan.frame_scales.astype(np.float32)
        self.shape = (scan.n_frames, *grid.shape)
        radius = min(grid.radius_mm, layout.fov_radius_mm)
        margin = 1.5 * max(grid.voxel_size_mm[1:]) + psf_fwhm_mm
        self.projector = Projector(layout, grid, rays=rays, psf_fwhm_mm=psf_fwhm_mm, radius_mm=radius + margin)
        factors = np.ones(layout.shape[-3:], np.float32) if scan.factors is None else scan.factors
        self.factors = _in_ray_order(factors.astype(np.float32, copy=False))
        disc = np.broadcast_to(grid.disc(radius), grid.shape)
        self._meets_image = self.projector.without_tof().forward(disc.astype(np.float32)) > _SEEN_MM
        self.seen = _in_ray_order(self._meets_image & (self.factors > 1e-9 * self.factors.max()))
        self._load()
        self.sensitivity = self.back_projected_factors(None)
        self.support = disc & (self.sensitivity > 1e-6 * self.sensitivity.max())
        if not self.support.any():
            raise InputError("no line of response that can count meets the image; check the grid and the factors")

    def subsets(self, share: int = 0, n_shares: int = 1) -> list[np.ndarray]:
        """The views of each subset that fall to one of several workers."""
        return [np.arange(s, self.scan.layout.n_views, self.n_subsets)[share::n_shares] for s in range(self.n_subsets)]

    def new_shard(self, subsets: list[np.ndarray], folder: Path | None) -> Shard:
        return Shard(self.projector, subsets, (self.factors * self.seen)[:, np.concatenate(subsets)], folder)

    def groups(self, views: np.ndarray) -> Iterator[tuple[slice, Bins, float]]:
        """Read the scan, a group of frames at a time: the frames, their entries in these views, and lost counts."""
        scan, n_columns = self.scan, self.scan.layout.n_planes * self.scan.layout.n_tof_bins
        for group in self.projector.groups(scan.n_frames):
            frames = range(group.start, group.stop)
            backgrounds = [scan.background[t] if scan.background else None for t in frames]
            for t, background in zip(frames, backgrounds):
                if background is not None:
                    check_sinogram(background, f"frame {t + 1} of the background")
            counts = [scan.counts.sparse(t) for t in frames]
            yield group, *entries(counts, backgrounds, self.factors, self.seen, views, n_columns)

    def _load(self) -> None:
        self._shard, self.unexplained_counts = self.new_shard(self.subsets(), self.folder), 0.0
        for group, arrays, lost in self.groups(self._shard.views):
            self._shard.add_group(group, arrays)
            self.unexplained_counts += lost

    def warn_of_unexplained_counts(self) -> None:
        """Counts that neither the image nor the background can produce are left out. Say so."""
        if not self.unexplained_counts:
            return
        scan, dead = self.scan, _in_ray_order(self.factors == 0)
        frames = map(scan.counts.sparse, range(scan.n_frames)) if dead.any() else ()
        in_dead = min(sum(float(each.values[each.sample(dead)].sum()) for each in frames), self.unexplained_counts)
        if in_dead:
            warn(f"{in_dead:.4g} counts lie in bins whose factor is 0, and are ignored; check the norm and the gaps")
        share = (self.unexplained_counts - in_dead) / scan.counts.totals.sum()
        if share > _UNEXPLAINED_SHARE:
            warn(
                f"{share:.0%} of the counts lie on lines that miss the image, and are ignored; "
                "give --background or a wider --fov"
            )

    def back_projected_factors(self, subset: int | None, power: int = 1) -> np.ndarray:
        return self._shard.sensitivity(subset, power)

    def sweep(
        self,
        operation: BinOperation,
        images: np.ndarray | None,
        *,
        scales: np.ndarray | None = None,
        subset: int | None = None,
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        """One pass. Returns the back-projection if the operation has one, and else its number for each frame.

        What is projected is `images` times `scales`, which default to the scan's `frame_scales`.
        """
        if operation.backward and out is None:
            out = np.empty(self.shape, np.float32)
        totals = self._sweep(
            images, self.scales if scales is None else scales.astype(np.float32), operation, subset, out
        )
        return totals if out is None else out

    def _sweep(
        self,
        images: np.ndarray | None,
        scales: np.ndarray,
        operation: BinOperation,
        subset: int | None,
        out: np.ndarray | None,
    ) -> np.ndarray:
        return self._shard.sweep(images, scales, operation, subset, out)

    def _ask(self, share: int, method: str, *args: Any) -> Any:
        """Call a method of one share's shard."""
        return getattr(self._shard, method)(*args)

    def saved_bins(self) -> Iterator[tuple[str, np.ndarray]]:
        """The solver's variables at the bins, for a checkpoint."""
        groups = range(len(list(self.projector.groups(self.scan.n_frames))))
        for share, group, name in itertools.product(range(self.n_shares), groups, ("metric", "state")):
            yield f"{share}/{group}/{name}", self._ask(share, "get", group, name)

    def restore_bins(self, key: str, values: np.ndarray) -> None:
        share, group, name = key.split("/")
        self._ask(int(share), "put", int(group), name, values)

    def expected_trues(self, images: np.ndarray) -> np.ndarray:
        """Per frame, the counts that the images would give without background."""
        return self.scales * np.array([(frame * self.sensitivity).sum(dtype=float) for frame in images])
