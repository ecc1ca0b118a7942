import gzip
import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from helpers import PUBLIC, needs_reference, small_layout, small_model, write_scanner

import petrecon
from petrecon import Frames, InputError, Scan, import_scan, load, save
from petrecon.io import load_volume

MMR = PUBLIC / "mmr_listmode"


def random_scan(layout, n_frames=2):
    counts = np.random.default_rng(0).poisson(0.7, (n_frames, *layout.shape))
    return Scan(
        counts=counts,
        layout=layout,
        frames=Frames.parse(f"{n_frames}x10"),
        nuclide=petrecon.data.nuclide("C11"),
        patient_position="FFP",
    )


def same_counts(a, b):
    return (
        all(
            np.array_equal(x, y)
            for t in range(len(a))
            for x, y in zip(vars(a.sparse(t)).values(), vars(b.sparse(t)).values())
        )
        and a.shape == b.shape
    )


@pytest.mark.parametrize("suffix", [".h5", ".hs"])
@pytest.mark.parametrize(
    "layout",
    [small_layout(3, 3, 32, 15), small_layout(4, 2, 32, 14, tof=True), small_layout(1, 1, 32, 15, bin_size_mm=9.5)],
)
def test_scans_round_trip(tmp_path, layout, suffix):
    scan = random_scan(layout)
    save(scan, tmp_path / f"scan{suffix}")
    again = load(tmp_path / f"scan{suffix}")
    assert replace(again.layout, scanner=replace(again.layout.scanner, resolution_fwhm_mm=6.0)) == layout
    assert same_counts(again.counts, scan.counts) and (again.frames, again.nuclide, again.patient_position) == (
        scan.frames,
        scan.nuclide,
        "FFP",
    )


def test_a_simulated_scan_is_stored_whole(brain, brain_image, tmp_path):
    save(brain, tmp_path / "scan.h5")
    again = load(tmp_path / "scan.h5")
    assert np.array_equal(petrecon.reconstruct(again).values, brain_image.values)
    assert (
        np.array_equal(again.truth.image.values, brain.truth.image.values)
        and again.truth.labels.names == brain.truth.labels.names
    )
    assert (
        np.array_equal(again.truth.blood.whole_blood, brain.truth.blood.whole_blood) and again.mu_map.grid == brain.grid
    )
    with h5py.File(tmp_path / "scan.h5", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match="upgrade"):
        load(tmp_path / "scan.h5")


@pytest.mark.parametrize("name", ["image.nii.gz", "image.hv"])
def test_images_round_trip(brain_image, tmp_path, name):
    save(brain_image, tmp_path / name)
    again = load(tmp_path / name)
    assert np.array_equal(again.values, brain_image.values) and np.allclose(again.affine, brain_image.affine)
    assert (again.frames, again.unit, again.decay_corrected, again.nuclide) == (
        brain_image.frames,
        "Bq/mL",
        True,
        brain_image.nuclide,
    )


def test_any_order_type_scale_and_gzip(tmp_path):
    scan = random_scan(small_layout(3, 3, 32, 15), 1)
    save(scan, tmp_path / "a.hs")
    minus, direct, plus = np.split(scan.counts[0], [1, 6])
    (tmp_path / "a.s").unlink()
    (tmp_path / "a.s.gz").write_bytes(
        gzip.compress(b"skip" + (2 * np.concatenate([direct, plus, minus])).astype(">i4").tobytes())
    )
    text = (tmp_path / "a.hs").read_text()
    changes = {
        "[3] := view": "[2] := view",
        "[2] := axial": "[3] := axial",
        "size [3] := 16": "size [2] := 16",
        "[2] := { 1,5,1}": "[3] := {5,1,1}",
        "{ -2,-1,2}": "{-1,2,-2}",
        "{ -2,1,2}": "{1,2,-2}",
    }
    for old, new in (
        changes
        | {
            "LITTLE": "BIG",
            ":= float": ":= signed integer\nimage scaling factor[1] := 0.5\ndata offset in bytes[1] := 4",
        }
    ).items():
        assert old in text
        text = text.replace(old, new)
    (tmp_path / "a.hs").write_text(text)
    assert same_counts(load(tmp_path / "a.hs").counts, scan.counts)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat"])
def test_plain_arrays(tmp_path, suffix):
    scanner, counts, path = (
        write_scanner(tmp_path / "s.toml"),
        np.random.default_rng(0).poisson(2, (3, 80, 81)),
        tmp_path / f"a{suffix}",
    )
    {
        ".npy": lambda: np.save(path, counts),
        ".npz": lambda: np.savez(path, sinogram=counts),
        ".mat": lambda: scipy.io.savemat(path, {"s": counts.T}),
    }[suffix]()
    assert np.array_equal(np.asarray(import_scan(path, scanner=scanner, frames="3x10").counts)[:, 0], counts)
    for options, cause in (({}, "--scanner"), ({"scanner": scanner}, "--frames"), ({"scanner": "hrplus"}, "has shape")):
        with pytest.raises(InputError, match=cause):
            import_scan(path, **options)


@pytest.mark.parametrize(
    ("name", "content", "converter"),
    [
        ("a.S", b"MATRIX72v" + bytes(600), "ifheaders_for_ecat7"),
        ("a.rdf", bytes(600), "lm_to_projdata"),
        ("a.n", bytes(600), "give its header"),
    ],
)
def test_vendor_formats_name_their_converter(cli, tmp_path, name, content, converter):
    (tmp_path / name).write_bytes(content)
    cli("reconstruct", name, fails=converter)


@needs_reference
@pytest.mark.parametrize(
    ("name", "geometry"),
    [
        (
            "ECAT_931_projdata_template.hs",
            ("8 rings of 512", "64 planes x 64 views x 48 arc-corrected bins of 3.129 mm", "radius 510 mm"),
        ),
        ("PET_Interfile_header.hs", ("8 rings of 64", "8 planes x 32 views x 35 bins")),
        (
            "PET_TOF_Interfile_header_Signa_PETMR.hs",
            ("45 rings of 448", "1981 planes x 224 views x 357 bins", "span 2", "27 TOF bins of 89 ps"),
        ),
        ("Signa_template.hs", ("1981 planes x 224 views x 357 bins", "span 2, ring difference 44", "offset -5.23")),
        ("mMR_listmode.l.hdr", ("64 rings of 504", "4084 planes x 252 views x 344 bins", "span 1,")),
        ("mMR_sinogram.s.hdr", ("4084 planes x 252 views x 344 bins", "intfcompr")),
        ("mMR_template_span1.hs", ("4084 planes x 252 views x 344 bins", "121 segments")),
        ("mMR_template_span11.hs", ("837 planes x 252 views x 344 bins", "span 11, ring difference 60")),
        ("smalllong.hs", ("14 rings of 112", "27 planes x 64 views x 75 arc-corrected bins of 3 mm")),
    ],
)
def test_every_header_gives_its_geometry(cli, name, geometry):
    said = cli("info", PUBLIC / "headers" / name).out
    assert all(each in said for each in geometry), said


def test_a_siemens_sinogram_with_its_delayeds(tmp_path):
    scanner, scan = write_scanner(tmp_path / "s.toml", rings=3), random_scan(small_layout(3, 3), 1)
    minus, direct, plus = np.split(scan.counts[0], [1, 6])
    prompts = np.concatenate([direct, minus, plus]).astype("<i2")
    (tmp_path / "a.s").write_bytes(prompts.tobytes() + np.ones_like(prompts).tobytes())
    keys = {
        "name of data file": "a.s",
        "%compression": "off",
        "data format": "sinogram",
        "number format": "signed integer",
        "number of bytes per pixel": 2,
        "matrix size [1]": 81,
        "matrix size [2]": 80,
    }
    keys |= {
        "%axial compression": 3,
        "%maximum ring difference": 2,
        "%segment table": "{5,1,1}",
        "scan data type description [2]": "randoms",
        "image duration (sec)": 60,
        "%patient orientation": "HFP",
    }
    keys |= {
        "%study date (yyyy:mm:dd)": "2020:01:02",
        "%study time (hh:mm:ss GMT+00:00)": "00:10:00",
        "%tracer injection date (yyyy:mm:dd)": "2020:01:01",
        "%tracer injection time (hh:mm:ss GMT+00:00)": "23:40:00",
    }
    (tmp_path / "a.s.hdr").write_text("\n".join(f"{key}:={value}" for key, value in keys.items()))
    found = import_scan(tmp_path / "a.s.hdr", scanner=scanner)
    assert same_counts(found.counts, scan.counts) and found.background[0].sum() == pytest.approx(prompts.size, rel=1e-4)
    assert (found.patient_position, found.frames) == ("HFP", Frames([1800], [60]))
    assert import_scan(tmp_path / "a.s.hdr", scanner=scanner, injection_time="23:55:00Z").frames == Frames([900], [60])


@needs_reference
@pytest.mark.slow
def test_mmr_list_mode_matches_stir_bin_for_bin():
    from petrecon.io.detect import format_of
    from petrecon.io.formats.histogram import histogram

    source = format_of(MMR / "PET_ACQ_small.l.hdr.STIR").open_events(MMR / "PET_ACQ_small.l.hdr.STIR", None)
    rebinned = histogram(source, source.header_facts.layout.rebinned(span=121), None)
    ours = {
        "prompts_span11": histogram(source, source.header_facts.layout, None).sinograms,
        "prompts": rebinned.sinograms,
        "delayeds": rebinned.delayeds,
    }
    for name, counts in ours.items():
        assert same_counts(counts, import_scan(MMR / f"mMR_{name}.hs", bins="single").counts), name
    span_1 = histogram(source, source.header_facts.layout.rebinned(span=1), Frames.parse("0.2,0x0.1,0.4"))
    assert span_1.header_facts.frames.duration_s == pytest.approx(
        [0.2, 0.313], abs=1.1e-3
    ) and span_1.sinograms.totals / 218881 == pytest.approx([0.2 / 0.613, 0.313 / 0.613], abs=0.01)


@needs_reference
@pytest.mark.slow
def test_mmr_list_mode_reconstructs_in_two_frames(cli):
    cli(
        "reconstruct",
        MMR / "PET_ACQ_small.l.hdr.STIR",
        "--frames",
        "2x0.3",
        "--max-ring-difference",
        16,
        "--mashing",
        4,
        "--voxel-size",
        8,
        "--fov",
        320,
        "-o",
        "head.nii",
    )
    image, sidecar = load("head.nii"), json.loads(Path("head.json").read_text())
    assert (sidecar["FrameTimesStart"], sidecar["InjectionStart"], sidecar["InjectedRadioactivity"]) == (
        [0, 0.3],
        -3215,
        46.5,
    )
    assert (
        image.values[0].sum() == pytest.approx(image.values[1].sum(), rel=0.1)
        and np.corrcoef(image.values.reshape(2, -1))[0, 1] > 0.85
    )


def test_petsird_events_return_to_their_bins_and_follow_its_conventions(tmp_path):
    petsird = pytest.importorskip("petsird")
    from petsird.helpers import expand_detection_bin, geometry

    from petrecon.io.formats.petsird.writer import write_petsird

    spot = (
        'nuclide = "F18"\nframes = "2x5"\n[[region]]\nname = "s"\nactivity_bq_per_ml = 1\nshapes = [{kind = '
        '"ellipsoid", centre_mm = [-60, 30, 5], half_sizes_mm = [6, 6, 4]}]'
    )
    (tmp_path / "spot.toml").write_text(spot)
    scan = petrecon.simulate(
        tmp_path / "spot.toml", small_model(4, 3, tof=True, bins=95), counts=3000, randoms_fraction=0
    )
    write_petsird(tmp_path / "a.petsird", scan)
    again = import_scan(tmp_path / "a.petsird", frames="2x5", span=3)
    assert same_counts(again.counts, scan.counts) and (again.nuclide.name, again.patient_position) == ("F18", "HFS")
    with petsird.BinaryPETSIRDReader(str(tmp_path / "a.petsird")) as reader:
        scanner, points = reader.read_header().scanner, []
        centres = np.convolve(scanner.tof_bin_edges[0][0].edges, [0.5, 0.5], "valid")
        for event in (event for block in reader.read_time_blocks() for event in block.value.prompt_events[0][0]):
            boxes = (
                geometry.get_detecting_box(scanner, 0, expand_detection_bin(scanner, 0, each))
                for each in event.detection_bins
            )
            first, second = (np.mean([corner.c for corner in box.corners], axis=0) for box in boxes)
            points.append(
                (first + second) / 2 + centres[event.tof_idx] * (second - first) / np.linalg.norm(second - first)
            )
    assert np.mean(points, axis=0) == pytest.approx([60, -30, 5], abs=2)  # head first supine, the gantry's axes are LPS


def test_a_dicom_series_is_placed_by_its_own_geometry(tmp_path):
    import pydicom

    values, series = np.arange(24, dtype=np.uint16).reshape(2, 3, 4), pydicom.uid.generate_uid()
    for z, name in enumerate("ba"):
        one = pydicom.Dataset()
        one.set_pixel_data(values[z], "MONOCHROME2", 16)
        one.SOPClassUID, one.SeriesInstanceUID, one.RescaleSlope, one.RescaleIntercept = (
            pydicom.uid.CTImageStorage,
            series,
            2,
            -1024,
        )
        one.ImageOrientationPatient, one.ImagePositionPatient, one.PixelSpacing = (
            [1, 0, 0, 0, 1, 0],
            [10, 20, 30 + 5 * z],
            [2, 3],
        )
        one.save_as(tmp_path / name, enforce_file_format=True)
    volume = load_volume(tmp_path)
    assert np.array_equal(volume.values, 2.0 * values - 1024) and np.allclose(
        volume.affine @ [3, 2, 1, 1], [-19, -24, 35, 1]
    )


def test_the_bids_validator_accepts_what_we_write(cli, brain):
    validator = shutil.which("bids-validator-deno", path=Path(sys.executable).parent)
    if validator is None:
        pytest.skip("bids-validator-deno is not installed")
    save(brain, "scan.h5")
    command = ("reconstruct", "scan.h5", "--method", "osem", "--filter", 4, "--bids", "data", "--subject", "01")
    cli(*command, fails="Manufacturer, ManufacturersModelName, InjectedRadioactivity (--dose)")
    assert not Path("data").exists()
    facts = ("Manufacturer=none", "ManufacturersModelName=simulated", "ModeOfAdministration=bolus", "TimeZero=09:30:00")
    cli(*command, "--dose", 185, "--weight", 70, *(word for fact in facts for word in ("--fact", fact)))
    cli(
        "fit",
        "data/sub-01/pet/sub-01_pet.nii.gz",
        "--model",
        "patlak",
        "--input",
        "scan.h5",
        "--bids",
        "data",
        "--subject",
        "01",
    )
    assert Path("data/derivatives/petrecon/sub-01/pet/sub-01_model-patlak_meas-Ki_mimap.nii.gz").exists()

    def validate():
        return subprocess.run(
            [validator, "data", "--ignoreWarnings"],
            capture_output=True,
            text=True,
            env=os.environ | {"DENO_NO_UPDATE_CHECK": "1"},
        )

    done = validate()
    assert done.returncode == 0, done.stdout
    sidecar = Path("data/sub-01/pet/sub-01_pet.json")
    sidecar.write_text(sidecar.read_text().replace("TracerName", "Tracer"))
    assert validate().returncode != 0
