"""Small files in the forms that scanners export, written from the formats' descriptions."""

import io

import numpy as np
import pydicom
from pydicom.uid import ExplicitVRLittleEndian, generate_uid

SIEMENS_EVENTS = """!INTERFILE:=
originating system:=small
name of data file:=e.l
data format:=CoincidenceList
%axial compression:=1
%maximum ring difference:={difference}
%number of projections:=81
%number of views:=80
%patient orientation:=HFS
"""


def dataset(**attributes):
    made = pydicom.Dataset()
    made.update(attributes)
    return made


def dicom_bytes(made):
    made.file_meta = getattr(made, "file_meta", pydicom.dataset.FileMetaDataset())
    made.file_meta.setdefault("TransferSyntaxUID", ExplicitVRLittleEndian)
    made.setdefault("SOPInstanceUID", generate_uid())
    made.save_as(buffer := io.BytesIO(), enforce_file_format=True)
    return buffer.getvalue()


def wrapper(header, kind="PET_LISTMODE", data=None):
    """Siemens' DICOM file around an Interfile header."""
    made = dataset(SOPClassUID="1.3.12.2.1107.5.9.1", ImageType=["ORIGINAL", "PRIMARY", kind], Manufacturer="SIEMENS")
    made.update({"PatientName": "Secret^Name", "PatientID": "secret-id", "StudyInstanceUID": "1.2.3.4"})
    made.private_block(0x29, "SIEMENS CSA NON-IMAGE", create=True).add_new(
        0x10, "OB", header + bytes(2 + len(header) % 2)
    )
    if data is not None:
        made.private_block(0x7FE1, "SIEMENS CSA NON-IMAGE", create=True).add_new(0x10, "OB", data)
    return dicom_bytes(made)


def ptd(header, data, kind="PET_LISTMODE"):
    inner = wrapper(header, kind)
    return data + inner + len(inner).to_bytes(4, "little") + b"LARGE_PET_LM_RAWDATA"


def write_mu_map(path, per_cm, voxel_mm, more=""):
    """Siemens' Interfile image; `path` ends in .v."""
    per_cm.astype("<f4").tofile(path)
    sizes = "".join(
        f"matrix size[{i}]:={n}\nscale factor (mm/pixel) [{i}]:={mm}\n"
        for i, (n, mm) in enumerate(zip(per_cm.shape[::-1], voxel_mm[::-1]), 1)
    )
    path.with_suffix(".v.hdr").write_text(
        f"!INTERFILE:=\n!originating system:=2008\n%SMS-MI header name space:=image subheader\n"
        f"!name of data file:={path.name}\n!PET data type:=image\nimage data byte order:=LITTLEENDIAN\n"
        f"number format:=float\n!number of bytes per pixel:=4\nnumber of dimensions:=3\n{sizes}"
        f"quantification units:=1/cm\n{more}"
    )
    return path.with_suffix(".v.hdr")


def words_of(counts, layout, rng, duration_ms, tags=()):
    """32-bit list mode of span-1 `counts`, at random times. `tags` are further (ms, word).

    Segments are stored as 0, -1, 1, ... and TOF bins as 0, 1, -1, ...
    """
    differences = np.array([low for low, _ in layout.segments])[layout.plane_segment]
    planes = np.argsort(2 * np.abs(differences) - (differences < 0), kind="stable")
    bins = np.arange(layout.n_tof_bins) - layout.n_tof_bins // 2
    stored = counts.reshape(-1, *layout.shape[-3:])[np.argsort(2 * np.abs(bins) - (bins > 0))][:, planes].ravel()
    events = 2**30 + np.repeat(np.arange(len(stored)), stored.astype(int))
    ticks, (tag_ms, tag_words) = np.arange(duration_ms), np.array(tags, np.int64).reshape(-1, 2).T
    times = np.r_[ticks, tag_ms, rng.integers(duration_ms, size=len(events))]
    return np.r_[2**31 + ticks, tag_words, events][np.argsort(times, kind="stable")].astype("<u4")


def enhanced(modality, stored, positions_mm, per_frame=(), **attributes):
    """One file of all slices, (slice, row, column), with their facts in functional groups."""
    classes = {"PT": "1.2.840.10008.5.1.4.1.1.130", "CT": "1.2.840.10008.5.1.4.1.1.2.1"}
    made = dataset(SOPClassUID=classes[modality], Modality=modality, SeriesInstanceUID=generate_uid(), **attributes)
    made.set_pixel_data(stored, "MONOCHROME2", 16)
    made.SharedFunctionalGroupsSequence = [
        dataset(
            PixelMeasuresSequence=[dataset(PixelSpacing=[2, 3], SliceThickness=4)],
            PlaneOrientationSequence=[dataset(ImageOrientationPatient=[1, 0, 0, 0, 1, 0])],
        )
    ]
    made.PerFrameFunctionalGroupsSequence = [
        dataset(PlanePositionSequence=[dataset(ImagePositionPatient=[-10, -20, z])], **own)
        for z, own in zip(positions_mm, per_frame)
    ]
    return made
