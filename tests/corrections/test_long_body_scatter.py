"""Scatter from a body that is longer than the scanner."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import relative_error, small_layout

from petrecon import InputError, Scan, save
from petrecon.corrections import single_scatter
from petrecon.data import Volume
from petrecon.geometry import ImageGrid
from petrecon.geometry.grid import scanner_to_ras

LAYOUT = small_layout(rings=5, detectors=96, bins=41)
LAYOUT = replace(LAYOUT, scanner=replace(LAYOUT.scanner, energy_resolution=0.12, energy_window_kev=(425, 650)))


def cylinder(z_mm):
    grid = ImageGrid((30, 33, 33), (8.0, 8.0, 8.0), (z_mm, 0.0, 0.0))
    return np.broadcast_to(grid.disc(100), grid.shape).astype("f4"), grid.affine(scanner_to_ras("HFS")), grid


@pytest.mark.parametrize("z_mm", [0.0, -90.0, 90.0])
@pytest.mark.slow
def test_images_placed_by_their_affines_scatter_as_those_in_scanner_coordinates(z_mm):
    body, affine, grid = cylinder(z_mm)
    by_affine, by_grid = (
        single_scatter(Volume(body, affine, grid=own), Volume(0.0096 * body, affine, "1/mm", grid=own), LAYOUT)[0]
        for own in (None, grid)
    )
    assert relative_error(by_affine, by_grid) < 0.03


@pytest.mark.slow
def test_the_command_keeps_the_mu_map_beyond_the_end_rings(cli):
    body, affine, grid = cylinder(0.0)
    activity, mu_map = Volume(body, affine, grid=grid), Volume(0.0096 * body, affine, "1/mm", grid=grid)
    save(activity, "activity.nii")
    save(mu_map, "mu.nii")
    save(Scan(counts=np.ones((1, *LAYOUT.shape)), layout=LAYOUT, patient_position="HFS"), "like.hs")
    cli("scatter", "activity.nii", "--mu-map", "mu.nii", "--like", "like.hs", "-o", "scatter.hs")
    wanted = single_scatter(activity, mu_map, LAYOUT)[0].sum()
    assert np.fromfile("scatter.s", "<f4").sum() == pytest.approx(wanted, rel=0.03)


def test_a_mu_map_beside_the_scanner_is_refused_although_it_holds_the_activity():
    body, affine, _ = cylinder(400.0)
    with pytest.raises(InputError, match="outside the scanner"):
        single_scatter(Volume(body, affine), Volume(0.0096 * body, affine, "1/mm"), LAYOUT)
