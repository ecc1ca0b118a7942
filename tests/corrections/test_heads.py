"""Telling a head, which is realigned rigidly, from a trunk."""

import numpy as np
import pytest

import petrecon
from petrecon.corrections.heads import is_head
from petrecon.corrections.tissue import tissue_level
from petrecon.kernels.filters import gaussian_blur


def oval(half_sizes_mm, field_mm, haze=0.0, organ=1.0, floor=0.0):
    y, x = 4.0 * np.indices((field_mm // 4,) * 2) - field_mm / 2
    body = np.hypot(x / half_sizes_mm[0], y / half_sizes_mm[1]) < 1
    values = np.float32(body * np.where(np.hypot(x, y) < 35, organ, 1))[None, None]
    values = gaussian_blur(values, 10.0, (4, 4, 4)) + haze * gaussian_blur(values, 150.0, (4, 4, 4)) + floor
    return petrecon.DynamicImage(values, np.diag([4.0, 4, 4, 1]), petrecon.Frames.parse("1x60"), "Bq/mL", True)


@pytest.mark.parametrize("field_mm", [260, 600])
@pytest.mark.parametrize(("haze", "floor"), [(0, 0), (0.05, 0), (0.2, 0), (0, 1e-3), (0, 0.04)])
def test_a_head_is_one_in_any_field_and_with_scatter_around_it(field_mm, haze, floor):
    image = oval((75, 95), field_mm, haze, floor=floor)
    assert is_head(image) and tissue_level(image.values[0]) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("organ", [1, 50, 500])
def test_a_pelvis_is_none_however_full_its_bladder(organ):
    image = oval((165, 110), 400, organ=organ, floor=0.01)
    assert not is_head(image) and tissue_level(image.values[0]) == pytest.approx(1, abs=0.2)
