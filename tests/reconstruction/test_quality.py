"""The default's error on fixed scans. When a change lowers it, lower the limits here."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import small_model

from petrecon import reconstruct, simulate
from petrecon.simulation.scores import frame_mse, summary_mse

CASES = {
    "2D FDG": ("brain-fdg", {}, {"counts": 5e5}, 0.0215),
    "2D raclopride with TOF": ("brain-raclopride", {"tof": True}, {"counts": 2e5}, 0.0104),
    "3D FDG": ("brain-fdg", {"rings": 5, "span": 3}, {"counts": 1e6, "frames": "2x60,2x180,4x600"}, 0.0435),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_the_error_is_under_a_limit_that_a_rise_of_15_percent_would_pass(name):
    phantom, scanner, options, limit = CASES[name]
    scan = simulate(phantom, small_model(**scanner), seed=11, **options)
    image = reconstruct(replace(scan, truth=None))
    power = frame_mse(replace(image, values=np.zeros_like(image.values)), scan.truth)
    relative_mse = summary_mse(frame_mse(image, scan.truth) / power, scan.truth)
    assert relative_mse < limit < 1.15 * relative_mse
