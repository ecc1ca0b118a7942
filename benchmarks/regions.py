"""Regional curves and their errors.

python benchmarks/regions.py WORK_DIR [bias] [time] [tables] [maps]    (about 10 minutes on two cores)
"""

import sys
import time as clock
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from heads import SCANNER, head
from scipy import ndimage

import petrecon
from petrecon.data import Tacs, nuclide
from petrecon.io import load_labels
from petrecon.kernels.filters import gaussian_blur
from petrecon.kinetics import feng_blood, input_function
from petrecon.kinetics.models.prediction import tissue_curves
from petrecon.reconstruction import Choices, scan_tacs
from petrecon.simulation import load_phantom
from petrecon.simulation.painting import Painting

SCORED = {
    "cortex": (3, 42),
    "white": (2, 41),
    "thalamus": (10, 49),
    "caudate": (11, 50),
    "putamen": (12, 51),
    "pallidum": (13, 52),
}
CASES = [("fdg", 9, False), ("raclopride", 10, False), ("fdg", 11, True), ("raclopride", 12, True)]


def subject(number, phantom):
    """The brain's labels alone, as FreeSurfer gives them, in the scan's coordinates."""
    labels = load_labels(head(number))
    affine = labels.affine.copy()
    affine[:3, 3] -= phantom.centre_mm
    names = {label: name for name, own in SCORED.items() for label in own}
    return replace(
        labels, values=labels.values * ((labels.values < 100) & (labels.values != 24)), affine=affine, names=names
    )


def case(work, tracer, number, is_3d):
    """The scan, the labels, and each scored region's true mean curve."""
    phantom = load_phantom(f"head-{tracer}", labels=head(number))
    if not (path := work / f"regions-{tracer}-{number}.h5").exists():
        counts = (8e6 if is_3d else 2e6) * (1 if tracer == "fdg" else 0.1)
        scan = petrecon.simulate(
            phantom, SCANNER if is_3d else "hrplus-2d", counts=counts, randoms_fraction=0.2, tof=False
        )
        petrecon.save(scan, path)
    scan, labels = petrecon.load(path), subject(number, phantom)
    fine = scan.grid.refined((1 + is_3d, 2, 2))
    painting, placed = (
        Painting(phantom, fine, scan.to_ras, scan.frames),
        labels.resampled(fine.affine(scan.to_ras), fine.shape, labels=True),
    )
    masks = {name: mask for name, own in SCORED.items() if (mask := np.isin(placed, own)).sum() > 100}
    curves = np.array(
        [[frame[mask].mean() for mask in masks.values()] for frame in map(painting.activity, range(scan.n_frames))]
    )
    return scan, labels, dict(zip(masks, curves.T))


def bias(work):
    print("| Case | From the counts | PSF -10 % | PSF +10 % | Labels 1 mm off | GTM of OSEM | Means of the default |")
    for tracer, number, is_3d in CASES:
        scan, labels, true = case(work, tracer, number, is_3d)
        blind, psf_mm = replace(scan, truth=None), scan.psf_fwhm_mm
        moved = replace(labels, affine=labels.affine + np.outer([0.6, 0.8, 0, 0], [0, 0, 0, 1]))
        found = [scan_tacs(replace(blind, psf_fwhm_mm=k * psf_mm), labels, motion="none") for k in (1, 0.9, 1.1)]
        found.append(scan_tacs(blind, moved, motion="none"))
        plain = petrecon.reconstruct(blind, "osem", iterations=10, psf_fwhm_mm=0, filter_fwhm_mm=3, motion="none")
        found.append(petrecon.tacs(plain, labels, pvc="gtm", psf_fwhm_mm=float(np.hypot(psf_mm, 3))))
        found.append(petrecon.tacs(petrecon.reconstruct(blind, motion="none"), labels))
        weights = scan.frames.duration_s * (scan.frames.mid_s > 300)
        errors = np.array(
            [[each[name] @ weights / (curve @ weights) - 1 for name, curve in true.items()] for each in found]
        )
        cells = (f"{100 * np.abs(row).mean():.1f}, {100 * np.abs(row).max():.1f}" for row in errors)
        print(
            f"| {tracer}, {2 + is_3d}D |",
            " | ".join(cells),
            "|",
            dict(zip(true, (100 * errors[0]).round(1).tolist())),
            flush=True,
        )


def time(work):
    """The cortex is cut into parcels, up to a hundred regions."""
    scan, labels, _ = case(work, *CASES[2])
    values, rng = labels.values.copy(), np.random.default_rng(0)
    cortex = np.isin(values, SCORED["cortex"])
    seeds = np.zeros(values.shape, int)
    chosen = rng.choice(np.flatnonzero(cortex), 103 - len(np.unique(values)), replace=False)
    seeds.flat[chosen] = 1000 + np.arange(len(chosen))
    values[cortex] = seeds[
        tuple(ndimage.distance_transform_edt(seeds == 0, return_distances=False, return_indices=True))
    ][cortex]
    seconds = []
    for run in (lambda: scan_tacs(scan, replace(labels, values=values, names={})), lambda: petrecon.reconstruct(scan)):
        start = clock.perf_counter()
        print(run())
        seconds.append(clock.perf_counter() - start)
    print(f"curves {seconds[0]:.1f} s, the default reconstruction {seconds[1]:.1f} s")


def displaced(rates, source, frames):
    """One tissue compartment whose washout doubles for a while after 40 minutes, by steps of a second."""
    time_min, tissue = np.arange(frames.end_s[-1]) / 60, [0.0]
    rise = np.maximum(time_min - 40, 0) / 6
    for plasma, k2 in zip(source.plasma(time_min), rates[1] * (1 + rise * np.exp(1 - rise))):
        tissue.append(tissue[-1] + (rates[0] * plasma - k2 * tissue[-1]) / 60)
    return np.add.reduceat(tissue[1:], frames.start_s.astype(int)) / frames.duration_s


def noisy_tables(model, n_draws=200):
    """C-11 curves with counting noise of 3 % at the peak; the options of the fit; and the parameter that is scored."""
    is_heart = model.startswith("cardiac")
    frames = petrecon.Frames.parse("14x5,3x10,3x20,6x30" if is_heart else "6x10,4x30,4x60,4x180,14x300")
    dense, time_s = feng_blood(5400.0, delay_s=20), np.r_[0:80:4, np.geomspace(80, 5400, 20)]
    blood = replace(dense, **{name: (time_s, np.interp(time_s, *each)) for name, each in dense.curves.items()})
    source = input_function(blood)
    whole, options = source.whole_blood.on_frames(frames), {"input": blood}
    rates = {"1tcm": [0.2, 0.08, 0, 0, 0.05], "2tcm-irreversible": [0.1, 0.13, 0.06, 0, 0.05]}
    rates |= {
        "patlak": rates["2tcm-irreversible"],
        "cardiac-water": [0.9, 1.1, 0, 0, 0.3],
        "cardiac-rubidium": [0.7, 0.15, 0, 0, 0.3],
    }
    is_reference = model[:4] in ("srtm", "mrtm", "refe", "lp-n") or model == "suvr"
    rows = (
        [[0.2, 0.15, 0, 0, 0], *([0.22, 0.165 / (1 + k), 0, 0, 0] for k in (2, 1, 0.5))]
        if is_reference
        else [rates.get(model, [0.15, 0.15, 0.08, 0.06, 0.05])] * 4
    )
    curves = tissue_curves(np.array(rows), source.plasma, whole, frames)
    if model == "lp-ntpet":
        curves[1:] = [displaced(row, source, frames) for row in rows[1:]]
    if is_reference or model == "suv":
        options = {"reference": "a"} if is_reference else {"dose_mbq": 300, "weight_kg": 70}
    options |= {"t_star_min": 30} if model in ("patlak", "logan", "ma1", "reference-logan", "suv", "suvr") else {}
    sigma = (
        np.sqrt(curves.clip(0) * curves.max() * 100 / (frames.duration_s * nuclide("C11").mean_decay(frames))) * 0.015
    )
    rng = np.random.default_rng(list(model.encode()))
    draws = curves + sigma * rng.standard_normal((n_draws, *curves.shape))
    return [Tacs(frames, tuple("abcd"), each, "Bq/mL", nuclide=nuclide("C11")) for each in draws], sigma, options


def tables(_, models=petrecon.kinetics.MODELS):
    """The mean stated error over the true spread, without and with a covariance."""
    for model in models:
        (draws, sigma, options), cells = noisy_tables(model), []
        for covariance in (None, np.array([np.diag(each**2) for each in sigma.T])):
            fits = [petrecon.fit(replace(each, covariance=covariance), model, **options).table() for each in draws]
            names = [name for name in ("VT", "BPND", "Ki", "MBF", "SUV", "SUVR") if name in fits[0]][:1]
            for name in names + [name for name in ("K1", "R1") if name in fits[0]]:
                values, errors = (np.array([each[key][1:] for each in fits]) for key in (name, f"{name}_se"))
                cells.append(f"{name} {np.mean(errors.mean(axis=0) / values.std(axis=0, ddof=1)):.2f}")
        print(
            f"| `{model}` | {', '.join(cells[: len(cells) // 2])} | {', '.join(cells[len(cells) // 2 :])} |", flush=True
        )


def maps(_):
    """Patlak's Ki in a coarse 2D head: the bootstrap errors of three scans, over the spread of 200."""
    phantom = load_phantom("head-fdg", labels=head(10))
    mean = petrecon.simulate(phantom, "prt-1-2d", counts=5e5, voxel_size_mm=4, frames="2x60,2x240,5x600", noise=False)
    options, expected = {"input": mean.truth.blood, "t_star_min": 10}, np.asarray(mean.counts)
    brain = (
        gaussian_blur(mean.truth.image.values[-1], 8, mean.grid.voxel_size_mm) > 0.3 * mean.truth.image.values[-1].max()
    )
    scans = [replace(mean, counts=np.random.default_rng(k).poisson(expected), truth=None) for k in range(200)]
    spread = np.std(
        [petrecon.fit(petrecon.reconstruct(each, motion="none"), "patlak", **options)["Ki"] for each in scans], axis=0
    )
    for scan in scans[:3]:
        image = petrecon.reconstruct(scan, motion="none")
        draws = (
            petrecon.reconstruct(scan, motion="none", choices=replace(Choices.of(image), bootstrap_seed=k))
            for k in range(20)
        )
        stated = petrecon.fit(image, "patlak", bootstrap=draws, **options)["Ki_se"]
        print(f"stated over true: {stated[brain].mean() / spread[brain].mean():.2f}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, parts = Path(sys.argv[1]).absolute(), {each.__name__: each for each in (bias, time, tables, maps)}
    folder.mkdir(parents=True, exist_ok=True)
    for part in sys.argv[2:] or parts:
        parts[part](folder)
