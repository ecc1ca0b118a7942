"""`denoise` against filters that are tuned on the truth, from OSEM images of the scenes that it was not tuned on.

python benchmarks/denoising.py [quality] [lesions] [speed]    (about 5 minutes on two cores)
"""

import itertools
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import readings
from heads import head
from measuring import run_measured
from scenes import scene
from studies import drawn, study

import petrecon
from petrecon.kernels.filters import gaussian_blur, per_frame
from petrecon.simulation import load_phantom
from petrecon.simulation.painting import Painting
from petrecon.simulation.scores import frame_mse, summary_mse

WIDTHS_MM = (0, 2, 3, 4, 5, 6, 8, 10, 13, 17, 24)
INPUTS = [(False, 0), (False, 4), (True, 2), (True, 6)]  # whether OSEM has a resolution model, and its filter in mm
HEADS, BODIES = ("head-fdg", "head-raclopride"), ("torso", "pelvis")


@cache
def _unfiltered(name, seed, has_psf):
    scan = scene(name, seed)
    options = {"iterations": 4, "subsets": 12, "motion": "none", "psf_fwhm_mm": scan.psf_fwhm_mm * has_psf}
    return scan, petrecon.reconstruct(replace(scan, truth=None), "osem", **options)


def filtered(image, fwhm_mm):
    facts = {"ReconFilterType": "Gaussian", "ReconFilterSize": fwhm_mm} if fwhm_mm else {}
    return replace(
        image, values=gaussian_blur(image.values, fwhm_mm, image.voxel_size_mm), metadata=image.metadata | facts
    )


def osem(name, seed, has_psf, filter_mm):
    scan, image = _unfiltered(name, seed, has_psf)
    return scan, filtered(image, filter_mm)


def error(values, image, truth):
    return summary_mse(frame_mse(replace(image, values=values), truth), truth)


def best_gaussian(image, truth):
    return min(error(filtered(image, mm).values, image, truth) for mm in WIDTHS_MM)


def best_hypr(image, truth):
    """HYPR-LR (Christian et al. 2010): the composite, times each blurred frame divided by the blurred composite."""
    size, errors = image.voxel_size_mm, []
    for first_mm, mm in itertools.product(WIDTHS_MM[:6], WIDTHS_MM[3:]):
        composite = gaussian_blur(np.tensordot(np.float32(image.frames.duration_s), image.values, 1), first_mm, size)
        ratio = composite / np.maximum(gaussian_blur(composite, mm, size), 1e-6 * composite.max())
        errors.append(error(ratio * gaussian_blur(image.values, mm, size), image, truth))
    return min(errors)


def best_pca(image, truth):
    """The principal components of frames that are scaled to equal noise, each with its best Gaussian or left out."""
    body, size = truth.labels.values > 0, image.voxel_size_mm
    noise = per_frame(np.sqrt(np.maximum(image.values[:, body].mean(axis=1), 1e-9) / image.frames.duration_s))
    scaled, wanted = image.values / noise, truth.image.values / noise
    smooth = gaussian_blur(scaled, 8.0, size)[:, body]
    vectors, best = np.linalg.eigh(smooth @ smooth.T)[1], []
    for own, true in zip(np.tensordot(vectors.T, scaled, 1), np.tensordot(vectors.T, wanted, 1)):
        candidates = [0 * own, *(gaussian_blur(own, mm, size) for mm in WIDTHS_MM)]
        best.append(min(candidates, key=lambda each, true=true: np.square(each - true)[body].sum()))
    return error(np.maximum(np.tensordot(vectors, best, 1) * noise, 0), image, truth)


def quality(seeds=(1, 3)):
    print("| Scene | OSEM's model | Filter, mm | denoise / PCA | / HYPR-LR | / Gaussian |")
    for names in (HEADS, BODIES):
        rows = []
        for name, seed, (has_psf, filter_mm) in itertools.product(names, seeds, INPUTS):
            scan, image = osem(name, seed, has_psf, filter_mm)
            own = error(petrecon.denoise(image).values, image, scan.truth)
            rows.append([own / best(image, scan.truth) for best in (best_pca, best_hypr, best_gaussian)])
            figures = " | ".join(f"{each:.2f}" for each in rows[-1])
            print(f"| {name}, {scan.metadata['Scene']} | {'PSF' * has_psf} | {filter_mm} | {figures} |", flush=True)
        print(
            "| Mean | | |", *(f"{each:.2f} |" for each in np.mean(rows, axis=0)), "worst", np.max(rows, axis=0).round(2)
        )


def lesions(seed=1):
    """Their contrast in Ki, divided by the input's, for those that the input shows at its best filter."""
    for name, level, filter_mm in itertools.product(("liver", "muscle"), (0.3, 3), (0, 4)):
        own, options = study(name, seed), {"iterations": 4, "subsets": 12, "motion": "none", "psf_fwhm_mm": 0.0}
        inputs = [
            filtered(petrecon.reconstruct(drawn(own, level, draw), "osem", **options), filter_mm) for draw in range(3)
        ]
        smooth = (
            [readings.ki_map(own, readings.filtered(own, each, cells)) for each in inputs]
            for cells in readings.FILTERS_CELLS
        )
        seen = max((readings.found(own, maps) for maps in smooth), key=np.mean).all(axis=0)
        after, before = (
            readings.contrasts(own, [readings.ki_map(own, each) for each in images])[:, seen].mean()
            for images in (map(petrecon.denoise, inputs), inputs)
        )
        print(f"{name}, {level:g} times the counts, {filter_mm} mm: {seen.sum()} lesions keep {after / before:.2f}")


def head_image(phantom, frames, seed, shape=(63, 128, 128), size_mm=(2.4, 2.0, 2.0)):
    """A stand-in for a scanner's image: blurred by 5 mm, with correlated noise whose variance follows the activity."""
    grid, rng = petrecon.geometry.ImageGrid(shape, size_mm), np.random.default_rng(seed)
    to_ras, frames = petrecon.geometry.grid.scanner_to_ras("HFS"), petrecon.Frames.parse(frames)
    painting = Painting(phantom, grid, to_ras, frames)
    values = gaussian_blur(np.stack([painting.activity(t) for t in range(len(frames))]), 5.0, size_mm)
    noise = gaussian_blur(rng.standard_normal(values.shape, np.float32), 3.0, size_mm)
    values += noise / noise.std() * np.sqrt(values * np.percentile(values[-1], 90) * per_frame(10 / frames.duration_s))
    image = petrecon.DynamicImage(values, grid.affine(to_ras), frames, "Bq/mL", True, petrecon.data.nuclide("C11"))
    return replace(image, metadata={"InjectionStart": 0.0}), painting


def speed():
    image = head_image(load_phantom("head-fdg", labels=head(7)), "8x15,6x30,6x120,10x300", 0)[0]
    with tempfile.TemporaryDirectory() as folder:
        started, path = time.perf_counter(), Path(folder, "image.nii.gz")
        petrecon.save(image, path)
        petrecon.load(path)
        files_s = time.perf_counter() - started
        seconds, peak = run_measured("denoise", path, "--psf", 5, "-o", Path(folder, "denoised.nii.gz"))
    print(f"{seconds:.0f} s, which is {seconds / files_s:.1f} times reading and writing; {peak / 1e9:.1f} GB")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ("quality", "lesions", "speed"):
        globals()[part]()
