"""A small file that claims or unpacks to much is refused before it has taken much memory."""

import gzip
import io
import tracemalloc
import zipfile

import h5py
import nibabel
import numpy as np
import openpyxl
import pydicom
import pytest

import petrecon


def workbook(path, rows):
    packed, book = io.BytesIO(), openpyxl.Workbook()
    book.save(packed)
    space = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    sheet = f'<worksheet xmlns="{space}"><sheetData>{rows}</sheetData></worksheet>'
    with zipfile.ZipFile(packed) as source, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as target:
        for name in source.namelist():
            target.writestr(name, sheet if name.endswith("sheet1.xml") else source.read(name))


def wide_rows(path, brain):
    workbook(path, "".join(f'<row r="{i}"><c r="FAN{i}"><v>1</v></c></row>' for i in range(1, 20000)))


def repeated_xml(path, brain):
    workbook(path, "<row/>" * 5_000_000)


def short_nifti(path, brain):
    header = nibabel.Nifti1Header()
    header.set_data_shape((1000, 1000, 100))
    header["vox_offset"] = 352
    path.write_bytes(gzip.compress(header.binaryblock + np.random.default_rng(0).bytes(500_000)))


def unwritten_datasets(path, brain):
    petrecon.save(brain, path)
    with h5py.File(path, "r+") as file:
        for t in range(brain.n_frames):
            del file[f"counts/{t}/values"]
            file.create_dataset(f"counts/{t}/values", (10**8,), "f4")


def deflated_dicom(path, brain):
    petrecon.io.write_dicom(brain.select_frames([0]).truth.image, path)
    one = pydicom.dcmread(path / "00001.dcm")
    one.PixelData, one.file_meta.TransferSyntaxUID = bytes(2**28), pydicom.uid.DeflatedExplicitVRLittleEndian
    one.save_as(path / "00001.dcm")


def one_wide_line(path, brain):
    path.write_text("\t".join(["frame_start", "frame_end", *["a"] * 20000]) + "\n" + "0\t1\n" * 4000)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (wide_rows, "a.xlsx"),
        (repeated_xml, "a.xlsx"),
        (short_nifti, "a.nii.gz"),
        (unwritten_datasets, "a.h5"),
        (deflated_dicom, "a"),
        (one_wide_line, "a.tsv"),
    ],
)
def test_it_is_refused_cheaply(make, name, brain, tmp_path):
    make(tmp_path / name, brain)
    tracemalloc.start()
    try:
        with pytest.raises(petrecon.InputError, match=name):
            petrecon.load(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 2e8
    finally:
        tracemalloc.stop()
