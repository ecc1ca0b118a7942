"""A Siemens scanner's files as it exports them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import PUBLIC, REFERENCE, needs_reference, read_rows, write_scanner
from vendor_files import SIEMENS_EVENTS, dicom_bytes, enhanced, ptd, words_of, wrapper, write_mu_map

import petrecon
from petrecon import InputError, import_scan
from petrecon.geometry import load_scanner
from petrecon.geometry.grid import scanner_to_ras
from petrecon.io.detect import format_of
from petrecon.projection import Projector

MMR, NORM = PUBLIC / "mmr_listmode", REFERENCE / "mmr-norm"


def small(tmp_path, rings=2, **options):
    path = write_scanner(tmp_path / "scanner.toml", rings=rings, **options)
    path.write_text(path.read_text().replace("span = 3", "span = 1"))
    return load_scanner(path), SIEMENS_EVENTS.format(difference=rings - 1)


@pytest.fixture(scope="module")
def norm():
    return format_of(NORM / "made-up.n.hdr").read_norm(NORM / "made-up.n.hdr", None)


@needs_reference
def test_the_component_norm_is_stirs_and_adds_up_when_mashed(norm):
    layout, rows = load_scanner("mmr").layout, read_rows(NORM / "stir_span11.tsv")
    efficiency, theirs = norm.efficiency(layout), np.array([float(row["norm"]) for row in rows])
    ours = efficiency[tuple(np.array([int(row[key]) for row in rows]) for key in ("plane", "view", "bin"))]
    assert np.array_equal(ours == 0, theirs > 1e19)
    np.testing.assert_allclose(1 / ours[ours > 0], theirs[ours > 0], rtol=1e-5)
    direct = norm.efficiency(layout.rebinned(max_ring_difference=5, mashing=4))
    np.testing.assert_allclose(direct, efficiency[layout.plane_segment == 5].reshape(127, 63, 4, 344).sum(2), rtol=1e-5)


@needs_reference
def test_dead_time_follows_the_singles(norm):
    p, q = (np.fromfile(NORM / "made-up.n", "<f4", 64, offset=offset) for offset in (319508, 319764))
    x = 21700 / 2
    expected = np.mean(np.exp(p * x / (1 + q * x)) / (1 + q * x)) ** 2
    assert norm.live_fractions(np.array([[0.0], [21700]]) * np.ones(224)) == pytest.approx([1, expected], rel=1e-5)


@needs_reference
@pytest.mark.slow
def test_an_mmr_export_reconstructs_with_one_command(cli):
    (folder := Path("export")).mkdir()
    header, events = (MMR / "PET_ACQ_small.l.hdr.STIR").read_bytes(), (MMR / "small_listmode_file.l").read_bytes()
    (folder / "a.ptd").write_bytes(ptd(header, events))
    norm_header = (NORM / "made-up.n.hdr").read_bytes().replace(b"\n", b"\r\r\n")
    (folder / "b.IMA").write_bytes(wrapper(norm_header, "PET_NORM"))
    shutil.copy(NORM / "made-up.n", folder / "b.bf")
    y, x = np.mgrid[-43:43, -43:43] * 4.17252
    write_mu_map(folder / "umap.v", 0.096 * (np.hypot(x, y) < 110) * np.ones((127, 1, 1)), (2.03125, 4.17252, 4.17252))
    sizes = "--max-ring-difference", 16, "--mashing", 6, "--voxel-size", 10, "--no-scatter"
    said = cli("reconstruct", folder, *sizes, "--method", "osem", "--iterations", 1, "--subsets", 2, "-o", "a.nii")
    assert all(name in said.out + said.err for name in ("a.ptd", "b.IMA", "umap.v.hdr"))
    sidecar = Path("a.json").read_text()
    applied = json.loads(sidecar)["petrecon"]["corrections"]
    assert applied["normalisation"] and applied["attenuation"] and "secret" not in sidecar.lower()
    assert petrecon.load("a.nii").values.sum() > 0

    shutil.copy(folder / "b.IMA", folder / "c.IMA")
    cli("reconstruct", folder, "-o", "b.nii", fails="holds 2 norms (b.IMA, c.IMA)")


@needs_reference
def test_an_expanded_norm_is_reduced_to_the_data(cli, norm):
    events, layout = MMR / "PET_ACQ_small.l.hdr.STIR", load_scanner("mmr").layout
    cli("import", events, "--max-ring-difference", 16, "--mashing", 6, "-o", "like.h5")
    cli("normalise", NORM / "made-up.n.hdr", "--like", "like.h5", "-o", "norm.hs")
    factors = import_scan(events, max_ring_difference=5, mashing=12, norm="norm.hs").factors
    np.testing.assert_allclose(factors, norm.efficiency(layout.rebinned(max_ring_difference=5, mashing=12)), rtol=1e-4)


@pytest.mark.parametrize("form", ["ptd", "ptd without its mark", "bf", "inside"])
def test_wrapped_events_are_the_plain_ones(tmp_path, form):
    (model, header), rng = small(tmp_path), np.random.default_rng(0)
    counts = rng.poisson(0.1, model.layout.shape)
    data, header = words_of(counts, model.layout, rng, 500).tobytes(), header.encode()
    content = {
        "ptd": ptd(header, data),
        "ptd without its mark": ptd(header, data)[:-24],
        "bf": wrapper(header),
        "inside": wrapper(header, data=data),
    }[form]
    (path := tmp_path / ("a.ptd" if "ptd" in form else "a.dcm")).write_bytes(content)
    if form == "bf":
        with pytest.raises(InputError, match="a.bf"):
            import_scan(path, scanner=model)
        path.with_suffix(".bf").write_bytes(data)
    assert np.array_equal(import_scan(path, scanner=model).counts[0], counts)


@pytest.mark.parametrize("is_reversed", [False, True])
def test_the_sign_of_tof_events_comes_from_the_counts(tmp_path, recwarn, is_reversed):
    model, header = small(tmp_path, detector="tof_fwhm_ps = 400", sinogram="tof_bins = 7\ntof_bin_ps = 312")
    rng, activity = np.random.default_rng(1), np.zeros(model.grid.shape, np.float32)
    activity[:, 10:22, 36:50] = 0.01
    counts = rng.poisson(Projector(model.layout, model.grid).forward(activity))
    words = words_of(counts[::-1] if is_reversed else counts, model.layout, rng, 500)
    delayeds = 7 * counts[0].size + rng.integers(counts[0].size, size=300)
    np.r_[words, delayeds].astype("<u4").tofile(tmp_path / "e.l")
    (tmp_path / "e.l.hdr").write_text(header + "%number of TOF time bins:=7\n")
    scan = import_scan(tmp_path / "e.l.hdr", scanner=model)
    assert np.array_equal(scan.counts[0], counts) and scan.background[0].sum() == pytest.approx(300, rel=0.02)
    assert ["were reversed" in str(each.message) for each in recwarn if "TOF" in str(each.message)] == [
        True
    ] * is_reversed


def test_gates_share_out_the_events_and_the_time(tmp_path):
    (model, header), rng = small(tmp_path), np.random.default_rng(2)
    counts = rng.poisson(1, model.layout.shape)
    words_of(counts, model.layout, rng, 8001, [(ms, 0xE0000001) for ms in range(0, 8001, 800)]).tofile(tmp_path / "e.l")
    (tmp_path / "e.l.hdr").write_text(header)
    gates = [import_scan(tmp_path / "e.l.hdr", scanner=model, frames="8", gate=f"{k}/4") for k in (1, 2, 3, 4)]
    assert np.array_equal(
        sum(each.counts[0] for each in gates), import_scan(tmp_path / "e.l.hdr", scanner=model, frames="8").counts[0]
    )
    assert [each.frame_scales[0] for each in gates] == pytest.approx([2] * 4)
    assert not gates[0].applied_corrections["dead time"]
    words_of(counts, model.layout, rng, 100).tofile(tmp_path / "e.l")
    with pytest.raises(InputError, match="no gating tags"):
        import_scan(tmp_path / "e.l.hdr", scanner=model, gate="1/4")


@pytest.mark.parametrize("is_reversed", [False, True])
def test_a_siemens_mu_map_is_turned_to_fit_the_counts_and_added_to_the_hardware(tmp_path, is_reversed):
    model, _ = small(tmp_path, rings=8)
    z, y, x = np.meshgrid(*map(model.grid.axis_mm, range(3)), indexing="ij")
    cone, bed = 0.096 * (np.hypot(x, y) < 60 + z), 0.03 * (np.abs(y - 110) < 6)
    counts = np.random.default_rng(3).poisson(Projector(model.layout, model.grid).forward(cone.astype("f4")))
    petrecon.save(petrecon.Scan(counts=counts[None], layout=model.layout, patient_position="HFS"), tmp_path / "a.h5")
    patient = write_mu_map(tmp_path / "p.v", cone[::-1] if is_reversed else cone, (4, 4, 4))
    origin = "".join(
        f"$umap origin (pixels) [{i}]:={n}\n$origin offset (mm) [{i}]:=0\n" for i, n in enumerate((32, 32, 7), 1)
    )
    hardware = write_mu_map(tmp_path / "h.v", bed, (4, 4, 4), origin)
    with pytest.warns(UserWarning, match="h.v.hdr is placed by its header"):
        scan = import_scan(tmp_path / "a.h5", mu_map=[patient, hardware])
    np.testing.assert_allclose(10 * scan.mu_map.on_grid(model.grid, scan.to_ras), cone + bed, atol=1e-4)
    assert any(("in reverse" if is_reversed else "as they are stored") in note for note in scan.notes)
    far = write_mu_map(tmp_path / "far.v", bed, (4, 4, 4), origin.replace("[3]:=0", "[3]:=900"))
    with pytest.raises(InputError, match="far.v.hdr.*beyond the scanner's ends.*leave it out"):
        import_scan(tmp_path / "a.h5", mu_map=[patient, far])


@pytest.mark.parametrize("centre", [(0, 0, 0), (0, 0, -420), (3, 150, 36)])
def test_the_ct_in_an_export_is_centred_by_the_counts_whatever_its_origin(tmp_path, recwarn, centre):
    """The patient lies off the axis, and tapers along it. The CT is made around the scanner's centre."""
    (model, header), rng, to_ras = small(tmp_path, rings=8), np.random.default_rng(4), scanner_to_ras("HFS")

    def body(r, a, s):
        return np.hypot(r - 20, a + 15) < 60 + s

    points = model.grid.points_mm(np.ones(model.grid.shape, bool)) @ to_ras[:3, :3].T
    inside = body(*points.T).reshape(model.grid.shape)
    counts = rng.poisson(0.01 * Projector(model.layout, model.grid).forward(inside.astype("f4")))
    (folder := tmp_path / "export").mkdir()
    (folder / "a.ptd").write_bytes(ptd(header.encode(), words_of(counts, model.layout, rng, 500).tobytes()))
    s, a, r = np.meshgrid(4.0 * np.arange(-10, 11), -2.0 * np.arange(-60, 61), -3.0 * np.arange(-40, 41), indexing="ij")
    ct = enhanced("CT", np.int16(1000 * body(r, a, s) - 1000), s[:, 0, 0], [{}] * len(s))
    for groups, z in zip(ct.PerFrameFunctionalGroupsSequence, s[:, 0, 0].tolist()):
        groups.PlanePositionSequence[0].ImagePositionPatient = [-120 - centre[0], -120 - centre[1], z + centre[2]]
    (folder / "ct.dcm").write_bytes(dicom_bytes(ct))
    scan = import_scan(folder, scanner=model, patient_position="HFS")
    assert scan.centre_ras_mm == centre
    assert any("put in its middle" in str(each.message) for each in recwarn) == any(centre)
    assert np.mean((scan.mu_map.on_grid(model.grid, scan.to_ras) > 0.0048) != inside) < 0.005
    assert (
        import_scan(
            folder, scanner=model, patient_position="HFS", centre_ras_mm=tuple(np.add(centre, 2))
        ).centre_ras_mm[0]
        == centre[0] + 2
    )
