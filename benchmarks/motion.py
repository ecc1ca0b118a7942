"""Motion correction on real anatomy in 3D, with traces that were measured on other people.

python benchmarks/motion.py WORK_DIR [heads] [offset] [sudden] [mmr] [time]    (about 45 minutes on two cores)

The estimator was developed on heads 1 to 4. These cases use others.
"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from heads import PUBLIC, head_scan
from measuring import ROOT, run_measured

import petrecon
from petrecon.corrections import load_motion, realign
from petrecon.data import Motion
from petrecon.geometry.poses import distance_mm, moments_of
from petrecon.kernels.filters import gaussian_blur
from petrecon.reconstruction import Choices
from petrecon.simulation.scores import frame_mse, region_curves, summary_mse

CASES = [("fdg", 5, False, 6), ("raclopride", 6, False, 1), ("fdg", 7, True, 7), ("raclopride", 8, True, 8)]
CASES += [("fdg", 12, False, 10), ("raclopride", 11, False, 5), ("fdg", 10, True, 2), ("raclopride", 9, True, 0)]
BRAIN = ("white", "cortex", "cerebellum", "brainstem", "limbic", "pallidum", "thalamus", "striatum")


def reconstructed(path, label="default", **options):
    """Kept beside the scan."""
    scan, kept = petrecon.load(path), path.with_name(f"{path.stem}-{label}.nii")
    if not kept.exists():
        petrecon.save(petrecon.reconstruct(replace(scan, truth=None), **options), kept)
    return scan, petrecon.load(kept)


def mask(truth, names):
    return np.isin(truth.labels.values, [label for label, name in truth.labels.names.items() if name in names])


def mse(image, truth):
    return summary_mse(frame_mse(image, truth), truth)


def map_error(image, truth, tracer):
    """The RMS error of Ki in the brain, or of BPND in the deep nuclei, against the same fit of the true image."""
    where = mask(truth, BRAIN if tracer == "fdg" else ("striatum", "pallidum", "thalamus"))
    inside, reference = (
        replace(truth.labels, values=each.astype(int)) for each in (where, mask(truth, ["cerebellum"]))
    )

    def fitted(each):
        if tracer == "fdg":
            return petrecon.fit(each, "patlak", input=truth.blood, t_star_min=10, mask=inside)["Ki"][where]
        return petrecon.fit(each, "srtm2", reference=reference, fixed={"k2prime": 0.37}, mask=inside)["BPND"][where]

    return float(np.sqrt(np.mean(np.square(np.nan_to_num(fitted(image)) - np.nan_to_num(fitted(truth.image))))))


def pose_errors_mm(scan, image):
    found, true, times = Choices.of(image).motion, scan.truth.motion, (scan.frames.start_s, scan.frames.end_s)
    poses = (each.in_scanner(each.mean_parameters(*times), scan.to_ras, np.zeros(3)) for each in (found, true))
    return distance_mm(*poses, moments_of(scan.grid.points_mm(mask(scan.truth, BRAIN))))


def registered_osem(path):
    """Each frame alone, then `realign`, then the filter that is best on the truth."""
    scan, image = reconstructed(path, "osem", method="osem", motion="none")
    aligned = np.nan_to_num(realign(image)[0].values)
    filtered = (replace(image, values=gaussian_blur(aligned, mm, image.voxel_size_mm)) for mm in range(2, 11))
    return min(filtered, key=lambda each: mse(each, scan.truth))


def heads(work):
    print("| Case | Largest move, mm | MSE / still | OSEM's | Map's error / still | OSEM's | Worst pose, mm |")
    for tracer, number, tof, trace in CASES:
        still = reconstructed(head_scan(work, tracer, number, tof=tof))[1]
        scan, moved = reconstructed(path := head_scan(work, tracer, number, tof=tof, trace=trace))
        truth, images = scan.truth, (moved, registered_osem(path))
        ratios = [mse(each, truth) / mse(still, truth) for each in images]
        ratios += [map_error(each, truth, tracer) / map_error(still, truth, tracer) for each in images]
        worst_mm = pose_errors_mm(scan, moved)[scan.counts.totals >= 1e6].max()
        figures = " | ".join(f"{each:.2f}" for each in (*ratios, worst_mm))
        left = "" if not still.metadata["petrecon"]["motion"]["corrected"] else " the still scan was moved!"
        print(
            f"| {tracer}{', TOF' * tof} | {max(moved.metadata['petrecon']['motion_mm']):.1f} | {figures} |{left}",
            flush=True,
        )


def offset(work):
    for tracer, number, _, _ in CASES[:2]:
        shift, angles = 6 * np.array([1, -2, 2]) / 3, np.radians(4) * np.array([2, 1, -2]) / 3
        path = head_scan(work, tracer, number, tof=False, name="-offset", motion=Motion([[*shift, *angles]], [0.0]))
        (scan, image), still = reconstructed(path), reconstructed(head_scan(work, tracer, number, tof=False))[1]
        found, usual = region_curves(image, scan.truth), region_curves(still, scan.truth)
        changes = {
            name: found[name] @ scan.frames.duration_s / (usual[name] @ scan.frames.duration_s) - 1 for name in BRAIN
        }
        worst = max(changes, key=lambda name: abs(changes[name]))
        print(f"{tracer}, μ-map 6 mm and 4 degrees off: at most {changes[worst]:+.1%} ({worst}); pose within", end=" ")
        print(f"{pose_errors_mm(scan, image).max():.2f} mm", flush=True)


def sudden(work):
    move = Motion([[0] * 6, [3, -2, 6.5, 0.04, 0, 0.02]], [0.0, 2693.0])  # in the frame from 2400 to 3000 s
    tracer, number = CASES[0][:2]
    scan, image = reconstructed(head_scan(work, tracer, number, tof=False, name="-sudden", motion=move))
    still = reconstructed(head_scan(work, tracer, number, tof=False))[1]
    ratios = frame_mse(image, scan.truth) / frame_mse(still, scan.truth)
    print(
        f"a move of {max(image.metadata['petrecon']['motion_mm']):.1f} mm within a frame: its MSE is {ratios[14]:.2f}",
        end=" ",
    )
    print(
        f"times the still scan's, and the whole scan's {mse(image, scan.truth) / mse(still, scan.truth):.2f}",
        flush=True,
    )


def mmr(work):
    sys.path.insert(0, str(ROOT / "tests"))
    from helpers import shifted_mmr_events

    for rings in (0, 1, 2, -3):
        header = shifted_mmr_events(PUBLIC / "stir/mmr_listmode", work, rings)
        options = ("--method", "osem", "--iterations", 1, "--voxel-size", 6, "--fov", 360, "--force")
        run_measured("reconstruct", header, *options, "-o", work / "mmr.nii")
        last = load_motion(work / "mmr_motion.tsv").parameters[-1]
        print(
            f"mMR events moved by {-4.0625 * rings:.2f} mm along S: found {np.round(last[:3], 2).tolist()} mm",
            flush=True,
        )


def time(work):
    tracer, number, _, trace = CASES[0]
    scans = [head_scan(work, tracer, number, tof=False, trace=each) for each in (None, trace)]
    runs = [[run_measured("reconstruct", each, "-o", work / "time.nii", "--force")[0] for each in scans] for _ in "12"]
    still, moved = np.min(runs, axis=0)
    print(f"a moving head takes {moved:.1f} s, which is {moved / still:.2f} times a still one's")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, parts = Path(sys.argv[1]).absolute(), {each.__name__: each for each in (heads, offset, sudden, mmr, time)}
    folder.mkdir(parents=True, exist_ok=True)
    for part in sys.argv[2:] or parts:
        parts[part](folder)
