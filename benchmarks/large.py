"""Whole studies on large scanners: time, peak memory, and the estimate of memory that admits them. Linux only.

python benchmarks/large.py WORK_DIR [mmr] [vision]    (about half an hour and 15 GB of disk)

The counts are drawn event by event from a few tissues' projections, which is far quicker than `simulate`. That serves
for time and memory. It does not serve for quality, since the reconstruction's own projector makes them.
"""

import json
import sys
from pathlib import Path

import numpy as np
from heads import head
from measuring import run_measured

import petrecon
from petrecon.corrections import attenuation_factors
from petrecon.data import Counts, Sinograms, Volume
from petrecon.data.sinograms import SparseSinogram, ray_major
from petrecon.geometry import load_scanner
from petrecon.geometry.grid import scanner_to_ras
from petrecon.projection import Projector
from petrecon.simulation import load_phantom
from petrecon.simulation.painting import Painting

FRAMES = petrecon.Frames.parse("6x10,4x30,4x60,3x120,2x180,5x480")
TISSUES = (("white",), ("cortex", "cerebellum", "thalamus", "striatum", "limbic"), ("vessels",))  # and the rest
RANDOMS, PSF_MM = 0.2, 4.0


def tissues(grid):
    """Their images and the μ-map, and their counts per frame and per unit of sensitivity."""
    phantom, to_ras = load_phantom("head-fdg", labels=head(9)), scanner_to_ras("HFS")
    painting = Painting(phantom, grid, to_ras, FRAMES)
    labels, names = painting.labels(), np.array(["", *(each.name for each in phantom.regions)])
    masks = [np.isin(names, each)[labels] for each in TISSUES]
    masks = [each for each in (*masks, (labels > 0) & ~np.any(masks, axis=0)) if each.any()]
    curves = [[frame[each].mean() for each in masks] for frame in map(painting.activity, range(len(FRAMES)))]
    mu_map = Volume(painting.mu_per_mm(), grid.affine(to_ras), "1/mm", grid=grid)
    return np.array(masks, np.float32), mu_map, curves * FRAMES.duration_s[:, None]


def study(path, scanner, voxel_mm, prompts):
    model, rng = load_scanner(scanner), np.random.default_rng(0)
    layout, grid = model.layout, model.grid.resized(voxel_size_mm=voxel_mm, fov_mm=290)
    images, mu_map, curves = tissues(grid)
    factors, projector = attenuation_factors(mu_map, layout), Projector(layout, grid, psf_fwhm_mm=PSF_MM)
    trues = curves @ np.tensordot(images, projector.without_tof().adjoint(factors), 3)
    curves, randoms = curves * (1 - RANDOMS) * prompts / trues.sum(), trues * RANDOMS * prompts / trues.sum()
    parts = [[] for _ in curves]
    for views in np.array_split(np.arange(layout.n_views), 25):
        means = [ray_major(each * factors[:, views]) for each in projector.forward(images, views)]
        sums, shape = [np.cumsum(each.clip(0), dtype=float) for each in means], means[0].shape
        for own, amounts, n in zip(parts, curves, randoms * len(views) / layout.n_views):
            drawn = [np.sort(rng.uniform(0, each[-1], rng.poisson(k * each[-1]))) for k, each in zip(amounts, sums)]
            events = [*map(np.searchsorted, sums, drawn), rng.integers(len(sums[0]), size=rng.poisson(n))]
            own.append(SparseSinogram.from_sorted(*np.unique(np.concatenate(events), return_counts=True), *shape))
    scan = petrecon.Scan(
        counts=Counts((len(FRAMES), *layout.shape), lambda t: SparseSinogram.joined(parts[t])),
        layout=layout,
        frames=FRAMES,
        factors=factors,
        background=Sinograms(
            (len(FRAMES), *factors.shape), lambda t: np.full(factors.shape, randoms[t] / factors.size, "f")
        ),
        grid=grid,
        psf_fwhm_mm=PSF_MM,
        patient_position="HFS",
        mu_map=mu_map,
        corrections=("normalisation", "attenuation", "randoms"),
    )
    petrecon.save(scan, path)


def run(work, scanner, voxel_mm, prompts, *options):
    if not (path := work / f"{scanner}.h5").exists():
        study(path, scanner, voxel_mm, prompts)
    seconds, peak = run_measured("reconstruct", path, *options, "-o", work / f"{scanner}.nii", "--force", echoes=True)
    scan, record = petrecon.load(path), json.loads((work / f"{scanner}.json").read_text())["petrecon"]
    print(
        f"{scanner}, {scan.grid.describe()}, {prompts / 1e6:g} M prompts, {' '.join(map(str, options))}: "
        f"{record['iterations']} iterations of {record['time_basis']['rank']} components; {seconds:.0f} s; "
        f"peak {peak / 1e9:.2f} GB, estimated as {record['memory_estimate_gb']:.2f}",
        *record["warnings"],
        flush=True,
    )


if __name__ == "__main__":
    folder = Path(sys.argv[1]).absolute()
    folder.mkdir(parents=True, exist_ok=True)
    if "mmr" in (sys.argv[2:] or ["mmr"]):
        run(folder, "mmr", 2.08626, 2e8, "--memory", "8GB")
    if "vision" in (sys.argv[2:] or ["vision"]):
        run(folder, "vision-600", 1.65, 3e8, "--memory", "20GB", "--iterations", 7)
