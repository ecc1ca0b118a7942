"""Regional curves straight from the counts (Huesman 1984; Carson 1986).

The columns of G are the regions' parts, projected through the system model. A frame's activities θ are the weighted
least-squares solution of s G θ = counts - background, with s the frame's scale. The weights W are 1 over the mean
counts of the whole scan, so GᵀWG serves every frame of one pose. With V a frame's own mean counts, the covariance is

    (s GᵀWG)⁻¹ GᵀW V W G (s GᵀWG)⁻¹

G is never stored: GᵀWG takes a projection and a back-projection per part, and GᵀW V W G comes from a sample of bins.
"""

import math
from dataclasses import replace

import numpy as np

from petrecon.checks.before import check_scan
from petrecon.data import Motion, Scan, Tacs, Volume
from petrecon.data.beds import has_beds
from petrecon.data.dispersion import in_counts
from petrecon.data.image import BQ_PER_ML, UNCALIBRATED
from petrecon.data.rebinning import summed_tof_bins
from petrecon.errors import InputError, warn
from petrecon.files.names import PathLike
from petrecon.geometry import ImageGrid
from petrecon.geometry.blur import fwhm_text
from petrecon.kernels.compiling import using_threads
from petrecon.kernels.filters import gaussian_blur
from petrecon.kinetics.regions.basis import RegionBasis, inverse
from petrecon.progress import track
from petrecon.reconstruction.likelihood.poisson import likelihood_of
from petrecon.reconstruction.likelihood.system_model import SystemModel, padded_grid
from petrecon.reconstruction.motion.poses import RECORD, motion_option, with_motion
from petrecon.reconstruction.pilot.image import pilot_image
from petrecon.reconstruction.pilot.whitening import relative_activity

_BINS_AT_ONCE, _SAMPLED_BINS = 2**25, 2**17
_LEAST_MEAN = 0.02  # of the average bin's: a line that only grazes the patient must not decide alone
_EMPTY = 0.03  # relative activity


def _rough_image(scan: Scan) -> tuple[Volume, float]:
    """The mean activity of the scan, smooth; and the radius within which there is any."""
    coarse = padded_grid(
        scan, scan.grid.resized(voxel_size_mm=max(2 * scan.layout.central_bin_mm, *scan.grid.voxel_size_mm[1:]))
    )[0]
    data = likelihood_of(summed_tof_bins(scan), coarse, 0.0)[0]
    pilot = pilot_image(data)
    points = coarse.points_mm(relative_activity(data, pilot) > _EMPTY)
    mean = np.tensordot(data.scales / data.scales.sum(), pilot, 1)
    return Volume(mean, coarse.affine(scan.to_ras), grid=coarse), float(np.hypot(*points.T[:2]).max(initial=0))


def _grid(scan: Scan, radius_mm: float) -> ImageGrid:
    size_mm = min(*scan.grid.voxel_size_mm[1:], scan.layout.central_bin_mm)
    width_mm = 2 * min(radius_mm + 2 * size_mm, scan.grid.radius_mm + size_mm)
    return padded_grid(scan, scan.grid.resized(voxel_size_mm=size_mm, fov_mm=width_mm))[0]


class _Equations:
    """Each frame's s GᵀWG (`normal`) and GᵀW (counts - background) (`right`), and the bins that were sampled."""

    def __init__(self, scan: Scan, model: SystemModel, basis: RegionBasis, rough: np.ndarray) -> None:
        self._scan, self._model, self._basis, self._rough = scan, model, basis, rough
        n_frames, n = len(model.scales), basis.n_parts
        self.normal, self.right = np.zeros((n_frames, n, n)), np.zeros((n_frames, n))
        self._samples: list[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]] = []
        at_once = math.prod(scan.layout.shape) * model.projector.frames_per_group
        shares = np.array_split(np.arange(model.n_views), min(math.ceil(at_once / _BINS_AT_ONCE), model.n_views))
        jobs = [(first, views) for first in dict.fromkeys(model.first_alike) for views in shares]
        self._sample_size = max(_SAMPLED_BINS // len(jobs), _SAMPLED_BINS // 8 // len(shares))
        for first, views in track(jobs, "Projecting the regions"):
            self._add(np.flatnonzero(np.equal(model.first_alike, first)), views)

    def _add(self, members: np.ndarray, views: np.ndarray) -> None:
        """Some views of acquisitions that share a pose."""
        scan, model, basis, first = self._scan, self._model, self._basis, int(members[0])
        scales, frames = scan.frame_scales[members], model.frame_of[members]
        factors, projector = (model.factors(first) * model.seen)[:, views], model.own_projector(first)

        def forward(images: np.ndarray) -> np.ndarray:
            return projector.forward(model.placed(images, first), views)

        def summed_back(sinograms: np.ndarray) -> np.ndarray:
            return basis.sums(model.unplaced(projector.adjoint(sinograms, views), first))

        def background(a: int) -> np.ndarray:
            return model.background.per_bin(a, views) if model.background else np.zeros((), np.float32)

        trues = factors * forward(self._rough[None])[0] * np.float32(scales.sum())
        mean = trues + sum(map(background, members.tolist()))
        weights = np.float32(scales.sum()) * factors / np.maximum(mean, _LEAST_MEAN * trues.mean() + 1e-30)  # f W
        # Lines are sampled by their share of the information.
        chances = np.cumsum(weights * factors * (trues > 0), dtype=float)
        places = np.searchsorted(chances, np.random.default_rng(first).uniform(0, chances[-1], self._sample_size))
        drawn = np.unravel_index(np.sort(places).clip(max=trues.size - 1), trues.shape)
        normal, lines = np.zeros(self.normal.shape[1:]), np.empty((basis.n_parts, self._sample_size), np.float32)
        for parts in projector.groups(basis.n_parts):
            projected = forward(basis.images(parts))
            lines[parts] = [each[drawn] for each in projected]
            projected *= weights * factors
            normal[parts] = summed_back(projected)
        backgrounds = np.empty((len(members), self._sample_size), np.float32)
        for i, (a, t) in enumerate(zip(members.tolist(), frames)):
            expected = np.broadcast_to(background(a), trues.shape)
            net = scan.counts.sparse(a).in_views(views, model.n_views).dense(trues.shape) - expected
            self.right[t] += summed_back((weights * net)[None])[0]
            self.normal[t] += scales[i] * normal
            backgrounds[i] = expected[drawn]
        own = np.maximum(np.broadcast_to(factors, trues.shape)[drawn], 1e-30)
        per_variance = weights[drawn] / own * np.float32(chances[-1] / self._sample_size)  # (f W)² over the chance
        self._samples.append((members, lines, np.array([own, per_variance, mean[drawn] / mean.sum()]), backgrounds))

    def solved(self) -> tuple[np.ndarray, np.ndarray]:
        """The regions' activities, (region, frame), and their covariance, (frame, region, region)."""
        inverses, to_regions = np.array([inverse(each) for each in self.normal]), self._basis.to_regions
        by_part = np.einsum("tij,tj->ti", inverses, self.right)
        covariance = np.zeros((len(by_part), len(to_regions), len(to_regions)))
        for members, lines, (factors, per_variance, one_count), backgrounds in self._samples:
            for a, background in zip(members.tolist(), backgrounds):
                t = self._model.frame_of[a]
                trues = self._scan.frame_scales[a] * factors * (by_part[t].astype(np.float32) @ lines)
                variances = np.maximum(trues + background, one_count)  # a frame without counts might have had one
                scaled = (
                    (to_regions @ inverses[t]).astype(np.float32)
                    @ lines
                    * np.sqrt(variances * per_variance).astype(np.float32)
                )
                covariance[t] += scaled @ scaled.T
        return to_regions @ by_part.T, covariance


def scan_tacs(scan: Scan, labels: Volume, *, motion: Motion | PathLike = "auto", threads: int | None = None) -> Tacs:
    """Each label's curve, estimated from the sinograms: free of partial volume, and with its covariance.

    The labels are matched by affine, at their own resolution, in the μ-map's pose. The scan's `psf_fwhm_mm` must be the
    scanner's true resolution. `motion` is as for `reconstruct`.

    Examples
    --------
    >>> import petrecon
    >>> scan = petrecon.simulate("cylinder", "prt-1-2d")
    >>> curves = petrecon.reconstruction.scan_tacs(scan, scan.truth.labels)
    >>> curves["cylinder"].round(-3).tolist(), curves.covariance.shape
    ([10000.0, 10000.0, 10000.0, 10000.0], (4, 1, 1))
    """
    if scan.frames is None or not scan.counts.totals.any():
        raise InputError("has no frame times or no counts; give --frames, within the scan")
    if has_beds(scan):
        raise InputError("has several bed positions, whose regions have their own times; take curves from its image")
    if not scan.psf_fwhm_mm:
        warn("the scan has no resolution model, so the curves keep their partial volume; give --psf")
    if missing := [name for name in ("attenuation", "randoms", "scatter") if not scan.applied_corrections[name]]:
        scan = replace(scan, notes=(*scan.notes, f"the curves are not corrected for {' or '.join(missing)}"))
    with using_threads(threads):
        scan = in_counts(scan, by_bin=True)
        check_scan(scan, scan.grid, scan.psf_fwhm_mm)
        scan = with_motion(scan, motion_option(motion, scan), scan.grid, scan.psf_fwhm_mm)
        rough, radius_mm = _rough_image(scan)
        grid = _grid(scan, radius_mm)
        activity = gaussian_blur(rough.on_grid(grid, scan.to_ras), rough.voxel_size_mm[2], grid.voxel_size_mm)
        placed = replace(labels, affine=labels.grid.affine(scan.to_ras)) if labels.grid else labels
        basis = RegionBasis(placed, grid.affine(scan.to_ras), activity)
        model = SystemModel(scan, grid, psf_fwhm_mm=scan.psf_fwhm_mm, voxel_means=True)
        values, covariance = _Equations(scan, model, basis, activity).solved()
    assert scan.image_frames
    record = scan.metadata.get(RECORD, {})
    notes = [f"the curves were estimated from the sinograms, for a resolution of {fwhm_text(scan.psf_fwhm_mm)} mm FWHM"]
    notes += [f"motion was corrected: {record['reason']}"] if record.get("corrected") else []
    return Tacs(
        scan.image_frames,
        tuple(basis.regions),
        values,
        BQ_PER_ML if scan.calibration else UNCALIBRATED,
        scan.decay_corrected,
        scan.nuclide,
        notes=(*scan.notes, *notes),
        covariance=covariance,
        volumes_ml=basis.volumes_ml,
        labels=basis.regions,
    )
