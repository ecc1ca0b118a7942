"""`denoise`: a finished image's whole way."""

from dataclasses import replace
from typing import Any

import numpy as np

from petrecon._version import __version__
from petrecon.corrections.motion.realigning import realigned_if_moved
from petrecon.corrections.tissue import tissue_level
from petrecon.data import DynamicImage, Volume
from petrecon.errors import InputError, collected_warnings, require_positive
from petrecon.geometry import ImageGrid
from petrecon.geometry.blur import Fwhm
from petrecon.kernels.compiling import using_threads
from petrecon.kernels.filters import gaussian_blur
from petrecon.kinetics.regions.curves import shares_noise
from petrecon.progress import task
from petrecon.proximal import solve
from petrecon.reconstruction.choices import basis_record
from petrecon.reconstruction.debiasing.refit import refit
from petrecon.reconstruction.denoising.gaussian_term import GaussianTerm, mean_of_frames
from petrecon.reconstruction.denoising.image_blur import ImageBlur, stated_blur
from petrecon.reconstruction.device.choosing import device_of, ppxa_on
from petrecon.reconstruction.parameters import DEFAULTS, Parameters
from petrecon.reconstruction.pilot.time_basis import learn_basis
from petrecon.reconstruction.priors.adaptive_tv.prior import AdaptiveTv
from petrecon.reconstruction.runtime.memory import allowed_bytes

_LEAST_PIXELS = 16
_COPIES, _IMAGES = 5, 100  # of all frames, and of one, that are held at once


def denoise(
    image: DynamicImage,
    *,
    psf_fwhm_mm: Fwhm | None = None,
    anatomy: Volume | None = None,
    strength: float = 1.0,
    motion: str = "auto",
    threads: int | None = None,
    device: str = "cpu",
    parameters: Parameters = DEFAULTS,
) -> DynamicImage:
    """Apply the default's prior to an image that was reconstructed frame by frame. The defaults need no tuning.

    The noise is measured from the image. The result keeps the frames that it was made from as its `debiased` ones, so
    that regional curves stay unbiased.

    Parameters
    ----------
    psf_fwhm_mm : the image's whole resolution, with any filter. By default it is worked out from the sidecar.
    anatomy, strength, threads, device, parameters : as for `reconstruct`.
    motion : "auto" first realigns a head that moved, and "none" does not.

    Examples
    --------
    >>> import petrecon
    >>> scan = petrecon.simulate("brain-fdg", "prt-1-2d", voxel_size_mm=4, counts=2e5)
    >>> noisy = petrecon.reconstruct(scan, "osem")
    >>> errors = [abs(each.values - scan.truth.image.values).mean() for each in (petrecon.denoise(noisy), noisy)]
    >>> bool(errors[0] < 0.7 * errors[1])
    True
    """
    _check(image, strength)
    with using_threads(threads), collected_warnings() as messages:
        image, notes = realigned_if_moved(image, motion)
        grid, frames = ImageGrid(image.values.shape[1:], image.voxel_size_mm), _filled(image.values)
        excess = _excess(frames, grid, parameters)
        frames = frames / excess
        with task("Measuring the noise"):
            blur = stated_blur(image, psf_fwhm_mm) or _blur_from_noise(frames, grid, parameters)
            term = GaussianTerm(frames, grid, blur.fwhm_mm, _cell_mm(blur, grid), parameters)
        guide = np.nan_to_num(anatomy.resampled(image.affine, grid.shape)).astype(np.float32) if anatomy else None
        values, record = _solved(term, blur, guide, strength, parameters, device_of(device))
    values *= excess
    values[~np.isfinite(image.values)] = np.nan
    record |= {"version": __version__, "strength": strength, "anatomy": anatomy is not None}
    record |= {
        "psf_fwhm_mm": blur.fwhm_mm[::-1].tolist(),
        "notes": [*notes, f"the image's blur is taken as {blur.source}"],
    }
    own = image.metadata.get("petrecon", {})
    own = own | {"denoising": record, "warnings": [*own.get("warnings", ()), *messages]}
    return replace(image, values=values, metadata=image.metadata | {"petrecon": own}).with_debiased(image.values)


def _check(image: DynamicImage, strength: float) -> None:
    if not isinstance(image, DynamicImage):
        raise InputError(f"denoise takes an image, not a {type(image).__name__}; a scan goes to reconstruct")
    require_positive(strength=strength)
    if shares_noise(image) or image.debiased:
        raise InputError("was made with a prior already, so its noise cannot be measured; give an OSEM or FBP image")
    if min(image.values.shape[2:]) < _LEAST_PIXELS or not np.nanmax(image.values, initial=0) > 0:
        raise InputError(f"has no activity, or under {_LEAST_PIXELS} pixels across; give a whole PET image")
    if (n_bytes := 4 * image.values[0].size * (_COPIES * len(image.values) + _IMAGES)) > allowed_bytes(None):
        raise InputError(f"needs about {n_bytes / 1e9:.1f} GB to denoise, which is not free; crop it to the patient")


def _filled(values: np.ndarray) -> np.ndarray:
    """What a frame did not see is taken from the frames that did, in proportion to its level."""
    known, frames = np.isfinite(values), np.nan_to_num(values, posinf=0, neginf=0).astype(np.float32, copy=False)
    if known.all():
        return frames
    levels = frames[:, known.all(axis=0)].sum(axis=1) if known.all(axis=0).any() else np.ones(len(frames), np.float32)
    per_level = frames.sum(axis=0) / np.maximum(sum(level * each for level, each in zip(levels, known)), 1e-30)
    for frame, own, level in zip(frames, known, levels):
        np.copyto(frame, level * per_level, where=~own)
    return frames


def _cell_mm(blur: ImageBlur, grid: ImageGrid) -> float:
    return max(2 * blur.scanner_mm, 3 * max(grid.voxel_size_mm[1:]), 1.3 * float(blur.fwhm_mm[1:].mean()))


def _blur_from_noise(frames: np.ndarray, grid: ImageGrid, p: Parameters) -> ImageBlur:
    """An image is at least as blurred as its noise is."""
    unknown = ImageBlur(np.zeros(3), 2 * max(grid.voxel_size_mm[1:]), "")
    fwhm_mm = GaussianTerm(frames, grid, unknown.fwhm_mm, _cell_mm(unknown, grid), p).noise.correlation_fwhm_mm(grid)
    source = f"{fwhm_mm:.1f} mm FWHM, that of its noise, since its scanner is not known; --psf gives a sharper result"
    return ImageBlur(np.full(3, fwhm_mm), max(fwhm_mm, unknown.scanner_mm), source)


def _excess(frames: np.ndarray, grid: ImageGrid, p: Parameters) -> np.ndarray:
    """(z, y, x): the factor, 1 in ordinary tissue, by which a voxel's curve is scaled down while it is denoised.

    The data term has one noise spectrum for the whole image. It would spread the misfit at the edge of a full bladder
    over the tissue around it, as rings. So such an organ is cut to a plateau, and afterwards gets back the shape that
    it has in the sum of the frames, where its counts are many.
    """
    level = mean_of_frames(frames)
    typical = tissue_level(gaussian_blur(level, 3 * grid.voxel_size_mm[2], grid.voxel_size_mm))
    return np.maximum(level / np.float32(p.plateau_level * typical), 1)


def _solved(
    term: GaussianTerm, blur: ImageBlur, anatomy: np.ndarray | None, strength: float, p: Parameters, device: Any
) -> tuple[np.ndarray, dict]:
    """The stages of the default method, with the image's own frames in place of debiased ones."""
    grid, whitening = term.grid, term.whitening
    pilot = np.maximum(gaussian_blur(term.frames, 0.8 * whitening.cell_mm, grid.voxel_size_mm), 0)
    basis = learn_basis(pilot, whitening, p)
    # The weights follow the noise that was measured in each place, so they need not follow the activity.
    of_image = replace(p, tv_first=p.tv_first_of_image, activity_power=0.0)
    prior = AdaptiveTv(basis, whitening, grid, strength, anatomy, of_image)
    solver = ppxa_on(device, term, prior, pilot, None, p)
    del pilot
    solver.start()
    with task("Denoising") as update:
        n = prior.least_iterations
        solve(solver.steps(), tolerance=-1.0, max_iterations=n, callback=lambda _, done: update(len(done) / n))
    values = solver.images()
    del solver, prior
    # The frames are blurred and the result is not, so it is tested against itself plus what it leaves unexplained.
    unbiased = term.frames - gaussian_blur(values, blur.fwhm_mm, grid.voxel_size_mm)
    unbiased += values
    refit(values, unbiased, basis, whitening, grid, p)
    record = {"cell_mm": whitening.cell_mm, "frame_noise": whitening.noise.tolist(), "time_basis": basis_record(basis)}
    return np.maximum(values, 0, out=values), record
