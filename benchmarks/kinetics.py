"""Parametric maps: their accuracy after each reconstruction, and the speed of the voxel fitters.

python benchmarks/kinetics.py CACHE_DIR [accuracy] [speed]    (about 4 minutes)
"""

import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from cases import CASES, image_of, options_for, scan_of
from measuring import fastest
from scipy.optimize import least_squares

from petrecon import DynamicImage, Frames, fit, load, save
from petrecon.files.tables import aligned
from petrecon.kinetics import feng_blood, image_derived_input, input_function
from petrecon.kinetics.models.prediction import tissue_curves
from petrecon.reconstruction import reconstruct_patlak

T_STAR_MIN = 9.0


def region(truth, name):
    return truth.labels.values == next(label for label, text in truth.labels.names.items() if text == name)


def errors(found, true, head, target):
    """RMS error in the head, where a failed voxel counts as 0, and the bias in one region in per cent."""
    found = np.nan_to_num(found)
    return np.sqrt(np.mean((found - true)[head] ** 2)), 100 * (found[target].mean() / true[target].mean() - 1)


def accuracy_row(cache, case):
    """Ki for FDG and BPND for raclopride, against the same fit of the noise-free, unblurred image."""
    scores = {}
    for draw in range(case.draws):
        scan = scan_of(case, draw)
        truth, images = scan.truth, {name: image_of(cache, case, draw, name) for name in ("ppxa", "sieves")}
        if "raclopride" in case.phantom:
            reference = replace(truth.labels, values=region(truth, "grey").astype(int))
            head, target = np.isin(truth.labels.values, [4, 5, 6, 7]), region(truth, "striatum")
            maps = {
                name: fit(each, "srtm2", reference=reference, fixed={"k2prime": 0.37})["BPND"]
                for name, each in (images | {"true": truth.image}).items()
            }
        else:
            head, target = truth.labels.values > 0, region(truth, "grey")
            maps = {
                name: fit(each, "patlak", input=truth.blood, t_star_min=T_STAR_MIN)["Ki"]
                for name, each in (images | {"true": truth.image}).items()
            }
            if draw == 0 and scan.grid.shape[0] == 1:
                maps["direct"] = reconstruct_patlak(
                    replace(scan, truth=None), truth.blood, t_star_min=T_STAR_MIN, **options_for(scan)
                )["Ki"]
            derived = image_derived_input(images["ppxa"], diameter_mm=8.0)
            maps["image input"] = fit(images["ppxa"], "patlak", input=derived, t_star_min=T_STAR_MIN)["Ki"]
        true = maps.pop("true")
        for name, values in maps.items():
            scores.setdefault(name, []).append(errors(values, true, head, target))
    means = {
        name: np.mean(scores.get(name, [[np.nan] * 2]), axis=0) for name in ("ppxa", "sieves", "direct", "image input")
    }
    row = {"case": case.name} | {
        f"{name} RMS/sieves": rms / means["sieves"][0] for name, (rms, _) in means.items() if name != "sieves"
    }
    return row | {f"{name} bias %": bias for name, (_, bias) in means.items()}


def speed():
    rng, frames, blood = np.random.default_rng(0), Frames.parse("6x10,4x30,4x60,4x120,9x300"), feng_blood(3600.0)
    source = input_function(blood)
    in_blood = source.whole_blood.on_frames(frames)

    def noisy(parameters, repeats=1):
        curves = np.repeat(tissue_curves(parameters, source.plasma, in_blood, frames), repeats, axis=0)
        return (
            curves
            + rng.standard_normal(curves.shape) * 0.05 * np.sqrt(curves * curves[:, -1:] * 300 / frames.duration_s)
        ).astype(np.float32)

    def as_image(curves):
        return DynamicImage(
            np.ascontiguousarray(curves.T).reshape(len(frames), -1, 100, 100), np.eye(4), frames, "Bq/mL", True
        )

    curves = noisy(np.array([0.1, 0.13, 0.06, 0.01, 0.05]) * rng.uniform(0.5, 1.5, (20000, 5)))
    options = {"input": blood, "delay_s": 0.0, "weights": "duration"}
    result = fit(as_image(curves), "2tcm", **options)
    ours = fastest(lambda: fit(as_image(curves), "2tcm", **options), 3) / len(curves)
    root, limits, costs = np.sqrt(frames.duration_s), np.array(list(result.settings["bounds"].values())).T, []

    def residual(p, curve):
        return (tissue_curves(p, source.plasma, in_blood, frames)[0] - curve) * root

    theirs = (
        fastest(
            lambda: costs.extend(
                2 * least_squares(residual, [0.1, 0.1, 0.1, 0.01, 0.05], bounds=limits, args=(c,)).cost
                for c in curves[:500]
            ),
            1,
        )
        / 500
    )
    found = np.stack([result[name].ravel() for name in ("K1", "k2", "k3", "k4", "vB")], axis=1)
    no_worse = np.mean(
        [np.square(residual(p, c)).sum() <= cost * (1 + 1e-4) for p, c, cost in zip(found, curves, costs)]
    )
    print(
        f"2TCM: {1e6 * ours:.0f} us per voxel, SciPy {1e6 * theirs:.0f} us: {theirs / ours:.0f} times faster; "
        f"residual no worse (1e-4) in {no_worse:.1%}"
    )

    million = noisy(np.array([0.1, 0.13, 0.03, 0.05, 0.05]) * rng.uniform(0.5, 1.5, (1000, 5)), 1000)
    reference = tissue_curves(np.array([0.1, 0.13, 0, 0, 0.05]), source.plasma, in_blood, frames)[0]
    with tempfile.TemporaryDirectory() as folder:
        save(as_image(million), Path(folder, "image.nii.gz"))
        reading, image = fastest(lambda: load(Path(folder, "image.nii.gz")), 3), load(Path(folder, "image.nii.gz"))
    for model, given in (("patlak", {"input": blood}), ("srtm2", {"reference": reference})):
        for errors in (False, True):
            seconds = fastest(partial(fit, image, model, errors=errors, **given), 3)
            print(f"{model}, a million voxels, {errors=}: {seconds:.2f} s, {seconds / reading:.2f} of reading them")


def show(rows):
    print(aligned({name: [row[name] for row in rows] for name in rows[0]}), end="\n\n", flush=True)


if __name__ == "__main__":
    if "accuracy" in (sys.argv[2:] or ["accuracy"]):
        show([accuracy_row(Path(sys.argv[1]), case) for case in CASES])
    if "speed" in (sys.argv[2:] or ["speed"]):
        speed()
