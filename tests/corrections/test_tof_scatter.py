"""Scatter's share of each TOF bin, and the background that holds it coarsely."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from helpers import REFERENCE, needs_reference, relative_error, small_model

import petrecon
from petrecon.corrections.scatter import ScatterSimulation
from petrecon.corrections.scatter_tof import counts_by_tof_bin, tof_shares
from petrecon.data import Volume
from petrecon.data.background import Cells, CoarseTofBackground
from petrecon.data.rebinning import direct_planes, summed_frames
from petrecon.data.resampling import thinned
from petrecon.reconstruction import estimate_scatter


@pytest.fixture(scope="module")
def scan():
    model = small_model(4, 3, detectors=96, bins=49, tof=True)
    model = replace(
        model,
        layout=replace(
            model.layout, scanner=replace(model.scanner, energy_resolution=0.12, energy_window_kev=(425, 650))
        ),
    )
    return petrecon.simulate(
        "brain-fdg", model, frames="60,60,600,900", scatter=True, randoms_fraction=0, voxel_size_mm=8, counts=3e6
    )


@needs_reference
@pytest.mark.slow
def test_the_profile_is_that_of_transported_photons(monkeypatch):
    monkeypatch.syspath_prepend(REFERENCE / "transport")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    import transport

    shapes = {"water": ((0, 0, 0), (120, 90, 70), 0, 1), "source": ((60, 30, 0), (30, 30, 30), 1, 1)}
    _, activity, mu = transport.painted(shapes)
    prompts, unscattered = transport.scans(activity, mu, 3e6)
    cells, source = Cells.of(prompts.layout, (1, 6, 7)), Volume(transport.in_image(activity), prompts.mu_map.affine)
    theirs = np.array([cells.sums(each) for each in prompts.counts[0] - unscattered.counts[0]])
    fine = Cells.of(prompts.layout, (1, 84, 105))
    ours = counts_by_tof_bin(ScatterSimulation(source, prompts.mu_map, prompts.layout), fine)[0]
    ours = theirs.sum(axis=0) * tof_shares(ours.reshape(15, 1, 6, 14, 7, 15).sum(axis=(3, 5)))
    assert relative_error(ours, theirs) < 0.2 < relative_error(ours[::-1], theirs) / 3


def test_every_form_of_a_coarse_background_is_the_dense_one(scan, tmp_path):
    dense = replace(scan, background=np.asarray(scan.background))
    petrecon.save(scan, tmp_path / "a.h5")
    changes = [
        lambda each: petrecon.load(tmp_path / "a.h5") if each is scan else each,
        lambda each: each.select_frames([1, 3]),
        lambda each: thinned(each, 0.3, 0)[1],
        lambda each: summed_frames(each, np.array([[1, 1, 0, 0], [0, 0, 1, 1]])),
        lambda each: direct_planes(each, 99),
    ]
    for change in changes:
        ours, theirs, counted = change(scan).background, change(dense).background, change(scan).counts.sparse(1)
        assert isinstance(ours, CoarseTofBackground)
        assert relative_error(ours[1], theirs[1]) < 0.02
        assert relative_error(ours.at(1, counted), counted.sample(ours[1])) < 1e-6
        assert relative_error(ours.summed_over_tof(1), theirs.summed_over_tof(1)) < 1e-6


@pytest.mark.slow
def test_each_frames_estimate_has_its_profile(scan):
    found = estimate_scatter(replace(scan, background=None, corrections=("normalisation", "attenuation")))
    assert max(map(relative_error, found.background, scan.background)) < 0.15
