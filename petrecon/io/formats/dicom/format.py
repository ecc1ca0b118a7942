"""DICOM among the formats."""

from petrecon.io.formats.dicom.pet import read_pet
from petrecon.io.formats.dicom.volumes import read_volume
from petrecon.io.formats.format import Format
from petrecon.io.formats.interfile.wrappers import is_wrapper

DICOM = Format(
    description="a DICOM series",
    recognises=lambda sample: sample.path.is_dir() or (sample.start[128:132] == b"DICM" and not is_wrapper(sample)),
    read_image=read_pet,
    read_volume=read_volume,
)
