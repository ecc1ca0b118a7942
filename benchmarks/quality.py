"""Image quality with default settings, against baselines that are tuned on the truth.

python benchmarks/quality.py CACHE_DIR    (about an hour on two cores; reconstructions are kept in CACHE_DIR)
"""

import sys
from pathlib import Path

import numpy as np
from cases import CASES, OTHER_CASES, RARE_CASES, image_of, scan_of
from scipy import ndimage

from petrecon._tables import aligned
from petrecon.simulation.scores import arrived, frame_mse, frame_ssim, region_curves, summary_mse

STRENGTH_STEP = 1.4
DIP_FRAMES, AROUND_DIP = [10, 11, 12], [8, 9, 13, 14]


def artery_peaks(image, truth):
    """The peak of the curve over its true peak: in the artery's inner half, and in all of it."""
    mask = truth.labels.values == next(label for label, name in truth.labels.names.items() if name == "artery")
    depth = ndimage.distance_transform_edt(mask, truth.labels.voxel_size_mm)
    return [
        image.values[:, part].mean(axis=1).max() / truth.image.values[:, part].mean(axis=1).max()
        for part in (depth > 0.5 * depth.max(), mask)
    ]


def scores(cache, case, method):
    """Means over the draws."""
    rows = []
    for draw in range(case.draws):
        image, truth = image_of(cache, case, draw, method), scan_of(case, draw).truth
        curves, true, after = region_curves(image, truth), region_curves(truth.image, truth), arrived(truth)
        row = {"mse": frame_mse(image, truth), "ssim": frame_ssim(image, truth), "artery": artery_peaks(image, truth)}
        row["grey"] = 100 * (curves["grey"][after].sum() / true["grey"][after].sum() - 1)
        if case.extras:
            row["washout"] = np.sqrt(np.mean((curves["washout-lesion"] - true["washout-lesion"]) ** 2))
            row["dip"] = 100 * (1 - curves["dip"][DIP_FRAMES].mean() / curves["dip"][AROUND_DIP].mean())
        rows.append(row)
    return {name: np.mean([row[name] for row in rows], axis=0) for name in rows[0]}


def excess_over_best_strength(cache, case):
    """On the first draw, go down and then up in steps for as long as the MSE falls."""
    truth = scan_of(case, 0).truth

    def error(steps):
        return summary_mse(frame_mse(image_of(cache, case, 0, "ppxa", round(STRENGTH_STEP**steps, 2)), truth), truth)

    best = 0
    for direction in (-1, 1):
        while best * direction >= 0 and error(best + direction) < error(best):
            best += direction
    return error(0) / error(best)


def main_row(cache, case):
    ours, sieves, kernel = (scores(cache, case, method) for method in ("ppxa", "sieves", "kernel-em"))
    truth = scan_of(case, 0).truth
    return {
        "case": case.name,
        "MSE/sieves": summary_mse(ours["mse"] / sieves["mse"], truth),
        "MSE/kernel EM": summary_mse(ours["mse"] / kernel["mse"], truth),
        "worst frame MSE/sieves": (ours["mse"] / sieves["mse"]).max(),
        "least SSIM gain": (ours["ssim"] - sieves["ssim"]).min(),
        "MSE/best strength": excess_over_best_strength(cache, case),
        "artery centre": ours["artery"][0],
        "(sieves)": sieves["artery"][0],
        "whole artery": ours["artery"][1],
        "(sieves) ": sieves["artery"][1],
        "grey bias %": ours["grey"],
        "(sieves)  ": sieves["grey"],
    }


def rare_row(cache, case):
    ours, sieves = (scores(cache, case, method) for method in ("ppxa", "sieves"))
    return {
        "case": case.name,
        "washout RMS/sieves": ours["washout"] / sieves["washout"],
        "dip depth %": ours["dip"],
        "(sieves)": sieves["dip"],
    }


def other_row(cache, case):
    truth = scan_of(case, 0).truth
    ours, sieves = (frame_mse(image_of(cache, case, 0, method), truth) for method in ("ppxa", "sieves"))
    return {
        "case": case.name,
        "MSE/sieves": summary_mse(ours / sieves, truth),
        "MSE/best strength": excess_over_best_strength(cache, case),
    }


def show(rows):
    print(aligned({name: [row[name] for row in rows] for name in rows[0]}), end="\n\n", flush=True)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    show([rare_row(folder, case) for case in RARE_CASES])
    show([other_row(folder, case) for case in OTHER_CASES])
    table = [main_row(folder, case) for case in CASES]
    show(table)
    print("mean MSE over sieves", np.mean([row["MSE/sieves"] for row in table]))
    print("mean MSE over kernel EM", np.mean([row["MSE/kernel EM"] for row in table]))
