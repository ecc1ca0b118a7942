"""The default against baselines that are tuned on the truth, on the scenes that it was not tuned on.

python benchmarks/quality.py CACHE_DIR [baselines] [scenes] [organ] [scaled] [lesions] [rate_constants]

It takes about 40 minutes on two cores. Scans and the baselines' errors are kept in CACHE_DIR.
"""

import json
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from rate_constants import rate_constants
from scenes import KINDS, STATIC, USUAL, lesion_scene, measured, scanner, scene, with_bladder_at
from scipy import ndimage

import petrecon
from petrecon.simulation import load_phantom
from petrecon.simulation.baselines import best_on_truth
from petrecon.simulation.scores import frame_mse, region_curves, summary_mse

BASELINES = ("sieves", "osem", "kernel-em", "pca-em", "rdp")
SCENES = [(name, seed) for seed in (1, 3) for name, kind in KINDS.items() if not kind.is_3d]
SCENES += [("head-3d", 1), ("pelvis-3d", 3), ("static-head-3d", 1)]


def scan_of(cache, name, seed):
    if not (path := cache / f"{name}-{seed}.h5").exists():
        petrecon.save(scene(name, seed), path)
    return petrecon.load(path)


def default(scan, **options):
    return petrecon.reconstruct(replace(scan, truth=None), **options)


def baseline_mse(cache, name, seed, method):
    """Per frame. With one frame, ML-EM + PCA is sieves."""
    method = "sieves" if method == "pca-em" and KINDS[name].frames == STATIC else method
    if not (path := cache / f"{name}-{seed}-{method}.json").exists():
        scan = scan_of(cache, name, seed)
        image, chosen = best_on_truth(replace(scan, truth=None), scan.truth, method, motion="none")
        path.write_text(json.dumps({"mse": frame_mse(image, scan.truth).tolist(), "chosen": chosen}))
    return np.array(json.loads(path.read_text())["mse"])


def baselines(cache):
    for name, seed in SCENES:
        for method in BASELINES:
            baseline_mse(cache, name, seed, method)


def scenes(cache):
    print("| Scene | Trues |", " | ".join(BASELINES), "| Worst frame / OSEM | Blood's peak |")
    dynamic = []
    for name, seed in SCENES:
        scan = scan_of(cache, name, seed)
        image, truth, others = default(scan), scan.truth, {m: baseline_mse(cache, name, seed, m) for m in BASELINES}
        errors, counted = frame_mse(image, truth), scan.counts.totals > 0
        ratios = [summary_mse(errors, truth) / summary_mse(others[method], truth) for method in BASELINES]
        dynamic += [ratios] * (scan.n_frames > 1)
        found, true = region_curves(image, truth), region_curves(truth.image, truth)
        peak = f"{found['artery'].max() / true['artery'].max():.2f}" if "artery" in true and scan.n_frames > 1 else ""
        figures = " | ".join(f"{each:.2f}" for each in (*ratios, (errors[counted] / others["osem"][counted]).max()))
        print(f"| {name} | {scan.metadata['Scene']} | {figures} | {peak} |", *image.metadata["petrecon"]["warnings"])
    print("| Mean of the dynamic scenes | |", " | ".join(f"{each:.2f}" for each in np.mean(dynamic, axis=0)), "|")


def organ(_):
    """The noise over draws in a static pelvis, over 5 cm from the bladder, with the same trues from the rest."""
    phantom, model = replace(load_phantom("pelvis"), frames=petrecon.Frames.parse(STATIC)), scanner(390, 6.0)
    labels = petrecon.simulate(phantom, model, noise=False).truth.labels
    masks = {name: labels.values == label for label, name in labels.names.items()}
    depth_mm = {name: ndimage.distance_transform_edt(mask, labels.voxel_size_mm) for name, mask in masks.items()}
    far = (depth_mm["muscle"] > 7) & (ndimage.distance_transform_edt(~masks["bladder"], labels.voxel_size_mm) > 50)
    for counts in (3e5, 3e6):
        noise = []
        for filled in (with_bladder_at(phantom, 1), with_bladder_at(phantom, 50)):
            draws = (np.random.default_rng([7, draw]) for draw in range(6))
            values = np.array(
                [default(measured(filled, model, counts, rng, hot=["bladder"])).values[0][far] for rng in draws]
            )
            noise.append(np.sqrt(values.var(axis=0, ddof=1).mean()) / values.mean())
        print(f"{counts / 1e6:g} M trues: the noise is {noise[0]:.1%} without the organ, and {noise[1]:.1%} at 50:1")


def scaled(cache):
    """The same counts as other programs store them."""
    for name, seed in (("head-fdg", 3), ("static-torso", 1)):
        scan = scan_of(cache, name, seed)
        counts, background, factors = (np.asarray(each) for each in (scan.counts, scan.background, scan.factors))
        stored = {f"x {k:g}": (k * counts, k * background, k * factors) for k in (8, 7.3, 0.05)}
        stored["x 7.3, rounded"] = (np.rint(7.3 * counts), 7.3 * background, 7.3 * factors)
        stored["precorrected"] = (counts / factors, background / factors, None)
        own = summary_mse(frame_mse(default(scan), scan.truth), scan.truth)
        for how, (y, b, f) in stored.items():
            image = default(replace(scan, counts=y, background=b, factors=f, mu_map=None if f is None else scan.mu_map))
            print(
                f"{name}, {how}: {summary_mse(frame_mse(image, scan.truth), scan.truth) / own:.2f} of the counts' MSE"
            )


def _readings(image, truth):
    """Of each lesion in the last frame, over the truth: its mean, and that of its inner half radius."""
    for label, name in list(truth.labels.names.items())[1:]:
        depth = ndimage.distance_transform_edt(truth.labels.values == label, truth.labels.voxel_size_mm)
        parts = (depth > 0, depth > 0.5 * depth.max())
        yield name.partition(",")[0], [image.values[-1][m].mean() / truth.image.values[-1][m].mean() for m in parts]


def _contrast_and_noise(scans, **options):
    """The share of the lesions' contrast that is kept, and the body's relative noise over the draws."""
    truth, labels = scans[0].truth.image.values[0], scans[0].truth.labels
    images = np.array([default(each, **options).values[0] for each in scans])
    body = ndimage.distance_transform_edt(labels.values == 1, labels.voxel_size_mm) > 15
    contrasts = [each[..., labels.values > 1].mean() / each[..., body].mean() - 1 for each in (images, truth)]
    return contrasts[0] / contrasts[1], np.sqrt(images[:, body].var(axis=0, ddof=1).mean()) / images[:, body].mean()


def lesions(_):
    for frames, counts, is_3d in (
        (STATIC, 5e6, False),
        (USUAL, 1e7, False),
        (STATIC, 1e8, True),
        (KINDS["head-3"].frames, 1e8, True),
    ):
        scan = lesion_scene((12, 14, 17, 22), frames, counts, 1, is_3d=is_3d)
        found = (f"{name} {mean:.0%}, {centre:.0%}" for name, (mean, centre) in _readings(default(scan), scan.truth))
        print(f"{scan.n_frames} frames, {2 + is_3d}D:", "; ".join(found))
    for counts, is_3d in ((1e5, False), (3e5, False), (2e6, True)):
        scans = [lesion_scene((8, 9, 10) * 2, STATIC, counts, 3, is_3d=is_3d, draw=draw) for draw in range(5)]
        contrast, noise = _contrast_and_noise(scans)
        curve = [_contrast_and_noise(scans, method="rdp", strength=each) for each in (27, 9, 3, 1, 1 / 3)]
        at_equal_noise = np.interp(np.log(noise), np.log([each[1] for each in curve]), [each[0] for each in curve])
        print(
            f"8 to 10 mm, {counts / 1e6:g} M, {2 + is_3d}D: {contrast:.0%} of the contrast at {noise:.1%} noise;",
            end=" ",
        )
        print(f"RDP {at_equal_noise:.0%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, parts = (
        Path(sys.argv[1]),
        {each.__name__: each for each in (baselines, scenes, organ, scaled, lesions, rate_constants)},
    )
    folder.mkdir(parents=True, exist_ok=True)
    for part in sys.argv[2:] or parts:
        parts[part](folder)
