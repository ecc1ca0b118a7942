"""A cylinder over three beds, and Ki from six passes over a torso. It takes about 15 minutes.

python benchmarks/beds.py
"""

import warnings

import numpy as np
from scipy import ndimage

import petrecon
from petrecon.geometry import ImageGrid, Scanner, ScannerModel, SinogramLayout
from petrecon.geometry.layout import span_segments

SCANNER = Scanner(name="ring", n_rings=16, n_detectors=192, radius_mm=400, ring_spacing_mm=8, resolution_fwhm_mm=8)
LAYOUT = SinogramLayout(scanner=SCANNER, segments=span_segments(3, 13), n_views=96, n_bins=65)
MODEL = ScannerModel(LAYOUT, ImageGrid((31, 64, 64), (4.0, 6.5, 6.5)))
N_DRAWS = 8


def cylinder():
    scans = [
        petrecon.simulate("cylinder", MODEL, frames="360", beds=3, counts=2e7, seed=seed) for seed in range(N_DRAWS)
    ]
    inside, z_mm = scans[0].grid.disc(75), np.abs(scans[0].grid.axis_mm(0))
    ratios = np.array(
        [(petrecon.reconstruct(each).values / each.truth.image.values.max())[0][:, inside] for each in scans]
    )
    means, noise = ratios.mean(axis=2)[:, z_mm <= 104], np.sqrt(ratios.var(axis=0, ddof=1).mean(axis=1))
    overlaps, centres = np.abs(z_mm - 32) <= 8, (z_mm <= 8) | (np.abs(z_mm - 64) <= 8)
    print(
        f"cylinder: slices are within {np.abs(means / means.mean() - 1).max():.1%} of their mean, {means.mean():.3f};"
    )
    print(f"  noise {noise[overlaps].mean():.2%} in the overlaps, {noise[centres].mean():.2%} at the beds' centres")


def ki_errors(counts, seed):
    """By method and region. Regions are scored over two PSF widths from their edges."""
    frames = petrecon.Frames(900 + 450 * np.arange(6), np.full(6, 450))
    scan = petrecon.simulate("torso", MODEL, frames=frames, beds=3, counts=counts, seed=seed)
    truth, options = scan.truth, {"input": scan.truth.blood, "t_star_min": 15}
    maps = {
        "default": petrecon.fit(petrecon.reconstruct(scan), "patlak", **options),
        "direct": petrecon.reconstruction.reconstruct_patlak(scan, **options),
        "OSEM": petrecon.fit(petrecon.reconstruct(scan, method="osem", iterations=8, subsets=8), "patlak", **options),
    }
    # Patlak's line is not Ki itself before equilibrium, so the same fit of each region's true curve is the reference.
    one_bed = petrecon.simulate("torso", MODEL, frames=frames, noise=False).truth
    wanted, errors = petrecon.fit(one_bed.image, "patlak", **options)["Ki"], {}
    for label, name in truth.labels.names.items():
        core, own = (
            ndimage.distance_transform_edt(each.labels.values == label, each.labels.voxel_size_mm) > 16
            for each in (truth, one_bed)
        )
        if own.sum() > 50 and truth.parameters[name]["k3"]:
            errors |= {(key, name): np.nanmean(each["Ki"][core]) / wanted[own].mean() - 1 for key, each in maps.items()}
    return errors


def passes(counts):
    """`counts` are those of the last pass, of 150 s per bed: 100 million are 220,000 per second."""
    draws = [ki_errors(counts, seed) for seed in range(3)]
    for method, region in sorted(draws[0]):
        errors = ", ".join(f"{each[method, region]:+.2%}" for each in draws)
        print(f"{counts / 1e6:g} M, {method}, {region}: {errors}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cylinder()
    passes(1e8)
    passes(2e7)
