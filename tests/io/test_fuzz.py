"""Damaged files give a result or one line that names the file: never a traceback, a hang or a crash."""

import re
import subprocess
import sys
from pathlib import Path

import event_files
import nibabel
import numpy as np
import openpyxl
import pytest
from helpers import REFERENCE, ROOT, needs_reference, small_layout, write_scanner
from photon_pairs import Panels
from vendor_files import ptd, wrapper, write_mu_map

import petrecon
from petrecon import Frames, InputError, save
from petrecon.corrections import load_motion
from petrecon.data import Tacs
from petrecon.geometry import load_scanner
from petrecon.io import import_scan, load, load_blood, load_frames, load_image, load_tacs, write_dicom
from petrecon.io.formats.petsird.writer import write_petsird
from petrecon.io.importing.corrections import with_norm
from petrecon.io.importing.scanners import read_scanner
from petrecon.report.descriptions import describe
from petrecon.simulation import load_phantom

WORDS = [
    "",
    "0",
    "-1",
    "1e300",
    "nan",
    "inf",
    "99999999999999999999",
    "1,5",
    "0.5",
    "x",
    "{",
    "[1]",
    '"',
    "true",
    "٣",
    "1e-300",
    "[]",
]
SIEMENS = (
    "!INTERFILE:=\noriginating system:=small\nname of data file:=e.l\ndata format:=CoincidenceList\n%axial "
    "compression:=1\n%maximum ring difference:=1\n%number of projections:=81\n%number of views:=80\n"
)


def mutated(raw, rng, is_text):
    kind = rng.integers(6)
    if kind == 0:
        return raw[: rng.integers(len(raw))]
    if is_text and kind > 1:
        pieces = re.split(rb"(\n)" if kind == 2 else rb"([-\w.]+)", raw)
        numbers = [i for i, piece in enumerate(pieces) if piece[-1:].isdigit()] if kind > 3 else range(len(pieces))
        pieces[rng.choice(numbers or [0])] = rng.choice(WORDS).encode()
        return b"".join(pieces)
    damaged = bytearray(raw)
    for position in rng.integers(min(len(raw), rng.choice([400, 4000, 10**9])), size=rng.integers(1, 6)):
        damaged[position] = rng.integers(256)
    return bytes(damaged)


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("samples"), np.random.default_rng(0)
    layout = small_layout(2, 3, 16, 7, tof=True)
    scan = petrecon.Scan(
        counts=rng.poisson(0.2, (2, *layout.shape)),
        layout=layout,
        frames=Frames.parse("2x10"),
        nuclide=petrecon.data.nuclide("F18"),
    )
    stored = ROOT / "tests/stored"
    save(scan, folder / "multi.hs")
    save(load(stored / "image-v1.nii.gz"), folder / "image.hv")
    save(load(stored / "image-v1.nii.gz"), folder / "nifti.nii")
    (folder / "image.json").unlink()
    write_petsird(folder / "events.petsird", scan)
    write_scanner(folder / "scanner.toml", rings=2)
    words = (2**30 + rng.integers(4 * 80 * 81, size=400)).astype("<u4")
    words[::20] = 2**31 + np.arange(20)
    words.tofile(folder / "e.l")
    np.savez(folder / "array.npz", counts=rng.poisson(1, (3, 80, 81)).astype(np.uint8))
    write_mu_map(folder / "mu.v", np.ones((2, 3, 4)), (2, 2, 2))
    image = petrecon.DynamicImage(np.ones((2, 2, 3, 3), "f4"), np.eye(4), scan.frames, "Bq/mL", True, scan.nuclide)
    write_dicom(image, folder / "series")
    nibabel.save(nibabel.MGHImage(np.ones((3, 4, 5), np.int32), np.eye(4)), folder / "labels.mgh")
    book = openpyxl.Workbook()
    for row in (["frame_start", "frame_end", "a [kBq/mL]"], [0, 10, 1.5], [10, 30, 2]):
        book.active.append(row)
    book.save(folder / "a.xlsx")
    save(Tacs(scan.frames, ("a",), np.ones((1, 2)), "Bq/mL", covariance=np.ones((2, 1, 1))), folder / "own.tsv")
    texts = {
        "e.l.hdr": SIEMENS,
        "scan.h5": (stored / "scan-v1.h5").read_bytes(),
        "tacs.tsv": (stored / "tacs-v1.tsv").read_bytes(),
        "phantom.toml": (ROOT / "phantoms/torso.toml").read_bytes(),
        "a.fdef": "2 10\n0 5\n3 60\n",
        "a.sif": "4/12/2002 18:11:32 2 4 1 B04946 C-11\n0 15 50 10\n20 30 0 0\n",
        "a.dft": "DFT a b\nstudy dx .\nkBq/ml . .\nTimes (min) 1 2\n0 1 2.5 3\n1 2 . 4\n",
        "a.bld": "time[minutes]\tplasma[kBq/cc]\tparent-fraction[1/1]\n0\t0\t1\n1.5\t30\t0.9\n9\t4\t0.5\n",
        "poses.csv": "time,trans_x,trans_y,trans_z,rot_x,rot_y,rot_z [deg]\n0,0,0,0,0,0,0\n9,1.5,2,3,0.1,0,4\n",
        "a.ptd": ptd(SIEMENS.encode(), words.tobytes()),
        "a.IMA": wrapper(SIEMENS.encode(), data=words.tobytes()),
        "a.v": (Path(nibabel.__file__).parent / "tests/data/tinypet.v").read_bytes(),
        "a.voistat": "VoiName(Region) [string]\tTime [seconds]\tAveraged [kBq/cc]\tVolume [ccm]\n"
        "A\t5\t1.5\t9\nA\t20\t2\t9\nB\t5\t3\t4\nB\t20\t4\t4\n",
        "a.if": "3\n0 0 0\n1 5 4\n2 3 3\n",
    }
    panels = Panels(4, 20, 6, 2, 4.0, tof_fwhm_ps=200)
    events = panels.events(rng.normal(0, 3, (3000, 3)), rng)
    event_files.write_castor(folder, panels, events, randoms_per_s=0.01)
    event_files.write_yrt(folder, panels, events)
    event_files.write_gate(folder / "gate.root", panels, events)
    event_files.write_any_petsird(folder / "panels.petsird", panels, events)
    (folder / "blocks.toml").write_text(panels.toml)
    event_files.write_inveon_image(folder / "a.img", np.ones((2, 2, 3, 4)))
    event_files.write_inveon_sinogram(folder / "a.scn", rng.poisson(1, (1, 159, 160, 8)), ring_difference=1)
    event_files.write_inveon_events(folder / "a.lst", np.arange(50) / 10, np.arange(50), np.arange(50) + 160)
    for name, content in texts.items():
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


def read_events(folder):
    return import_scan(folder / "e.l.hdr", scanner=load_scanner(folder / "scanner.toml"))


READERS = {
    "multi.hs": load,
    "multi_f1.hs": load,
    "multi_f2.s": lambda path: load(path.with_name("multi.hs")),
    "image.hv": load,
    "nifti.nii": load,
    "nifti.json": lambda path: load(path.with_suffix(".nii")),
    "scan.h5": load,
    "e.l.hdr": lambda path: read_events(path.parent),
    "e.l": lambda path: read_events(path.parent),
    "events.petsird": load,
    "array.npz": lambda path: import_scan(path, scanner=path.with_name("scanner.toml"), frames="10"),
    "scanner.toml": load_scanner,
    "phantom.toml": load_phantom,
    "tacs.tsv": load_tacs,
    "a.dft": load_tacs,
    "a.fdef": load_frames,
    "a.sif": load_frames,
    "a.bld": load_blood,
    "a.if": load_blood,
    "poses.csv": load_motion,
    "a.ptd": lambda path: import_scan(path, scanner=path.with_name("scanner.toml")),
    "a.IMA": lambda path: import_scan(path, scanner=path.with_name("scanner.toml")),
    "a.v": load,
    "a.voistat": load,
    "a.xlsx": load,
    "labels.mgh": load,
    "own.json": lambda path: load(path.with_suffix(".tsv")),
    "own_covariance.npz": lambda path: load(path.with_name("own.tsv")),
    "mu.v.hdr": load,
    **dict.fromkeys(
        ["events.Cdh", "events.cdf"],
        lambda path: import_scan(path.with_name("events.Cdh"), norm=path.with_name("norm.Cdh")),
    ),
    **dict.fromkeys(["histogram.Cdh", "histogram.cdf"], lambda path: import_scan(path.with_name("histogram.Cdh"))),
    "norm.Cdh": lambda path: import_scan(path.with_name("events.Cdh"), norm=path),
    **dict.fromkeys(["panels.hscan", "panels.geom", "yrt.json", "blocks.toml"], read_scanner),
    "panels.lut": lambda path: read_scanner(path.with_suffix(".hscan")),
    "events.lmDat": lambda path: import_scan(path, scanner=path.with_name("yrt.json"), tof_fwhm_ps=200),
    "gate.root": lambda path: import_scan(path, scanner=path.with_name("panels.hscan")),
    "panels.petsird": import_scan,
    "a.img.hdr": load,
    "a.scn.hdr": import_scan,
    "a.lst": lambda path: describe(path)[0],
    "series/00001.dcm": lambda path: load_image(path.parent),
}


@pytest.mark.parametrize("name", READERS)
def test_fuzz(samples, name):
    path, rng, refused = samples / name, np.random.default_rng(list(name.encode())), 0
    raw = path.read_bytes()
    READERS[name](path)
    try:
        for _ in range(120):
            path.write_bytes(mutated(raw, rng, b"\0" not in raw))
            try:
                repr(READERS[name](path))
            except InputError as error:
                refused += 1
                assert str(samples) in str(error)
    finally:
        path.write_bytes(raw)
    assert refused


@needs_reference
@pytest.mark.parametrize("name", ["made-up.n.hdr", "made-up.n"])
def test_fuzz_of_the_component_norm(tmp_path, name):
    for each in (REFERENCE / "mmr-norm").iterdir():
        (tmp_path / each.name).write_bytes(each.read_bytes())
    layout = load_scanner("mmr").layout.rebinned(max_ring_difference=0, mashing=126)
    raw, header, rng, refused = (tmp_path / name).read_bytes(), tmp_path / "made-up.n.hdr", np.random.default_rng(0), 0
    for _ in range(40):
        (tmp_path / name).write_bytes(mutated(raw, rng, name.endswith("hdr")))
        try:
            assert with_norm(petrecon.Scan(counts=np.zeros((1, *layout.shape)), layout=layout), header).factors.any()
        except InputError as error:
            refused += 1
            assert str(tmp_path) in str(error)
    assert refused


@pytest.mark.parametrize(("change", "cause"), [(np.nan, "NaN"), (-1, "negative")])
def test_impossible_counts_name_their_cause(cli, change, cause):
    np.save("a.npy", np.r_[change, np.ones(96 * 128 - 1)].reshape(96, 128))
    cli("reconstruct", "a.npy", "--scanner", "prt-1-2d", fails=cause)


def test_a_pickle_is_never_loaded(cli):
    class Trap:
        def __reduce__(self):
            return open, ("sprung", "w")

    np.save("a.npy", np.array([Trap()] * 9), allow_pickle=True)
    np.savez("a.npz", counts=np.array([Trap()] * 99))
    for name in ("a.npy", "a.npz"):
        cli("reconstruct", name, "--scanner", "prt-1-2d", fails="no plain array")
    assert not Path("sprung").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on a process's data")
@pytest.mark.parametrize(
    "changes",
    [
        {"rings := 2": "rings := 900000000"},
        {
            "frames := 1": "frames := 4000",
            "size [5] := 13": "size [5] := 1001",
            "ring := 16": "ring := 8000",
            "size [3] := 8": "size [3] := 4000",
            "size [1] := 7": "size [1] := 2000",
        },
    ],
)
def test_a_header_that_claims_terabytes_is_refused_within_2_gb(samples, changes):
    import resource

    text = (samples / "multi_f1.hs").read_text().replace("image duration", ";")
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    (samples / "huge.hs").write_text(text)
    command = [
        sys.executable,
        "-m",
        "petrecon",
        "reconstruct",
        str(samples / "huge.hs"),
        "-o",
        str(samples / "out.nii"),
    ]
    done = subprocess.run(
        command,
        capture_output=True,
        text=True,
        timeout=120,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31)),
    )
    assert (
        done.returncode == 2
        and len(done.stderr.splitlines()) == 1
        and "huge.hs" in done.stderr
        and "memory" not in done.stderr
    )
