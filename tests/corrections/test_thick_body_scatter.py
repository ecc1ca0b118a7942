"""Scatter in a body so thick that nearly half of the counts have scattered."""

import sys

import numpy as np
import pytest
from helpers import REFERENCE, needs_reference

import petrecon
from petrecon.corrections import attenuation_factors
from petrecon.corrections.scatter import ScatterSimulation
from petrecon.data import Volume
from petrecon.geometry import ImageGrid, Scanner, SinogramLayout
from petrecon.geometry.grid import scanner_to_ras
from petrecon.geometry.layout import span_segments
from petrecon.projection import Projector
from petrecon.reconstruction import estimate_scatter


@needs_reference
@pytest.mark.slow
def test_multiple_scatter_is_that_of_transported_photons(monkeypatch):
    monkeypatch.syspath_prepend(REFERENCE / "transport")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    import transport

    _, activity, mu = transport.painted({"water": ((0, 0, 0), (200, 170, 1e4), 1, 1)})
    prompts, unscattered = transport.scans(activity, mu, 4e6)
    layout, factors = prompts.layout.without_tof(), np.asarray(prompts.factors)
    projector, affine = Projector(layout, transport.IMAGE), transport.BODY.affine(transport.TO_RAS)
    efficiency = factors * np.exp(projector.forward(transport.in_image(mu)))
    ratio = prompts.counts.totals[0] / unscattered.counts.totals[0] - 1
    wanted = ratio * (factors * projector.forward(transport.in_image(activity))).sum()
    body = Volume(activity, affine, grid=transport.BODY), Volume(mu, affine, "1/mm", grid=transport.BODY)
    simulation = ScatterSimulation(*body, layout, transport.TO_RAS)
    found = efficiency * simulation.on_lines(simulation.with_multiple_scatter())[0]
    assert found.sum() == pytest.approx(wanted, rel=0.04)  # single scatter alone is 0.77 of it


def test_the_rounds_settle_at_the_centre():
    scanner = Scanner(
        name="ring",
        n_rings=1,
        n_detectors=96,
        radius_mm=410,
        ring_spacing_mm=120,
        energy_resolution=0.12,
        energy_window_kev=(425, 650),
    )
    layout = SinogramLayout(scanner=scanner, segments=span_segments(1, 0), n_views=48, n_bins=51)
    grid = ImageGrid((1, 48, 48), (120.0, 12.0, 12.0))
    body, affine = grid.disc(220)[None].astype("f4"), grid.affine(scanner_to_ras("HFS"))
    mu_map = Volume(0.0096 * body, affine, "1/mm", grid=grid)
    simulation = ScatterSimulation(Volume(1e3 * body, affine, grid=grid), mu_map, layout)
    scatter = simulation.on_lines(simulation.with_multiple_scatter())[0]
    factors = attenuation_factors(mu_map, layout)
    trues = factors * Projector(layout, grid).forward(1e3 * body)
    assert scatter[..., 25].sum() > trues[..., 25].sum()
    scan = petrecon.Scan(
        counts=np.rint(trues + scatter)[None],
        layout=layout,
        frames=petrecon.Frames.parse("1"),
        factors=factors,
        grid=grid,
        patient_position="HFS",
        mu_map=mu_map,
        corrections=("normalisation", "attenuation"),
    )
    found = estimate_scatter(scan).background[0]
    assert found[..., 25].sum() == pytest.approx(scatter[..., 25].sum(), rel=0.03)
