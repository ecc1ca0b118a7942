"""The pilot image, and the curves that are learned from it."""

import numpy as np
import pytest
from helpers import small_model

from petrecon import simulate
from petrecon.corrections import frame_motion_mm
from petrecon.reconstruction.likelihood.poisson import likelihood_of
from petrecon.reconstruction.pilot.image import pilot_image
from petrecon.reconstruction.pilot.time_basis import learn_basis
from petrecon.reconstruction.pilot.whitening import whiten
from petrecon.simulation.scores import region_curves


def pilot_of(scan):
    data = likelihood_of(scan, scan.grid, scan.psf_fwhm_mm)[0]
    pilot = pilot_image(data)
    return data, pilot, whiten(data, pilot)


@pytest.mark.parametrize("seed", range(4))
def test_the_pilot_of_a_nearly_empty_frame_keeps_to_its_counts(seed):
    scan = simulate("brain-fdg", small_model(), counts=2e4, seed=seed)
    data, pilot, _ = pilot_of(scan)
    assert scan.counts.totals[0] < 30
    assert np.all(data.expected_trues(pilot) <= 1.001 * scan.counts.totals + 1e-6)
    assert pilot[0].max() < pilot[-1].max()


def test_an_emptying_artery_is_not_motion():
    scan = simulate("brain-raclopride", "prt-1-2d", counts=3e5, seed=23)
    _, pilot, whitening = pilot_of(scan)
    motion_mm = frame_motion_mm(scan.image(pilot, scan.grid), 0.7 * whitening.cell_mm)
    assert motion_mm[2] == 0 == np.nanmax(motion_mm)


def test_the_basis_is_orthonormal_and_its_signal_holds_the_artery(brain):
    _, pilot, whitening = pilot_of(brain)
    basis = learn_basis(pilot, whitening)
    artery = region_curves(brain.truth.image, brain.truth)["artery"] / whitening.noise
    assert np.allclose(basis.vectors.T @ basis.vectors, np.eye(brain.n_frames), atol=1e-6)
    assert basis.rank < brain.n_frames / 2
    assert np.linalg.norm(artery @ basis.vectors[:, : basis.rank]) > 0.98 * np.linalg.norm(artery)
