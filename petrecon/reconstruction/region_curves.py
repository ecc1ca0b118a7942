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

from petrecon.data import DynamicImage, Fields, Motion, Scan, Tacs, Volume
from petrecon.data.beds import has_beds
from petrecon.data.dispersion import in_counts
from petrecon.data.image import BQ_PER_ML, UNCALIBRATED
from petrecon.errors import InputError, warn, withheld_warnings
from petrecon.files.names import PathLike
from petrecon.geometry import ImageGrid
from petrecon.geometry.blur import Fwhm, across_axis, fwhm_text
from petrecon.kernels.compiling import using_threads
from petrecon.kernels.filters import gaussian_blur
from petrecon.kinetics.regions.basis import RegionBasis, inverse, leading_components
from petrecon.progress import track
from petrecon.reconstruction.api import reconstruct
from petrecon.reconstruction.choices import Choices
from petrecon.reconstruction.correcting import corrected
from petrecon.reconstruction.likelihood.system_model import SystemModel, padded_grid
from petrecon.reconstruction.motion.poses import RECORD, motion_option, with_motion
from petrecon.reconstruction.pilot.whitening import typical_value
from petrecon.reconstruction.settings import Settings

_BINS_AT_ONCE, _SAMPLED_BINS = 2**25, 2**17
_LEAST_MEAN = 0.02  # of the average bin's: a line that only grazes the patient must not decide alone
_SAME_TISSUE = 0.1  # relative difference
_EMPTY = 0.03  # relative activity


def _first_image(scan: Scan) -> DynamicImage:
    """The default image, which shows where the unlabelled tissues lie. Its strength need not be searched for."""
    motion = "auto" if scan.acquisitions else "none"
    with withheld_warnings():
        return reconstruct(scan, motion=motion, choices=Choices(strength_factor=1.0), scatter=False, insist=True)


def _radius_mm(image: DynamicImage, mean: np.ndarray) -> float:
    """Within which there is any activity."""
    assert image.grid
    smooth = gaussian_blur(mean, image.metadata["petrecon"]["cell_mm"], image.voxel_size_mm)
    points = image.grid.points_mm(smooth > _EMPTY * typical_value(smooth.ravel(), 0.0))
    return float(np.hypot(*points.T[:2]).max(initial=0))


def _resolutions(scan: Scan) -> list[Fwhm]:
    """The scan's; and where that holds a long positron range, the scanner's alone, which simulated data may have."""
    own_mm = round(scan.layout.scanner.blur_fwhm_mm, 2)
    has_range = scan.nuclide and np.allclose(scan.psf_fwhm_mm, scan.nuclide.resolution_mm(own_mm), atol=0.02)
    return [scan.psf_fwhm_mm, *[own_mm] * bool(has_range and across_axis(scan.psf_fwhm_mm) > 1.05 * own_mm)]


def _grid(scan: Scan, radius_mm: float) -> ImageGrid:
    size_mm = min(*scan.grid.voxel_size_mm[1:], scan.layout.central_bin_mm)
    width_mm = 2 * min(radius_mm + 2 * size_mm, scan.grid.radius_mm + size_mm)
    return padded_grid(scan, scan.grid.resized(voxel_size_mm=size_mm, fov_mm=width_mm))[0]


class _Equations:
    """Each frame's s GᵀWG (`normal`) and GᵀW (counts - background) (`right`), and the bins that were sampled."""

    def __init__(
        self, scan: Scan, model: SystemModel, basis: RegionBasis, rough: np.ndarray, weighing: SystemModel
    ) -> None:
        """The weights come from the `rough` image through the model `weighing`, so that fits can be compared."""
        self._weighing = weighing
        self._scan, self._model, self.basis, self._rough = scan, model, basis, rough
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
        scan, model, basis, first = self._scan, self._model, self.basis, int(members[0])
        scales, frames = scan.frame_scales[members], model.frame_of[members]
        factors, projector = (model.factors(first) * model.seen)[:, views], model.own_projector(first)

        def forward(images: np.ndarray) -> np.ndarray:
            return projector.forward(model.placed(images, first), views)

        def summed_back(sinograms: np.ndarray) -> np.ndarray:
            return basis.sums(model.unplaced(projector.adjoint(sinograms, views), first))

        def background(a: int) -> np.ndarray:
            return model.background.per_bin(a, views) if model.background else np.zeros((), np.float32)

        trues = (
            factors
            * self._weighing.projector.forward(model.placed(self._rough[None], first), views)[0]
            * np.float32(scales.sum())
        )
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

    def explained(self) -> float:
        """The weighted sum of squares that the fit takes away."""
        return float(sum(right @ inverse(normal) @ right for normal, right in zip(self.normal, self.right)))

    def _ties(self) -> np.ndarray:
        """(part, free part). An unlabelled part takes a region's activity if it is the rest of the same organ.

        That spares a region drawn inside an organ the noise of undoing an edge that is not there. The image must show
        like curves, and the counts of the whole scan must bear that out beyond their noise.
        """
        basis, covariance = self.basis, inverse(self.normal.sum(axis=0))
        means, ties = covariance @ self.right.sum(axis=0), np.eye(basis.n_parts)
        of_regions = basis.to_regions @ basis.features
        for part in np.flatnonzero(~basis.to_regions.any(axis=0)):
            apart = np.linalg.norm(of_regions - basis.features[part], axis=1) / np.linalg.norm(of_regions, axis=1).clip(
                1e-30
            )
            region = basis.to_regions[apart.argmin()]
            difference = region - ties[part]
            most = abs(difference @ means) + np.sqrt(max(difference @ covariance @ difference, 0))
            if apart.min() < _SAME_TISSUE and most < _SAME_TISSUE * region @ means:
                ties[part] = region
        return ties[:, ties.any(axis=0)]

    def solved(self) -> tuple[np.ndarray, np.ndarray]:
        """The regions' activities, (region, frame), and their covariance, (frame, region, region)."""
        ties, to_regions = self._ties(), self.basis.to_regions
        inverses = np.array([ties @ inverse(ties.T @ each @ ties) @ ties.T for each in self.normal])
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


def _fits(scan: Scan, labels: Volume) -> dict[Fwhm, _Equations]:
    """For each resolution that the scan may have."""
    assert scan.image_frames
    durations_s = scan.image_frames.duration_s
    images = {each: _first_image(replace(scan, psf_fwhm_mm=each)) for each in _resolutions(scan)}
    first = images[scan.psf_fwhm_mm]
    mean = np.tensordot(np.float32(durations_s / durations_s.sum()), first.values, 1)
    grid = _grid(scan, _radius_mm(first, mean))

    def on_grid(values: np.ndarray) -> np.ndarray:
        return Volume(values, first.affine, grid=first.grid).on_grid(grid, scan.to_ras)

    placed = replace(labels, affine=labels.grid.affine(scan.to_ras)) if labels.grid else labels
    models, fits = {each: SystemModel(scan, grid, psf_fwhm_mm=each, voxel_means=True) for each in images}, {}
    for each, image in images.items():
        features = np.array([on_grid(component) for component in leading_components(image.values, durations_s)])
        basis = RegionBasis(placed, grid.affine(scan.to_ras), features)
        fits[each] = _Equations(scan, models[each], basis, on_grid(mean), models[scan.psf_fwhm_mm])
    return fits


def scan_tacs(
    scan: Scan,
    labels: Volume,
    *,
    motion: Motion | Fields | PathLike = "auto",
    threads: int | None = None,
    scatter: bool = True,
    insist: bool = False,
) -> Tacs:
    """Each label's curve, estimated from the sinograms: free of partial volume, and with its covariance.

    The labels are matched by affine, at their own resolution, in the μ-map's pose. The scan's `psf_fwhm_mm` must be the
    scanner's true resolution. The options are as for `reconstruct`.

    Examples
    --------
    >>> import petrecon
    >>> scan = petrecon.simulate("cylinder", "prt-1-2d")
    >>> curves = petrecon.reconstruction.scan_tacs(scan, scan.truth.labels)
    >>> curves["cylinder"].round(-3).tolist(), curves.covariance.shape
    ([10000.0, 10000.0, 10000.0, 10000.0], (4, 1, 1))
    """
    if (frames := scan.image_frames) is None or not scan.counts.totals.any():
        raise InputError("has no frame times or no counts; give --frames, within the scan")
    if has_beds(scan):
        raise InputError("has several bed positions, whose regions have their own times; take curves from its image")
    if not scan.psf_fwhm_mm:
        warn("the scan has no resolution model, so the curves keep their partial volume; give --psf")
    with using_threads(threads):
        scan = in_counts(scan, by_bin=True)
        scan = with_motion(scan, motion_option(motion, scan), scan.grid, scan.psf_fwhm_mm)
        settings = Settings(method="ppxa", grid=scan.grid, psf_fwhm_mm=scan.psf_fwhm_mm, scatter=scatter, insist=insist)
        scan = corrected(scan, settings, None).scan
        fits = _fits(scan, labels)
        psf_fwhm_mm = max(fits, key=lambda each: fits[each].explained())
        basis, (values, covariance) = fits[psf_fwhm_mm].basis, fits[psf_fwhm_mm].solved()
    assert scan.image_frames
    if missing := [name for name in ("attenuation", "randoms", "scatter") if not scan.applied_corrections[name]]:
        scan = replace(scan, notes=(*scan.notes, f"the curves are not corrected for {' or '.join(missing)}"))
    record = scan.metadata.get(RECORD, {})
    notes = [f"the curves were estimated from the sinograms, for a resolution of {fwhm_text(psf_fwhm_mm)} mm FWHM"]
    notes += [f"motion was corrected: {record['reason']}"] if record.get("corrected") else []
    return Tacs(
        frames,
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
