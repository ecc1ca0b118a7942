import numpy as np
import pytest
from helpers import ROOT, small_layout, write_scanner

from petrecon import Frames, InputError
from petrecon.geometry import ImageGrid, crystals, load_scanner
from petrecon.geometry.layout import span_segments


@pytest.mark.parametrize(
    ("name", "planes"), [("hrplus", 239), ("mmr", 837), ("mct", 621), ("hrrt", 2209), ("signa", 1981), ("hrplus-2d", 1)]
)
def test_published_numbers_of_sinograms(name, planes):
    assert load_scanner(name).layout.n_planes == planes


def test_every_shipped_scanner_has_planes_that_span_its_rings():
    for path in (ROOT / "scanner_models").glob("*.toml"):
        model = load_scanner(path.stem)
        assert model.grid.axis_mm(0)[-1] == pytest.approx(model.layout.plane_z_mm.max())


def test_ge_span_2():
    assert span_segments(2, 6) == ((-6, -6), (-5, -4), (-3, -2), (-1, 1), (2, 3), (4, 5), (6, 6))


def test_crystal_pairs_lie_on_their_bins_lines():
    layout = small_layout(bins=41)
    even = slice(0, None, 2)  # odd bins zigzag by half a view
    for ends in crystals.detector_pairs(layout):
        x, y = np.moveaxis(crystals.detector_xy_mm(layout.scanner)[ends], -1, 0)
        angles = layout.view_angles_rad[:, None]
        assert np.allclose((x * np.cos(angles) + y * np.sin(angles))[:, even], layout.radial_mm()[even])


def test_pair_counts_add_up_and_fan_sums_are_their_gradient():
    layout = small_layout(rings=5, span=3, detectors=32, bins=15, n_views=8)
    assert crystals.pair_counts(layout).sum() == 5 * 5 * 16 * 15
    rng = np.random.default_rng(0)
    values, sinogram = rng.random((5, 32)), rng.random(layout.shape)
    assert np.vdot(crystals.fan_sums(layout, sinogram, values), values) == pytest.approx(
        2 * np.vdot(crystals.pair_sums(layout, values), sinogram), rel=1e-5
    )


def test_a_refined_grid_tiles_the_coarse_one():
    grid = ImageGrid((3, 4, 5), (2.0, 3.0, 4.0), (1.0, 0.0, -2.0))
    for axis in range(3):
        assert np.allclose(grid.refined((2, 2, 2)).axis_mm(axis).reshape(-1, 2).mean(axis=1), grid.axis_mm(axis))


def test_schedules():
    frames = Frames.parse("2x10, 0x5, 30")
    assert frames.start_s.tolist() == [0, 10, 25] and frames.gap_s == 5


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("rings = 1", "ringz = 1", "did you mean rings"),
        ("= 200", '= "far"', "give a number"),
        ("format_version = 1", "format_version = 2", "upgrade"),
        ("bins = 81", "bins = 900", "outside the ring"),
    ],
)
def test_a_bad_scanner_file_is_named_with_its_cause(tmp_path, old, new, cause):
    path = write_scanner(tmp_path / "mine.toml")
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=f"mine.toml: .*{cause}"):
        load_scanner(path)
