"""NIfTI images."""

from petrecon.data import DynamicImage
from petrecon.files.names import PathLike
from petrecon.files.nifti import read_nifti, write_nifti
from petrecon.io.formats.format import Format


def _read(path: PathLike) -> DynamicImage:
    values, affine, is_oriented = read_nifti(path)
    return DynamicImage(
        values, affine, None, None, None, metadata={} if is_oriented else {"PatientPosition": "unknown"}
    )


NIFTI = Format(
    description="a NIfTI image",
    recognises=lambda sample: sample.is_named(".nii.gz", ".nii"),
    read_image=_read,
    suffixes=(".nii.gz", ".nii"),
    write_image=lambda path, image: write_nifti(path, image.values, image.affine),
)
