"""The mean counts of a scan, as a function of its image.

The counts of acquisition a, which measures frame t of the image x, are Poisson with mean

    ȳₐ = scales[t] fₐ (A Mₐ xₜ) + bₐ,      fₐ = shareₐ x efficiency x survivalₐ

Mₐ moves the image into the acquisition's pose, shape and bed position, A integrates along the lines of response, shareₐ
is the acquisition's part of its frame, and bₐ is the background. Only bins that counted are evaluated; they are the
entries.
"""

import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from petrecon.corrections.attenuation import WATER_PER_MM
from petrecon.data import Counts, Scan, Volume
from petrecon.data.acquisitions import Acquisitions
from petrecon.data.beds import has_beds
from petrecon.data.sinograms import in_ray_order, largest_count, ray_major
from petrecon.errors import InputError
from petrecon.geometry import ImageGrid, SinogramLayout
from petrecon.geometry.blur import Fwhm, across_axis, along_zyx, narrowed
from petrecon.kernels.bfloat16 import SHORT_FLOAT, shortened
from petrecon.kernels.compiling import kernel
from petrecon.kernels.filters import FWHM_PER_SIGMA, nominal_fwhm_mm
from petrecon.projection import Projector
from petrecon.projection.projector import column_type, psf_left
from petrecon.projection.warp import Warp
from petrecon.reconstruction.likelihood.projection import Projection, warp_of
from petrecon.reconstruction.resolution import Resolution

MAX_DENSE_BINS = 2**27
_SEEN_MM = 1e-2  # a line that crosses less of the image than this says nothing about it
_LEAST_COUNTS = 1e-20  # less is the tail of a calculation, and taken as 0: its dual variable would underflow
CACHED_FACTORS_BYTES = 2**28


def entry_types(counts: Counts) -> dict[str, np.dtype]:
    """The type of each array of the entries. They take most of a study's memory, so each is the smallest."""
    largest = largest_count(counts)
    return {
        "columns": column_type(counts.shape[1:]),
        "counts": np.min_scalar_type(int(largest)) if counts.are_whole and largest < 2**16 else np.dtype(np.float32),
        "factors": np.dtype(SHORT_FLOAT),
        "offsets": np.dtype(np.float32),
    }


def _within_scanner(grid: ImageGrid, layout: SinogramLayout) -> ImageGrid:
    """Planes in step with the grid's, from one end of the scanner to the other."""
    if grid.shape[0] == 1:
        return grid
    reach, dz = float(np.abs(layout.plane_z_mm).max()), grid.voxel_size_mm[0]
    z, y, x = grid.first_voxel_mm
    first, last = math.floor((-reach - z) / dz + 1e-3), math.ceil((reach - z) / dz - 1e-3)
    return ImageGrid.from_first_voxel((last - first + 1, *grid.shape[1:]), grid.voxel_size_mm, (z + first * dz, y, x))


def _air(mu_map: Volume, grid: ImageGrid, to_ras: np.ndarray) -> np.ndarray:
    """(y, x): where the μ-map is below a tenth of water's in every plane."""
    own = mu_map.scanner_grid(to_ras)
    is_matter = np.pad(mu_map.on_grid(own, to_ras).max(axis=0) > 0.1 * WATER_PER_MM, 1)
    nearest = (np.rint((grid.axis_mm(i) - own.axis_mm(i)[0]) / own.voxel_size_mm[i]).astype(int) + 1 for i in (1, 2))
    return ~is_matter[np.ix_(*(np.clip(index, 0, n - 1) for index, n in zip(nearest, is_matter.shape)))]


def _warp_variances_mm2(acquisitions: Acquisitions, grid: ImageGrid, projected: ImageGrid) -> np.ndarray:
    """How much moving the image blurs it, in each acquisition."""
    firsts, inverse = np.unique(acquisitions.first_alike, return_inverse=True)
    variances = np.array([warp_of(acquisitions, a, grid, projected).blur_variances() for a in firsts], float)
    return (variances * np.square(grid.voxel_size_mm))[inverse, int(grid.shape[0] == 1) :].mean(axis=1)


class SystemModel:
    """For images (frame, z, y, x) on `grid`. It keeps no counts.

    Attributes
    ----------
    scales : (frame,), duration x decay x live fraction / calibration.
    frame_of : (acquisition,), the image frame that each measures.
    field : (z, y, x), True where the model holds.
    air : (y, x), True where the μ-map, if there is one, has air in every plane.
    seen : (plane, view, bin), the lines that meet the image and whose efficiency is not 0.

    Notes
    -----
    Variances of blurs add up, so the projector gets only what is left of the PSF once moving the image has blurred it.
    With `voxel_means`, the image is taken as the means over its voxels, whose own variance, Δx² / 12, is taken off too,
    and so is the projector's. A blur that is undone twice makes a hot wall overshoot, and the blood inside it read low.
    It then models only `psf_share` of the width.
    """

    def __init__(
        self,
        scan: Scan,
        grid: ImageGrid,
        *,
        psf_fwhm_mm: Fwhm,
        rays: int | None = None,
        voxel_means: bool = False,
        psf_share: float = 1.0,
    ) -> None:
        layout = self.layout = scan.layout
        self.grid, self.n_views, self.resolution = grid, layout.n_views, Resolution.of(layout, grid, psf_fwhm_mm)
        modelled_mm = np.multiply(psf_share, psf_fwhm_mm).tolist()
        self._fwhm_mm = psf_left(modelled_mm, layout, grid, rays) if voxel_means else psf_fwhm_mm
        self.background, self._mu_map = scan.expected_background, scan.mu_map
        self.acquisitions = scan.acquisitions or Acquisitions.still(scan.n_frames)
        self.frame_of = self.acquisitions.frame
        scales = self.acquisitions.summed(scan.frame_scales)
        self.scales, self.shares = scales.astype(np.float32), scan.frame_scales / scales[self.frame_of]

        radius = min(grid.radius_mm, layout.fov_radius_mm)
        margin = 1.5 * max(grid.voxel_size_mm[1:]) + across_axis(psf_fwhm_mm)
        projected = _within_scanner(grid, layout) if scan.acquisitions else grid
        self._voxel_mm2 = voxel_means * grid.voxel_size_mm[2] ** 2 / 12
        self._new_projector = partial(Projector, layout, projected, rays=rays, radius_mm=radius + margin)
        self._warps_mm2 = _warp_variances_mm2(self.acquisitions, grid, projected)
        # One blur serves all acquisitions, which count by their prompts.
        self._warp_mm2 = float(np.average(self._warps_mm2, weights=scan.counts.totals + 1e-9))
        self.projector = self._projector_after(self._warp_mm2)
        self.projection = Projection(self.projector, grid, self.acquisitions)
        self.field = np.broadcast_to(grid.disc(radius), grid.shape)
        self.air = _air(scan.mu_map, grid, scan.to_ras) if scan.mu_map else None

        factors = np.ones(layout.shape[-3:], np.float32) if scan.factors is None else scan.factors
        self._unmoved_factors = in_ray_order(factors.astype(np.float32, copy=False))
        self._lines = self.projector.without_tof()
        disc = np.broadcast_to(grid.disc(radius), projected.shape).astype(np.float32)
        self.seen = in_ray_order((self._lines.forward(disc) > _SEEN_MM) & (factors > 1e-9 * factors.max()))
        self.n_beds = len(np.unique(self.acquisitions.bed_mm))
        # Acquisitions in one pose and bed position share their attenuation and sensitivity.
        self.first_alike: list[int] = self.acquisitions.first_alike.tolist()
        self._factors: dict[int, np.ndarray] = {}

    def _projector_after(self, warp_mm2: float) -> Projector:
        given_mm2 = warp_mm2 + self._voxel_mm2
        left = narrowed(self._fwhm_mm, FWHM_PER_SIGMA**2 * given_mm2)
        if self._voxel_mm2:
            z, y, x = map(nominal_fwhm_mm, along_zyx(left), self.grid.voxel_size_mm)
            left = x, y, z
        return self._new_projector(psf_fwhm_mm=left)

    def own_projector(self, acquisition: int) -> Projector:
        """With the blur that is exact for one acquisition."""
        warp_mm2 = self._warps_mm2[acquisition]
        return self.projector if warp_mm2 == self._warp_mm2 else self._projector_after(warp_mm2)

    @cached_property
    def _mu_projector(self) -> Projector:
        assert self._mu_map
        return Projector(self.layout.without_tof(), self._mu_map.scanner_grid(np.eye(4)))

    @cached_property
    def efficiency(self) -> np.ndarray:
        """(plane, view, bin): the part of the factors that stays as it is when the patient moves."""
        if self._mu_map is None:
            return self._unmoved_factors
        return self._unmoved_factors * np.exp(np.minimum(self._mu_projector.forward(self._mu_map.values), 14))

    def mu_map_in(self, acquisition: int) -> Volume:
        """The μ-map as it lay in the scanner. The patient follows the pose; the hardware only the bed."""
        assert self._mu_map
        grid, mu, hardware = self._mu_projector.grid, self._mu_map.values, self.acquisitions.hardware
        if self.acquisitions.is_unmoved(acquisition):
            return self._mu_map
        warp = warp_of(self.acquisitions, acquisition, grid, grid)
        if hardware is None:
            return replace(self._mu_map, values=warp.forward(mu))
        with_bed = np.eye(4)
        with_bed[2, 3] = -self.acquisitions.bed_mm[acquisition]
        patient, rest = (
            warp.forward(mu * ~hardware),
            Warp(grid, grid, with_bed).forward(mu * hardware),
        )
        return replace(self._mu_map, values=patient + rest)

    def factors(self, acquisition: int) -> np.ndarray:
        """(plane, view, bin): efficiency x survival, without the acquisition's share of its frame."""
        first = self.first_alike[acquisition]
        if self._mu_map is None or self.acquisitions.is_unmoved(first):
            return self._unmoved_factors
        if first not in self._factors:
            if (len(self._factors) + 1) * self._unmoved_factors.nbytes > CACHED_FACTORS_BYTES and self._factors:
                self._factors.popitem()
            self._factors[first] = self.efficiency * np.exp(-self._mu_projector.forward(self.mu_map_in(first).values))
        return self._factors[first]

    def _seen_in(self, acquisition: int) -> np.ndarray:
        """Without a background, nothing explains the counts on lines that the image has moved away from."""
        if self.background or self.projection.is_still:
            return self.seen
        return self.seen & (self._lines.forward(self.projection.warps[acquisition].forward(self.field)) > _SEEN_MM)

    def entries(self, counts: Counts, frames: slice, views: np.ndarray) -> tuple[dict[str, np.ndarray], float]:
        """The entries of a group of frames, in the order of `views`; and the counts there that nothing can explain."""
        rays = (views[:, None] * self.layout.n_bins + np.arange(self.layout.n_bins)).ravel()
        own = range(len(counts))[self.acquisitions.of_frames(frames)]
        # There is room for every counted bin. The pages that stay unused never take memory.
        most = int(counts.n_counted_bins[own].sum())
        pointers = np.empty((len(own), len(rays) + 1), np.int64)
        columns, y, f, offsets = (np.empty(most, each) for each in entry_types(counts).values())
        n, unexplained, placed = 0, 0.0, -1
        for a, ends in zip(own, pointers):
            sparse = counts.sparse(a)
            background = self.background.at(a, sparse) if self.background else np.zeros_like(sparse.values)
            if placed != self.first_alike[a]:
                placed = self.first_alike[a]
                factors, seen = (np.ascontiguousarray(ray_major(each)) for each in (self.factors(a), self._seen_in(a)))
            ends[0], model = n, (background, rays, factors, seen, np.float32(self.shares[a]))
            unexplained += _select(*vars(sparse).values(), *model, ends, columns, y, f, offsets)
            n = ends[-1]
        found = zip(entry_types(counts), (columns, y, f, offsets))
        return {"pointers": pointers} | {name: each[:n] for name, each in found}, unexplained

    def _back_projected(self, factors: np.ndarray, views: np.ndarray) -> np.ndarray:
        return self._lines.adjoint(factors[:, views] * self.seen[:, views], views)

    def sensitivity(self, views: np.ndarray) -> np.ndarray:
        """Σₐ Mₐᵀ Aᵀ fₐ over these views: (frame, z, y, x), or (1, z, y, x) if all frames have the same."""
        if self.projection.is_still:
            return self._back_projected(self._unmoved_factors, views)[None]
        out = np.zeros((len(self.scales), *self.grid.shape), np.float32)
        for first in dict.fromkeys(self.first_alike):
            image = self.projection.warps[first].adjoint(self._back_projected(self.factors(first), views))
            for a in np.flatnonzero(np.equal(self.first_alike, first)):
                out[self.frame_of[a]] += np.float32(self.shares[a]) * image
        return out

    def squared_factors(self) -> np.ndarray:
        """(z, y, x): Aᵀ f² of a typical frame."""
        if self.projection.is_still:
            return self._back_projected(self._unmoved_factors**2, np.arange(self.n_views))
        # One pose is typical of all. Every bed position is needed, to cover the image.
        beds, first = np.unique(self.acquisitions.bed_mm, return_index=True)
        squares = (self._back_projected(self.factors(a) ** 2, np.arange(self.n_views)) for a in first)
        return np.sum([self.projection.warps[a].adjoint(each) for a, each in zip(first, squares)], axis=0) / len(beds)

    def counts_in_dead_bins(self, counts: Counts) -> float:
        dead = self._unmoved_factors == 0
        frames = map(counts.sparse, range(len(counts))) if dead.any() else ()
        return sum(float(each.values[each.sample(dead)].sum()) for each in frames)

    def in_scanner(self, images: np.ndarray, acquisition: int) -> np.ndarray:
        """Mₐ xₜ, on the grid of `projector`."""
        return self.projection.moved(images, range(acquisition, acquisition + 1))[0]

    def placed(self, images: np.ndarray, acquisition: int) -> np.ndarray:
        """Mₐ of each of any images."""
        return images if self.projection.is_still else self.projection.warps[acquisition].forward(images)

    def unplaced(self, images: np.ndarray, acquisition: int) -> np.ndarray:
        """The transpose of `placed`."""
        return images if self.projection.is_still else self.projection.warps[acquisition].adjoint(images)

    def project(self, images: np.ndarray) -> np.ndarray:
        """A Mₐ xₜ in every bin: (acquisition, [TOF,] plane, view, bin)."""
        return self.projector.forward(self.projection.moved(images, range(len(self.frame_of))))

    def back_project(self, sinograms: np.ndarray) -> np.ndarray:
        """The transpose of `project`."""
        back = self.projector.adjoint(sinograms)
        if self.projection.is_still:
            return back
        out = np.zeros((len(self.scales), *self.grid.shape), np.float32)
        for t, warp, image in zip(self.frame_of, self.projection.warps, back):
            warp.adjoint(image, out[t])
        return out

    def dense_entries(self, counts: Counts) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The counts, factors and offsets of every bin. Where `seen` is False they are 0, 1 and 0."""
        if math.prod(counts.shape) > MAX_DENSE_BINS:
            raise InputError(
                f"this method holds every bin, and the scan has over {MAX_DENSE_BINS:,}; use the default one"
            )
        factors, offsets = np.ones(counts.shape, np.float32), np.zeros(counts.shape, np.float32)
        for a, share in enumerate(self.shares):
            factors[a] = np.where(self.seen, np.float32(share) * self.factors(a), 1)
            if self.background:
                offsets[a] = self.seen * self.background.per_bin(a) / factors[a]
        return np.asarray(counts) * self.seen, factors, offsets


@kernel(allocates=False)
def _select(
    pointers: np.ndarray,
    columns: np.ndarray,
    counts: np.ndarray,
    background: np.ndarray,
    rays: np.ndarray,
    factors: np.ndarray,
    seen: np.ndarray,
    share: float,
    ends: np.ndarray,
    kept: np.ndarray,
    y: np.ndarray,
    f: np.ndarray,
    offsets: np.ndarray,
) -> float:
    """Put the entries on `rays` whose lines are seen in the last four arrays, from place ends[0] on.

    Returns the counts on the other lines that have no background either.
    """
    n, lost, n_planes = ends[0], 0.0, factors.shape[1]
    for r, ray in enumerate(rays):
        for i in range(pointers[ray], pointers[ray + 1]):
            column = columns[i]
            plane = column if column < n_planes else column % n_planes
            if seen[ray, plane] and counts[i] > _LEAST_COUNTS:
                factor = share * factors[ray, plane]
                kept[n], y[n], f[n], offsets[n] = column, counts[i], shortened(factor), background[i] / factor
                n += 1
            elif background[i] == 0:
                lost += counts[i]
        ends[r + 1] = n
    return lost


_HEAD_SHARE = 0.7  # of the grid's radius, within which tilts are followed


def padded_grid(scan: Scan, grid: ImageGrid) -> tuple[ImageGrid, slice]:
    """The grid with the planes beyond its ends that some pose brings into view; and where the grid's own planes are."""
    if not scan.acquisitions or has_beds(scan) or grid.shape[0] == 1:
        return grid, slice(None)
    to_image, z_mm, dz = np.linalg.inv(scan.acquisitions.poses)[:, 2], grid.axis_mm(0), grid.voxel_size_mm[0]
    tilt_mm = _HEAD_SHARE * grid.radius_mm * np.hypot(to_image[:, 0], to_image[:, 1])
    low, high = (to_image[:, 2] * z_mm[end] + to_image[:, 3] for end in (0, -1))
    before, after = (
        max(math.ceil(each.max() / dz - 0.2), 0) for each in (z_mm[0] - low + tilt_mm, high + tilt_mm - z_mm[-1])
    )
    return grid.padded(before, after), slice(before, before + grid.shape[0])
