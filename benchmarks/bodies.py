"""Torsos that breathe or creep: what the fields win back, with the true ones and with those from the counts.

python benchmarks/bodies.py [SEED ...]

A seed draws the organs' sizes and places, the size of the motion and the breaths. The parameters were chosen on seed 0.
Odd seeds are FDG, scored by the Ki of three 10 mm lesions by the diaphragm; even ones a first pass, scored by the
wall's K1.
"""

import sys
import time
import warnings
from dataclasses import replace

import numpy as np

import petrecon
from petrecon.geometry import Frames, ImageGrid, Scanner, ScannerModel, SinogramLayout
from petrecon.geometry.layout import span_segments
from petrecon.simulation import load_phantom

RING = Scanner(
    name="torso ring",
    n_rings=16,
    n_detectors=240,
    radius_mm=330,
    ring_spacing_mm=8,
    resolution_fwhm_mm=6.5,
    energy_resolution=0.15,
    energy_window_kev=(425, 650),
)
LAYOUT = SinogramLayout(scanner=RING, segments=span_segments(5, 7), n_views=60, n_bins=91, bin_size_mm=4.2)
MODEL = ScannerModel(LAYOUT, ImageGrid((31, 90, 90), (4, 4.2, 4.2)))


def torso(seed):
    rng, whole = np.random.default_rng(seed), load_phantom("torso")
    scale, shift = rng.uniform(0.85, 1.0, 3), np.array([0, 0, rng.uniform(-8, 8)])
    places = iter([(80, 5, 10), (60, -30, 0), (95, 20, 30)])

    def varied(region):
        shapes = [
            replace(s, centre_mm=tuple(scale * s.centre_mm + shift), half_sizes_mm=tuple(scale * s.half_sizes_mm))
            for s in region.shapes
        ]
        if "lesion" in region.name or region.name == "node":
            shapes = [replace(shapes[0], centre_mm=tuple(scale * next(places) + shift), half_sizes_mm=(5, 5, 5))]
            region = replace(region, K1=0.5, k2=0.5, k3=0.12)
        if region.name == "myocardium" and seed % 2 == 0:
            region = replace(region, K1=0.9, k2=0.15, k3=0.0)
        return replace(region, shapes=tuple(shapes))

    frames = Frames.parse("2x30,2x120,5x300" if seed % 2 else "4x15,2x30,5x60")
    return replace(whole, regions=tuple(map(varied, whole.regions)), frames=frames, fov_mm=None), rng.uniform(10, 20)


def rate_constant(image, truth, seed):
    curves = petrecon.tacs(image, truth.labels)
    if seed % 2:
        found = petrecon.fit(curves, "patlak", input=truth.blood, t_star_min=5)["Ki"]
        return np.mean([ki for name, ki in zip(curves.names, found) if "lesion" in name or name == "node"])
    return petrecon.fit(curves, "1tcm", input=truth.blood)["K1"][list(curves.names).index("myocardium")]


def scored(scan, seed, motion):
    start = time.perf_counter()
    image = petrecon.reconstruct(scan, motion=motion)
    seconds, truth = time.perf_counter() - start, scan.truth
    errors = np.square(image.values - truth.image.values)[:, 3:-3].mean(axis=(1, 2, 3))
    return np.average(errors, weights=scan.frames.duration_s), rate_constant(image, truth, seed), seconds, image


def main(seeds):
    for seed in seeds:
        phantom, breath_mm = torso(seed)
        still = petrecon.simulate(phantom, MODEL, counts=6e6, seed=seed)
        petrecon.reconstruct(still.select_frames([0, 1]), iterations=2)  # loads the kernels
        (mse, k, seconds, image), unsought = scored(still, seed, "auto"), scored(still, seed, "none")
        same = np.array_equal(image.values, unsought[3].values)
        print(
            f"seed {seed}, still: the same image: {same}; looking for motion takes {seconds / unsought[2]:.2f} times "
            f"as long"
        )
        for motion in (f"breathing:{breath_mm:.1f}", "creep:10"):
            scan = petrecon.simulate(phantom, MODEL, counts=6e6, seed=seed, motion=motion)
            added, blurred_k = scored(scan, seed, "none")[:2]
            print(
                f"  {motion}, uncorrected: MSE {added / mse:.2f} and rate constant {blurred_k / k:.2f} times the "
                f"still scan's"
            )
            for name, given in (("true", scan.truth.fields), ("estimated", "auto")):
                own, own_k, own_seconds, image = scored(scan, seed, given)
                line = f"    {name} fields: {(added - own) / (added - mse):.0%} won back, "
                line += f"rate constant {own_k / k - 1:+.0%}, time {own_seconds / seconds:.1f}"
                if name == "estimated" and (signal := image.metadata["petrecon"]["motion"].get("breathing")):
                    true = np.interp(signal["time"], *scan.truth.fields.signal.T)
                    line += f", signal's correlation {np.corrcoef(true, signal['amplitude'])[0, 1]:.2f}"
                print(line, flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main([int(each) for each in sys.argv[1:]] or [1, 2])
