"""A quick look at a scan, span by span, for its motion."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from petrecon.corrections.attenuation import WATER_PER_MM, efficiency_of
from petrecon.corrections.motion.mu_map import hardware_mask
from petrecon.corrections.motion.outline import Lines, Outline, OutlineFit
from petrecon.corrections.motion.registration import SAMPLES_PER_CELL, Estimates, estimate_poses, object_mask
from petrecon.data import Scan
from petrecon.data.spans import in_spans, span_counts
from petrecon.geometry import ImageGrid
from petrecon.geometry.blur import across_axis
from petrecon.geometry.poses import distance_mm
from petrecon.kernels.filters import gaussian_blur
from petrecon.projection.warp import Warp
from petrecon.reconstruction.likelihood.em import em_image
from petrecon.reconstruction.likelihood.poisson import SURVEYED_ENTRIES, likelihood_of

_EPOCHS = 2
_POCKET_MM = 20.0
_MARGIN_CELLS = 4  # around the object, for it to move into
_ACTIVE_LEVEL = 0.08  # of the typical activity: the face and the neck are above it
_OUTLINE_VIEWS, _OUTLINE_COUNTS = 24, 5e7  # more would not lower its error; half the counts take twice the views


class CoarseImages:
    """Each span's image without attenuation correction. Such images move with the head; corrected ones do not.

    `images` are (span, z, y, x) on `grid`, which covers the object with three voxels per cell. `counts` are the spans'
    noise-equivalent counts.
    """

    def __init__(self, scan: Scan, spans: np.ndarray, radius_mm: float, cell_mm: float, memory_bytes: float) -> None:
        self.scan, self.cell_mm, layout = scan, cell_mm, scan.layout
        self._cut = replace(
            in_spans(scan, spans),
            factors=efficiency_of(scan),
            mu_map=None,
            survival=None,
            acquisitions=None,
            truth=None,
        )
        size, length = cell_mm / SAMPLES_PER_CELL, 2 * float(np.abs(layout.plane_z_mm).max())
        nz, n = (
            math.ceil(length / max(size, layout.scanner.ring_spacing_mm / 2) - 0.2) + 1,
            2 * math.ceil(radius_mm / size) + 1,
        )
        self.grid = whole = ImageGrid((nz, n, n), (length / (nz - 1) if nz > 1 else size, size, size))
        prompts = span_counts(scan, spans)
        entries = np.minimum(prompts, math.prod(layout.shape))
        order = np.argsort(-prompts, kind="stable")
        self.counts = np.zeros(len(spans))
        for number, batch in enumerate(
            np.split(
                order,
                np.flatnonzero(np.diff(np.cumsum(entries[order]) // min(SURVEYED_ENTRIES, memory_bytes / 400))) + 1,
            )
        ):
            chosen = sorted(batch.tolist())
            data = likelihood_of(self._cut.select_frames(chosen), whole, 0.0)[0]
            images = em_image(data, _EPOCHS)
            if not number:
                box = self._crop(images[chosen.index(order[0])])
                self.images = np.empty((len(spans), *self.grid.shape), np.float32)
            self.images[chosen] = images[(slice(None), *box)]
            self.counts[chosen] = np.minimum(data.expected_trues(images), data.totals) ** 2 / np.maximum(data.totals, 1)

    def _crop(self, image: np.ndarray) -> tuple[slice, ...]:
        grid, margin = self.grid, _MARGIN_CELLS * SAMPLES_PER_CELL
        matter = self.scan.mu_map.on_grid(grid, self.scan.to_ras) > 0.5 * WATER_PER_MM if self.scan.mu_map else None
        body = object_mask(gaussian_blur(image, self.cell_mm, grid.voxel_size_mm), _ACTIVE_LEVEL, matter)
        found = ndimage.find_objects(body.astype(np.uint8)) or [(slice(0, 0), *(slice(0, n) for n in grid.shape[1:]))]
        box = (slice(0, None), *(slice(max(each.start - margin, 0), each.stop + margin) for each in found[0][1:]))
        z, y, x = (float(grid.axis_mm(axis)[box[axis].start]) for axis in range(3))
        self.grid = ImageGrid.from_first_voxel(image[box].shape, grid.voxel_size_mm, (z, y, x))
        return box

    @cached_property
    def estimates(self) -> Estimates | None:
        return estimate_poses(self.images, self.grid, self.counts, self.cell_mm, self._matter)

    def centre_mm(self) -> np.ndarray:
        """The scanner (x, y, z) of the activity's centre."""
        total = np.tensordot(self.counts, self.images / self.images.sum(axis=(1, 2, 3), keepdims=True).clip(1e-30), 1)
        return (
            np.average(self.grid.points_mm(total > 0), axis=0, weights=total[total > 0]) if total.any() else np.zeros(3)
        )

    @cached_property
    def _mu(self) -> np.ndarray:
        assert self.scan.mu_map
        return self.scan.mu_map.on_grid(self.grid, self.scan.to_ras)

    @property
    def _matter(self) -> np.ndarray | None:
        return self._mu > 0.5 * WATER_PER_MM if self.scan.mu_map else None

    @cached_property
    def has_lungs(self) -> bool:
        """Whether a twentieth of the μ-map's body is much lighter than water, in pockets too large to be sinuses."""
        if (matter := self._matter) is None:
            return False
        body = np.array([ndimage.binary_fill_holes(plane) for plane in matter])
        light = gaussian_blur((body & ~matter).astype(np.float32), _POCKET_MM, self.grid.voxel_size_mm) > 0.85
        return bool(light.sum() > 0.05 * body.sum())

    def _hardware(self, members: np.ndarray, pose: np.ndarray) -> np.ndarray:
        """On `grid`, from the spans `members`, which are in `pose`."""
        image = gaussian_blur(self.images[members].sum(axis=0), self.cell_mm, self.grid.voxel_size_mm)
        active = object_mask(
            Warp(self.grid, self.grid, np.linalg.inv(pose)).forward(image), _ACTIVE_LEVEL, self._matter
        )
        return hardware_mask(self._mu, active, self.grid, self.cell_mm)

    def hardware(self, members: np.ndarray, pose: np.ndarray) -> np.ndarray | None:
        """On the μ-map's grid, or None if it shows none. All that lies well beside the object is hardware."""
        mu_map = self.scan.mu_map
        if mu_map is None:
            return None
        own_grid, hardware = mu_map.scanner_grid(np.eye(4)), self._hardware(members, pose)
        follows = Warp(self.grid, own_grid, np.eye(4)).forward(~hardware) > 0.5
        return ~follows if mu_map.values[~follows].any() else None

    def _lines(self, members: np.ndarray) -> Lines:
        scan, layout = self._cut, self._cut.layout.without_tof()
        n_views = _OUTLINE_VIEWS * (1 if self.counts[members].sum() > _OUTLINE_COUNTS / 2 else 2)
        views = np.arange(0, layout.n_views, max(layout.n_views // n_views, 1))
        shape, busiest = (layout.n_planes, len(views), layout.n_bins), members[np.argsort(-self.counts[members])]
        counts, background = np.zeros((2, *shape), np.float32)
        for span in busiest[: np.searchsorted(np.cumsum(self.counts[busiest]), _OUTLINE_COUNTS) + 1].tolist():
            counts += scan.counts.sparse(span).in_views(views, layout.n_views).dense(shape)
            if scan.expected_background:
                background += scan.expected_background.summed_over_tof(span)[:, views]
        efficiency = np.ones(shape, np.float32) if scan.factors is None else scan.factors[:, views]
        return Lines(layout, views, counts, background, efficiency)

    def outline_fit(self, members: np.ndarray, pose: np.ndarray, moments: np.ndarray) -> OutlineFit | None:
        """The μ-map's pose in the spans `members`, sought from `pose`. The hardware is told apart anew if it is far."""
        lines, psf_mm = (
            self._lines(members),
            across_axis(self.scan.psf_fwhm_mm) or self.scan.layout.scanner.blur_fwhm_mm,
        )
        hardware = self._hardware(members, pose)
        found = Outline(lines, self._mu, hardware, self.grid, self.cell_mm, psf_mm).fit(pose, moments)
        if found and hardware.any() and distance_mm(found.pose, pose, moments) > 0.1 * self.cell_mm:
            again = Outline(lines, self._mu, self._hardware(members, found.pose), self.grid, self.cell_mm, psf_mm)
            return again.fit(found.pose, moments)
        return found
