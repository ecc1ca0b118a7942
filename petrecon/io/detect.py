"""Telling what a file is from its content."""

from enum import Enum
from pathlib import Path

from petrecon._text import PathLike, decode
from petrecon.errors import InputError
from petrecon.io.formats.interfile.header import Header, multi_members


class Kind(Enum):
    SCAN = "a petrecon scan"
    STIR_SINOGRAM = "an Interfile sinogram"
    SIEMENS_SINOGRAM = "a Siemens sinogram"
    SIEMENS_LIST_MODE = "Siemens list mode"
    PETSIRD = "PETSIRD list mode"
    ARRAY = "a plain array"
    INTERFILE_IMAGE = "an Interfile image"
    NIFTI = "a NIfTI image"
    DICOM = "a DICOM series"
    JSON = "a JSON sidecar"
    TOML = "a TOML file"
    TABLE = "a table"


_BY_SUFFIX = {".npy": Kind.ARRAY, ".npz": Kind.ARRAY, ".mat": Kind.ARRAY, ".nii": Kind.NIFTI, ".nii.gz": Kind.NIFTI}
_BY_SUFFIX |= {".json": Kind.JSON, ".toml": Kind.TOML}
_ECAT = "is an ECAT 7 file; convert it with STIR's ifheaders_for_ecat7, and give the Interfile header"
_GE = (
    "is a GE RDF file; convert it with STIR's lm_to_projdata (list mode) or stir_math (sinograms), and give the header"
)
_NORM = "is a Siemens norm in components; expand it to a sinogram with STIR's correct_projdata, and give that as --norm"
_HEADERS = {".s": (".hs", ".s.hdr"), ".v": (".hv", ".v.hdr"), ".l": (".l.hdr",)}


def wrong_kind(kind: Kind, wanted: str) -> InputError:
    return InputError(f"is {kind.value}; give {wanted}")


def kind_of(path: PathLike) -> Kind:
    """Formats that need another program's converter are refused here, by name."""
    path = Path(path)
    if path.is_dir():
        return Kind.DICOM
    with open(path, "rb") as file:
        start = file.read(16384)
    if not start:
        raise InputError("is empty; check that it was saved or copied whole")
    name = path.name.lower()
    if name.endswith((".n", ".n.hdr")):
        raise InputError(_NORM)
    if start.startswith(b"MATRIX7"):
        raise InputError(_ECAT)
    for suffix, kind in _BY_SUFFIX.items():
        if name.endswith(suffix):
            return kind
    if start.startswith(b"\x89HDF"):
        return _hdf5_kind(path)
    if start.startswith(b"yardl"):
        return Kind.PETSIRD
    if start[128:132] == b"DICM":
        return Kind.DICOM
    if name.endswith((".rdf", ".blf")):
        raise InputError(_GE)
    if path.suffix.lower() in _HEADERS:
        raise InputError(f"is raw data; give its header ({' or '.join(_HEADERS[path.suffix.lower()])})")
    text = decode(start)
    if "\0" in text:
        raise InputError(
            "is in no format that petrecon reads, or is damaged; see the list of file formats in the manual"
        )
    return _interfile_kind(multi_members(Header(path))[0]) if ":=" in text else Kind.TABLE


def _hdf5_kind(path: Path) -> Kind:
    from petrecon.io.formats.hdf5 import opened

    with opened(path) as file:
        if "HeaderData" in file:
            raise InputError(_GE)
    return Kind.SCAN


def _interfile_kind(header: Header) -> Kind:
    if header.is_siemens:
        form = header.text("data format", "").lower()
        if "norm" in form or header.has_key("number of normalization components"):
            raise InputError(_NORM)
        if form != "image":
            return Kind.SIEMENS_LIST_MODE if "list" in form else Kind.SIEMENS_SINOGRAM
    is_sinogram = "minimum ring difference per segment" in header or "matrix size[4]" in header
    return Kind.STIR_SINOGRAM if is_sinogram else Kind.INTERFILE_IMAGE
