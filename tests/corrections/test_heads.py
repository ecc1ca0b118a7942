"""Telling a head, which is realigned rigidly, from a trunk."""

import numpy as np
import pytest

import petrecon
from petrecon.corrections.heads import is_head
from petrecon.kernels.filters import gaussian_blur


def oval(half_sizes_mm, field_mm, haze=0.0, organ=1.0):
    y, x = 4.0 * np.indices((field_mm // 4,) * 2) - field_mm / 2
    body = np.hypot(x / half_sizes_mm[0], y / half_sizes_mm[1]) < 1
    values = np.float32(body * np.where(np.hypot(x, y) < 35, organ, 1))[None, None]
    values = gaussian_blur(values, 10.0, (4, 4, 4)) + haze * gaussian_blur(values, 150.0, (4, 4, 4))
    return petrecon.DynamicImage(values, np.diag([4.0, 4, 4, 1]), petrecon.Frames.parse("1x60"), "Bq/mL", True)


@pytest.mark.parametrize("field_mm", [260, 600])
@pytest.mark.parametrize("haze", [0, 0.05, 0.2])
def test_a_head_is_one_in_any_field_and_with_scatter_around_it(field_mm, haze):
    assert is_head(oval((75, 95), field_mm, haze))


@pytest.mark.parametrize("organ", [1, 50, 500])
def test_a_pelvis_is_none_however_full_its_bladder(organ):
    assert not is_head(oval((165, 110), 400, organ=organ))
