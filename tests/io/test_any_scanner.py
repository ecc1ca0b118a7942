"""Scanners that are no cylinders, on Monte Carlo events."""

import json
from dataclasses import replace

import event_files
import numpy as np
import pytest
from helpers import ROOT
from photon_pairs import Panels, in_cylinder, joined

import petrecon
from petrecon import InputError
from petrecon.geometry import ImageGrid, load_scanner
from petrecon.geometry.crystals import detector_pairs
from petrecon.io import Coincidences, import_scan, scan_from_events
from petrecon.io.detect import format_of
from petrecon.io.formats.inveon.listmode import inveon_crystals
from petrecon.io.importing.scanners import read_scanner
from petrecon.io.importing.sources import read_header_facts
from petrecon.projection import Projector

HEXAGON = Panels(6, 50, 14, 8, 4.0, n_layers=2, tof_fwhm_ps=150)
SHAPES = {
    "hexagon": HEXAGON,
    "open square": Panels(4, 50, 20, 8, 4.0),
    "two panels": Panels(2, 40, 24, 12, 4.0, tof_fwhm_ps=100),
}
POINT_MM = np.array([17.0, -9.0, 3.5])


def osem(scan, iterations=3):
    return petrecon.reconstruct(scan, "osem", iterations=iterations, subsets=8, filter_fwhm_mm=0, motion="none")


def centroid_mm(image):
    """Of the brighter voxels, in the scanner's (x, y, z)."""
    values = np.maximum(image.values[0] - 0.1 * image.values.max(), 0)
    sums = (values.sum(axis=tuple({0, 1, 2} - {axis})) @ image.grid.axis_mm(axis) for axis in (2, 1, 0))
    return np.array(list(sums)) / values.sum()


def blob(panels, n=300_000):
    rng = np.random.default_rng(0)
    return panels.events(POINT_MM + rng.normal(0, 2.5, (n, 3)), rng)


def ring_means(image, edges_mm):
    radius = np.hypot(*np.meshgrid(image.grid.axis_mm(2), image.grid.axis_mm(1)))
    middle = image.values[0, 3:-3].mean(axis=0)
    means = np.array(
        [middle[(radius >= a) & (radius < b)].mean() for a, b in zip(edges_mm, edges_mm[1:], strict=False)]
    )
    return means / means.mean()


@pytest.mark.parametrize("name", SHAPES)
def test_a_source_is_put_where_it_is(name):
    scan = scan_from_events(SHAPES[name].table, blob(SHAPES[name]))
    assert scan.layout.is_tof == bool(SHAPES[name].tof_fwhm_ps)
    assert centroid_mm(osem(scan)) == pytest.approx(POINT_MM, abs=0.2)


@pytest.fixture(scope="module")
def cylinder():
    rng = np.random.default_rng(1)
    return HEXAGON.events(in_cylinder(4_000_000, 35, 40, rng), rng)


def test_a_cylinder_is_flat_and_parts_give_what_the_whole_gives(cylinder):
    scan = scan_from_events(HEXAGON.table, cylinder, frames="60")
    assert ring_means(osem(scan), [0, 10, 17, 23, 28]) == pytest.approx(1, abs=0.03)
    parts = scan_from_events(
        HEXAGON.table, lambda: (cylinder[i : i + 10**5] for i in range(0, len(cylinder.first), 10**5)), frames="60"
    )
    assert np.array_equal(parts.counts.sparse(0).values, scan.counts.sparse(0).values)


@pytest.mark.slow
def test_randoms_follow_uneven_singles_and_a_dead_block_leaves_the_image_flat(cylinder):
    rng, n = np.random.default_rng(2), 1_500_000
    singles = 2 + HEXAGON.table.directions[:, 0]
    first, second = rng.choice(len(singles), (2, 2 * n), p=singles / singles.sum())
    randoms = Coincidences(
        time_s=rng.uniform(0, 60, 2 * n),
        first=first,
        second=second,
        tof_ps=rng.uniform(-1000, 1000, 2 * n),
        is_delayed=np.arange(2 * n) < n,
    )
    events = joined([replace(cylinder, is_delayed=np.zeros(len(cylinder.first), bool)), randoms])
    is_dead = np.indices(HEXAGON.shape).reshape(4, -1)[2:].T @ [14, 1] < 7
    scan = scan_from_events(HEXAGON.table, events[~(is_dead[events.first] | is_dead[events.second])], frames="2x30")
    outside = np.abs(scan.layout.radial_mm()) > 41
    measured, expected = (
        each[0].reshape(-1, *scan.layout.shape[-2:])[..., outside].sum(axis=(0, 2))
        for each in (scan.counts, scan.background)
    )
    assert measured.reshape(4, -1).sum(axis=1) == pytest.approx(expected.reshape(4, -1).sum(axis=1), rel=0.06)
    assert ring_means(osem(scan), [0, 10, 17, 23, 28]) == pytest.approx(1, abs=0.06)


@pytest.mark.slow
def test_the_default_runs_on_it_without_a_false_alarm(cylinder):
    scan = scan_from_events(HEXAGON.table, cylinder[::4], frames="2x30", tof=False, nuclide="F18")
    image = petrecon.reconstruct(scan, voxel_size_mm=4)
    assert ring_means(image, [0, 14, 26]) == pytest.approx(1, abs=0.03)
    assert not [each for each in image.metadata["petrecon"]["warnings"] if "crystals" in each or "moved" in each]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, events = tmp_path_factory.mktemp("events"), blob(HEXAGON, 200_000)
    event_files.write_castor(folder, HEXAGON, events)
    event_files.write_yrt(folder, HEXAGON, events)
    event_files.write_any_petsird(folder / "events.petsird", HEXAGON, events)
    for name, version, axes in (("nine", 9, "XYZ"), ("ten", 10, "XYZ"), ("bore-x", 10, "YZX")):
        event_files.write_gate(folder / f"{name}.root", HEXAGON, events, version, axes)
    (folder / "panels.toml").write_text(HEXAGON.toml)
    return folder, osem(scan_from_events(HEXAGON.table, events, duration_s=60))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("events.Cdh", {}),
        ("events.Cdh", {"scanner": "panels.hscan", "norm": "norm.Cdh"}),
        ("events.petsird", {}),
        ("events.lmDat", {"scanner": "yrt.json", "tof_fwhm_ps": 150}),
        ("nine.root", {"scanner": "panels.geom", "tof_fwhm_ps": 150}),
        ("ten.root", {"scanner": "panels.toml"}),
        ("bore-x.root", {"scanner": "panels.toml"}),
    ],
)
def test_every_format_gives_one_image(files, name, options):
    folder, expected = files
    scan = import_scan(folder / name, **{key: folder / v if isinstance(v, str) else v for key, v in options.items()})
    found, expected = (each.values / each.values.sum() for each in (osem(scan), expected))
    assert scan.layout.is_tof and np.linalg.norm(found - expected) < 0.03 * np.linalg.norm(expected)


def test_a_histogram_and_gates_own_crystals_keep_the_place(files, tmp_path, cylinder):
    assert centroid_mm(osem(import_scan(files[0] / "histogram.Cdh"))) == pytest.approx(POINT_MM, abs=0.2)
    event_files.write_gate(tmp_path / "a.root", HEXAGON, joined([blob(HEXAGON), cylinder[::20]]))
    assert centroid_mm(osem(import_scan(tmp_path / "a.root"))) == pytest.approx(POINT_MM, abs=0.3)


def test_a_geom_file_gives_the_crystals_of_the_table(files):
    table, blocks = (read_scanner(files[0] / f"panels.{end}").crystals.positions_mm for end in ("hscan", "geom"))
    assert blocks * [1, 1, -1] == pytest.approx(table, abs=1e-4)


def test_yrt_pets_sign_is_found_either_way(files, tmp_path):
    event_files.write_yrt(tmp_path, HEXAGON, blob(HEXAGON, 200_000), sign=1)
    scans = [
        import_scan(each / "events.lmDat", scanner=each / "yrt.json", tof_fwhm_ps=150) for each in (tmp_path, files[0])
    ]
    assert np.array_equal(*(scan.counts.sparse(0).columns for scan in scans))


def test_stated_rates_give_the_randoms(tmp_path):
    panels = SHAPES["open square"]
    event_files.write_castor(tmp_path, panels, blob(panels), randoms_per_s=0.002)
    background = import_scan(tmp_path / "events.Cdh").background[0]
    assert np.min(background[background > 0]) == pytest.approx(0.002 * 60, rel=0.02)


def test_what_is_missing_is_named(files):
    with pytest.raises(InputError, match="give --scanner"):
        import_scan(files[0] / "events.lmDat")
    with pytest.raises(InputError, match="outside the 1,344 crystals"):
        scan_from_events(HEXAGON.table, Coincidences(time_s=[1.0], first=[0], second=[5000]))


@pytest.mark.slow
def test_normalise_finds_uneven_layers(cli, tmp_path):
    panels, rng = replace(HEXAGON, tof_fwhm_ps=None), np.random.default_rng(3)
    true = np.where(np.arange(len(panels.table)) < len(panels.table) // 2, 1.0, 0.6) * rng.uniform(
        0.7, 1, len(panels.table)
    )
    events = joined([panels.events(in_cylinder(2_000_000, 44, 36, rng), rng, mu_cylinder_mm=44) for _ in range(4)])
    event_files.write_castor(
        tmp_path, panels, events[rng.random(len(events.first)) < true[events.first] * true[events.second]]
    )
    cli(*f"normalise {tmp_path}/events.Cdh --radius 44 -o {tmp_path}/norm.hs".split())
    found = import_scan(tmp_path / "events.Cdh", norm=tmp_path / "norm.hs").factors
    due = scan_from_events(replace(panels.table, efficiencies=true), events).factors
    assert np.std(np.log(found[due > 0] / due[due > 0])) < 0.1


@pytest.mark.slow
def test_simulated_events_in_blocks_come_back_as_the_phantom(cli, tmp_path):
    (tmp_path / "blocks.toml").write_text(Panels(8, 160, 16, 2, 8.0, tof_fwhm_ps=300).toml)
    cli(
        *[
            "simulate",
            "cylinder",
            "--scanner",
            "blocks.toml",
            "--frames",
            "60",
            "--counts",
            "2e5",
            "--no-attenuation",
            "-o",
            "a.petsird",
        ]
    )
    image = osem(import_scan(tmp_path / "a.petsird"))
    image = replace(
        image,
        values=np.pad(image.values, ((0, 0), (3, 3), (0, 0), (0, 0))),
        grid=replace(image.grid, shape=(9, *image.grid.shape[1:])),
    )
    inner, middle, outside = ring_means(image, [0, 50, 85, 140])
    assert inner == pytest.approx(middle, rel=0.05) and outside < 0.4 * inner


def test_inveon_images_are_in_bq_per_ml(tmp_path):
    event_files.write_inveon_image(tmp_path / "a.img", np.ones((2, 2, 3, 4)))
    image = petrecon.load(tmp_path / "a.img")
    assert image.values[:, 0, 0, 0] == pytest.approx(np.array([1, 2]) * 370 / 0.967) and image.unit == "Bq/mL"
    assert image.frames.start_s.tolist() == [30, 90] and not image.decay_corrected


def test_inveon_events_get_their_times_and_crystals(tmp_path):
    event_files.write_inveon_events(tmp_path / "a.lst", [0, 1.5, 2.5], [0, 330, 25599], [160, 490, 25439])
    (part,) = format_of(tmp_path / "a.lst").open_events(tmp_path / "a.lst", None).coincidences()
    assert (part.time_s.tolist(), part.first.tolist(), part.second.tolist()) == (
        [0, 1.5, 2.5],
        [0, 330, 25599],
        [160, 490, 25439],
    )
    radii = inveon_crystals().radii_mm + 5 - 4.584
    assert (radii.min(), radii.max()) == pytest.approx((85.5, 86.9), abs=0.1)


@pytest.mark.parametrize("flip", [1, -1])
def test_the_counts_settle_an_inveons_slopes_and_the_sense_of_its_norm(tmp_path, flip):
    layout, rng = (
        replace(load_scanner("inveon").layout, n_bins=64, n_views=20).rebinned(max_ring_difference=19),
        np.random.default_rng(0),
    )
    image = np.zeros((20, 15, 15), np.float32)
    image[9:12, 3:5, 10:12] = 1
    efficiency = rng.uniform(0.5, 1.5, layout.shape)
    counts = rng.poisson(2 * efficiency * Projector(layout, ImageGrid(image.shape, (3, 3, 3))).forward(image))
    centre = layout.plane_segment - len(layout.segments) // 2
    order = np.lexsort((layout.plane_ring_sum, flip * centre, np.abs(centre)))
    event_files.write_inveon_sinogram(tmp_path / "a.scn", counts[None, order], 19)
    event_files.write_inveon_sinogram(tmp_path / "a.nrm", efficiency[None, order] ** flip, 19, file_type=3)
    scan = import_scan(tmp_path / "a.scn", norm=tmp_path / "a.nrm")
    assert np.array_equal(scan.counts[0], counts) and np.allclose(scan.factors, efficiency, rtol=1e-5)


def test_stirs_blocks_lie_where_stir_puts_them_and_a_point_comes_back(tmp_path):
    header = tmp_path / "stir-blocks.hs"
    header.write_bytes((ROOT / "tests/stored/stir-blocks.hs").read_bytes())
    stated, rows = read_header_facts(header), np.array(json.loads((ROOT / "tests/stored/stir-blocks.json").read_text()))
    assert stated.crystals.positions_mm[rows[:, 0].astype(int)] == pytest.approx(rows[:, 1:], abs=0.01)
    a, b = (stated.crystals.positions_mm[ends, :2] - [20, -8] for ends in detector_pairs(stated.layout))
    distances_mm = (a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]) / np.linalg.norm(b - a, axis=-1)
    segments = [np.repeat(np.exp(-(distances_mm[:, None] ** 2) / 50), n, axis=1).ravel() for n in (3, 4, 3)]
    np.concatenate(segments).astype("<f4").tofile(tmp_path / "stir-blocks.s")
    assert centroid_mm(osem(import_scan(header, bins="single")))[:2] == pytest.approx([20, -8], abs=0.2)


def test_the_mcts_norm_is_the_product_of_its_components(tmp_path):
    rng, layout = (
        np.random.default_rng(0),
        load_scanner("mct").layout.without_tof().rebinned(span=1, max_ring_difference=0, mashing=1),
    )
    sizes = {
        "geometric effects": (109, 400),
        "crystal interference": (400, 14),
        "crystal efficiencies": (55, 672),
        "axial effects": (621,),
    }
    g, i, e, a = parts = [rng.uniform(0.8, 1.2, shape).astype("<f4") for shape in sizes.values()]
    (tmp_path / "a.n").write_bytes(b"".join(each.tobytes() for each in parts))
    lines = [
        "!INTERFILE:=",
        "!originating system:=1104",
        "!name of data file:=a.n",
        "%number of normalization components:=4",
    ]
    for k, (name, shape) in enumerate(sizes.items(), 1):
        lines += [
            f"%normalization component [{k}]:={name}",
            f"%matrix size [{k}]:={{{','.join(map(str, shape[::-1]))}}}",
        ]
        lines += [f"data offset in bytes [{k}]:={sum(each.nbytes for each in parts[: k - 1])}"]
    (tmp_path / "a.n.hdr").write_text("\n".join([*lines, "%axial compression:=11", "%maximum ring difference:=49"]))
    found = format_of(tmp_path / "a.n.hdr").read_norm(tmp_path / "a.n.hdr", None).efficiency(layout)
    first, second = (ends[17, 203] for ends in detector_pairs(layout))
    assert found[5, 17, 203] == pytest.approx(
        g[10, 203] * i[203, 3] * e[5, first - 1] * e[5, second - 1] / a[10], rel=1e-5
    )
