"""One module or package per file format, each with a `Format` record. Files are tried against them in this order."""

from petrecon.io.formats.format import Format
from petrecon.registry import Registry

FORMATS: Registry[Format] = Registry(
    "format",
    {
        "array": "petrecon.io.formats.arrays:ARRAY",
        "nifti": "petrecon.io.formats.nifti:NIFTI",
        "mgh": "petrecon.io.formats.mgh:MGH",
        "json": "petrecon.io.formats.text:JSON",
        "toml": "petrecon.io.formats.text:TOML",
        "scan": "petrecon.io.formats.hdf5:SCAN",
        "dicom": "petrecon.io.formats.dicom.format:DICOM",
        "ecat": "petrecon.io.formats.ecat:ECAT",
        "interfile-sinogram": "petrecon.io.formats.interfile.sinogram:INTERFILE_SINOGRAM",
        "interfile-image": "petrecon.io.formats.interfile.image:INTERFILE_IMAGE",
        "siemens-sinogram": "petrecon.io.formats.siemens.sinogram:SIEMENS_SINOGRAM",
        "siemens-list-mode": "petrecon.io.formats.siemens.listmode:SIEMENS_LIST_MODE",
        "siemens-norm": "petrecon.io.formats.siemens.norm:SIEMENS_NORM",
        "petsird": "petrecon.io.formats.petsird.reader:PETSIRD",
        "castor-scanner": "petrecon.io.formats.castor.scanner:CASTOR_SCANNER",
        "inveon-image": "petrecon.io.formats.inveon.image:INVEON_IMAGE",
        "inveon-sinogram": "petrecon.io.formats.inveon.sinogram:INVEON_SINOGRAM",
        "inveon-list-mode": "petrecon.io.formats.inveon.listmode:INVEON_LIST_MODE",
        "castor-list-mode": "petrecon.io.formats.castor.data:CASTOR_LIST_MODE",
        "castor-histogram": "petrecon.io.formats.castor.data:CASTOR_HISTOGRAM",
        "castor-norm": "petrecon.io.formats.castor.data:CASTOR_NORM",
        "gate": "petrecon.io.formats.gate:GATE",
        "yrt-list-mode": "petrecon.io.formats.yrt:YRT_LIST_MODE",
    },
)
