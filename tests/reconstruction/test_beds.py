"""Several bed positions and passes, reconstructed as one image."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import region, relative_error, small_model
from scipy import ndimage

import petrecon
from petrecon.corrections.one_bed import at_bed
from petrecon.reconstruction import estimate_scatter
from petrecon.simulation import load_phantom

MODEL = replace(
    small_model(8, 3, detectors=96, bins=49), grid=petrecon.geometry.ImageGrid((15, 32, 32), (4.0, 8.0, 8.0))
)
BODY = """format_version = 1
nuclide = "F18"
frames = "600,6x360"
[[region]]
name = "muscle"
K1 = 0.05
k2 = 0.3
k3 = 0.03
shapes = [{ kind = "cylinder", centre_mm = [0, 0, 0], half_sizes_mm = [90, 90, 200] }]
"""


def cylinder_over_truth(method, **options):
    """(z, voxel) inside it, and each slice's distance from the middle. The beds are at 0 and ±32 mm."""
    scan = petrecon.simulate("cylinder", MODEL, frames="180", beds=3, counts=3e6, **options)
    inside, image = scan.grid.disc(70), petrecon.reconstruct(scan, method=method)
    return image.values[0][:, inside] / scan.truth.image.values[0][:, inside], np.abs(scan.grid.axis_mm(0))


@pytest.mark.parametrize(("method", "noise"), [("ppxa", True), ("osem", False)])
def test_a_cylinder_over_three_beds_has_no_seam(method, noise):
    ratios, z_mm = cylinder_over_truth(method, noise=noise)
    assert len(z_mm) == 31 and np.abs(ratios.mean(axis=1)[z_mm <= 44] - 1).max() < 0.02


def test_overlaps_are_no_noisier_than_the_beds_centres():
    ratios, z_mm = cylinder_over_truth("osem")
    noise = ratios.std(axis=1)
    assert noise[np.abs(z_mm - 16) <= 4].mean() < 1.05 * noise[(z_mm <= 4) | (np.abs(z_mm - 32) <= 4)].mean()


@pytest.mark.parametrize("sign", [1, -1])
def test_files_of_beds_are_joined_whichever_way_positions_count(tmp_path, sign):
    scan = petrecon.simulate(
        "brain-fdg", MODEL, frames=petrecon.Frames([2400], [600]), beds=2, counts=2e6, attenuation=False
    )
    for k, bed_mm in enumerate(scan.acquisitions.bed_mm):
        own = replace(at_bed(scan, bed_mm), grid=MODEL.grid, metadata={"BedPosition": [500 + sign * bed_mm, 0]})
        petrecon.save(own, tmp_path / f"{k}.h5")
    joined = petrecon.import_scan(tmp_path / "0.h5", beds=[tmp_path / "1.h5"])
    assert joined.acquisitions.bed_mm.tolist() == [0, 32]
    images = (petrecon.reconstruct(each, method="osem", iterations=1).values for each in (joined, scan))
    assert relative_error(*images) < 1e-3


@pytest.mark.slow
def test_scatter_is_estimated_bed_by_bed():
    scan = petrecon.simulate("cylinder", MODEL, frames="180", beds=2, counts=3e6, scatter=True, randoms_fraction=0)
    found = estimate_scatter(replace(scan, background=None, corrections=("normalisation", "attenuation")))
    assert relative_error(found.background, np.asarray(scan.background)) < 0.15


@pytest.mark.slow
def test_patlak_of_six_passes_uses_each_slices_times(tmp_path):
    (tmp_path / "body.toml").write_text(BODY)
    frames = petrecon.Frames(600 + 480 * np.arange(6), np.full(6, 480))
    scan = petrecon.simulate(load_phantom(tmp_path / "body.toml"), MODEL, frames=frames, beds=4, counts=3e6)
    petrecon.save(petrecon.reconstruct(scan), tmp_path / "a.nii")
    indirect = petrecon.fit(petrecon.load(tmp_path / "a.nii"), "patlak", input=scan.truth.blood, t_star_min=10)
    direct = petrecon.reconstruction.reconstruct_patlak(scan, scan.truth.blood, t_star_min=10)
    core = ndimage.binary_erosion(region(scan.truth, "muscle"), iterations=3)
    for fit in (indirect, direct):
        by_slab = [fit.map("Ki").values[z : z + 4][core[z : z + 4]].mean() for z in range(4, 34, 4)]
        assert by_slab == pytest.approx([0.05 * 0.03 / 0.33] * 8, rel=0.07)
