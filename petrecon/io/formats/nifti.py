"""NIfTI images."""

from petrecon._nifti import read_nifti, write_nifti
from petrecon.data import DynamicImage
from petrecon.io.formats.format import Format

NIFTI = Format(
    description="a NIfTI image",
    recognises=lambda sample: sample.is_named(".nii.gz", ".nii"),
    read_image=lambda path: DynamicImage(*read_nifti(path), None, None, None),
    suffixes=(".nii.gz", ".nii"),
    write_image=lambda path, image: write_nifti(path, image.values, image.affine),
)
