"""PET and CT series in, and series out, against reference objects, dicom3tools and dcm2niix."""

import json
import shutil
import subprocess
import tarfile
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
from helpers import REFERENCE, needs_reference
from vendor_files import dataset, dicom_bytes, enhanced

import petrecon
from petrecon import DynamicImage, Frames, InputError
from petrecon.data import nuclide
from petrecon.geometry import ImageGrid
from petrecon.geometry.grid import scanner_to_ras
from petrecon.io import load_image, load_volume, write_dicom

OBJECTS = ["0_0", "1_0", "2_0", "2_1", "2_2", "2_3", "2_4", "3_0", "3_2", "3_4", "4_0", "4_1"]


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


@pytest.fixture(scope="module")
def objects(tmp_path_factory):
    with tarfile.open(REFERENCE / "public/dicom/suv-objects.tar.xz") as archive:
        archive.extractall(folder := tmp_path_factory.mktemp("objects"), filter="data")
    return folder


def dynamic(position="HFS"):
    grid, frames = ImageGrid((5, 12, 10), (3.0, 2.0, 2.5), (4.0, -7.0, 11.0)), Frames([30, 60, 300], [30, 120, 600])
    values = np.random.default_rng(0).uniform(0, 9e3, (3, *grid.shape)).astype(np.float32)
    facts = {"PatientPosition": position, "InjectionStart": 0.0, "BodyWeight": 70.0, "TracerName": "a\\b μ"}
    facts |= {"InjectedRadioactivity": 200.0, "InjectedRadioactivityUnits": "MBq"}
    return DynamicImage(
        values, grid.affine(scanner_to_ras(position)), frames, "Bq/mL", True, nuclide("C11"), grid, facts
    )


def canonical(values, affine):
    image = nibabel.as_closest_canonical(nibabel.Nifti1Image(values.T, affine))
    return image.get_fdata(), image.affine


@needs_reference
@pytest.mark.parametrize("name", OBJECTS)
def test_the_reference_objects_give_their_suvs(cli, objects, name):
    cli("fit", objects / f"DRO_{name}", "--model", "suv", "-o", "fit")
    suv = petrecon.load("fit").map("SUV").values
    inside = suv[suv > 0.05]
    # 2_3 stores its three levels as the whole numbers 5, 26 and 105, which are not as 0.2, 1 and 4.
    rounding = 0.5 * 4 / 105 if name == "2_3" else 0
    assert [inside.min(), np.median(inside), inside.max()] == pytest.approx([0.2, 1, 4], rel=0.01, abs=rounding)


@pytest.mark.parametrize("position", ["HFS", "FFP"])
def test_a_series_comes_back(tmp_path, position):
    write_dicom(image := dynamic(position), tmp_path)
    back = load_image(tmp_path)
    for ours, theirs in zip(canonical(image.values, image.affine), canonical(back.values, back.affine)):
        np.testing.assert_allclose(theirs, ours, atol=2e-5 * np.abs(ours).max())
    assert np.allclose([back.frames.start_s, back.frames.duration_s], [[30, 60, 300], [30, 120, 600]])
    assert (back.unit, back.nuclide.name, back.metadata["InjectedRadioactivity"]) == ("Bq/mL", "C11", 200)
    first = pydicom.dcmread(tmp_path / "00001.dcm")
    assert first.ImageType[0] == "DERIVED" and "RESEARCH" in first.SeriesDescription
    with pytest.raises(InputError, match="--force"):
        write_dicom(image, tmp_path)


@needs("dciodvfy")
def test_images_and_maps_are_valid_dicom(cli):
    petrecon.save(dynamic(), "a.nii")
    cli("fit", "a.nii", "--model", "suv", "-o", "fit")
    for result in ("a.nii", "fit"):
        cli("export", result, "-o", f"{result}-dicom")
        files = sorted(Path(f"{result}-dicom").rglob("*.dcm"))
        for command in (["dciodvfy", files[0]], ["dciodvfy", files[-1]], ["dcentvfy", *files]):
            done = subprocess.run(command, capture_output=True, text=True, errors="replace")
            assert done.returncode == 0 and "Error" not in done.stderr, done.stderr


@needs("dcm2niix")
def test_dcm2niix_reads_what_we_write(tmp_path):
    write_dicom(image := dynamic(), tmp_path / "series")
    subprocess.run(["dcm2niix", "-f", "a", "-o", tmp_path, tmp_path / "series"], check=True, capture_output=True)
    theirs, facts = (
        nibabel.as_closest_canonical(nibabel.load(tmp_path / "a.nii")),
        json.loads((tmp_path / "a.json").read_text()),
    )
    values, affine = canonical(image.values * image.nuclide.remaining(30), image.affine)  # at the series' start
    np.testing.assert_allclose(theirs.get_fdata(), values, atol=1)
    np.testing.assert_allclose(theirs.affine, affine, atol=1e-3)
    assert facts["FrameDuration"] == [30, 120, 600] and facts["FrameReferenceTime"] == [15, 90, 570]
    assert facts.get("FrameTimesStart", [0, 30, 270]) == [0, 30, 270]  # older releases leave it out


def test_identifiers_pass_from_dicom_to_dicom_alone(cli):
    write_dicom(dynamic(), "source")
    for path in Path("source").iterdir():
        one = pydicom.dcmread(path)
        one.PatientName, one.PatientID, one.AccessionNumber = "Secret^Name", "secret-id", "secret7"
        one.save_as(path)
    cli("fit", "source", "--model", "suv", "-o", "fit")
    cli("report", "source", "-o", "fit/image.html")
    assert not any(b"ecret" in path.read_bytes() for path in Path("fit").iterdir())
    cli("export", "fit", "-o", "out")
    made = pydicom.dcmread(next(Path("out").rglob("*.dcm")))
    for key in ("PatientName", "PatientID", "StudyInstanceUID", "FrameOfReferenceUID"):
        assert made.get(key) == one.get(key)
    assert made.SeriesInstanceUID != one.SeriesInstanceUID


def test_a_folder_of_several_series_lists_them(cli):
    for name, image in (("early", dynamic()), ("late", dynamic("FFP"))):
        image.metadata["ReconMethodName"] = name
        write_dicom(image, f"study/{name}")
    cli("fit", "study", "--model", "suv", "-o", "fit", fails="holds 2 series")
    cli("fit", "study", "--series", "late", "--model", "suv", "-o", "fit")
    assert np.allclose(petrecon.load("fit").map("SUV").affine, load_image("study/late").affine)
    Path("study/late/00003.dcm").unlink()
    cli("fit", "study/late", "--model", "suv", "-o", "other", fails="some are missing")


def test_an_enhanced_dynamic_series_in_any_order(tmp_path):
    places, stored = (
        np.random.default_rng(0).permutation(list(np.ndindex(2, 3))),
        np.arange(120, dtype="u2").reshape(2, 3, 4, 5),
    )
    own = [
        {
            "FrameContentSequence": [
                dataset(FrameAcquisitionDateTime=f"2020010110{1 + t:02}00", FrameAcquisitionDuration=6e4)
            ],
            "PixelValueTransformationSequence": [
                dataset(RescaleSlope=2 + int(t), RescaleIntercept=0, RescaleType="BQML")
            ],
        }
        for t, _ in places
    ]
    tracer = dataset(
        RadiopharmaceuticalStartDateTime="20200101100000", RadionuclideHalfLife=60, RadionuclideTotalDose=99
    )
    made = enhanced("PT", stored[tuple(places.T)], (4 * places[:, 1]).tolist(), own, DecayCorrected="YES")
    made.update({"DecayCorrectionDateTime": "20200101100100", "RadiopharmaceuticalInformationSequence": [tracer]})
    (tmp_path / "a.dcm").write_bytes(dicom_bytes(made))
    image = load_image(tmp_path / "a.dcm")
    np.testing.assert_allclose(image.values, 2 * stored * np.array([2, 3])[:, None, None, None], rtol=1e-6)
    assert image.frames.start_s.tolist() == [60, 120] and image.unit == "Bq/mL"
    assert np.allclose(image.affine[:3], [[-3, 0, 0, 10], [0, -2, 0, 20], [0, 0, 4, 0]])


@pytest.mark.parametrize("syntax", [None, "JPEGLosslessProcess14_1", "JPEGLSLossless", "JPEG2000Lossless"])
def test_an_enhanced_or_compressed_ct(tmp_path, syntax):
    stored = np.random.default_rng(0).integers(2000, size=(3, 64, 64)).astype("u2")
    scale = {"PixelValueTransformationSequence": [dataset(RescaleSlope=1, RescaleIntercept=-1024, RescaleType="HU")]}
    made = enhanced("CT", stored, [0, 4, 8], [scale] * 3)
    (tmp_path / "a.dcm").write_bytes(dicom_bytes(made))
    if syntax:
        gdcm = pytest.importorskip("gdcm")
        reader, change, writer = gdcm.ImageReader(), gdcm.ImageChangeTransferSyntax(), gdcm.ImageWriter()
        reader.SetFileName(str(tmp_path / "a.dcm"))
        assert reader.Read()
        change.SetTransferSyntax(gdcm.TransferSyntax(getattr(gdcm.TransferSyntax, syntax)))
        change.SetInput(reader.GetImage())
        assert change.Change()
        writer.SetFileName(str(tmp_path / "a.dcm"))
        writer.SetFile(reader.GetFile())
        writer.SetImage(change.GetOutput())
        assert writer.Write() and pydicom.dcmread(tmp_path / "a.dcm").file_meta.TransferSyntaxUID.is_compressed
    assert np.array_equal(load_volume(tmp_path).values, stored - 1024.0)


def test_an_ecat_image():
    path = Path(nibabel.__file__).parent / "tests/data/tinypet.v"
    with pytest.warns(UserWarning):
        image, theirs = load_image(path), nibabel.ecat.load(path)
    # Its injection is dated six days after the scan, at a time of day 2713 s before it.
    expected = np.sort(theirs.get_fdata(), None) * 2 ** (2713 / 6586.2)
    np.testing.assert_allclose(np.sort(image.values, None), expected, rtol=1e-4)
    assert image.values.shape == (1, 3, 10, 10) and image.frames.duration_s == [300] and image.nuclide.name == "F18"
    assert np.abs(np.diag(image.affine)[:3]) == pytest.approx([2.2024198, 2.2024198, 3.125])
