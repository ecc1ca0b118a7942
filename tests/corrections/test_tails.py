"""Telling scatter from a flat background in the tails."""

import numpy as np
import pytest

from petrecon.corrections.tails import fitted_parts


def tails(falling):
    """By (slab, distance): the scatter of the image and of its two continuations, and a flat background."""
    along = np.array([[1, 4, 7, 7, 7, 4, 1], [1, 1, 0.5, 0.2, 0, 0, 0], [0, 0, 0, 0.2, 0.5, 1, 1]])
    return 1e3 * along[:, :, None] * falling, 1e3 * np.outer([2, 4, 6, 6, 6, 4, 2], np.ones(len(falling)))


@pytest.mark.parametrize("is_due", [True, False])
def test_wide_tails_show_a_flat_background(is_due):
    scatter, flat = tails(np.array([8, 4, 2, 1.0]))
    net = scatter.sum(axis=0) + 2 * flat
    assert fitted_parts(net, net, scatter, flat, is_due=is_due)[[0, 3]] == pytest.approx([1, 2], rel=0.05)


def test_narrow_tails_of_a_large_patient_are_taken_for_scatter():
    scatter, flat = tails(np.array([1.05, 1.0]))
    net = 1.15 * scatter.sum(axis=0)
    assert fitted_parts(net, net, scatter, flat, is_due=False)[[0, 3]] == pytest.approx([1.15, 0], abs=0.01)
