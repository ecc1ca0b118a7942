"""Telling what a file is from its content."""

from pathlib import Path

from petrecon.errors import InputError
from petrecon.files.inputs import note_input
from petrecon.files.names import PathLike
from petrecon.files.publishing import finish_interrupted
from petrecon.io.formats import FORMATS
from petrecon.io.formats.format import Format, Sample
from petrecon.io.formats.text import TABLE

_ECAT = "is an ECAT 7 file, but no image; convert it with STIR's ifheaders_for_ecat7, and give the Interfile header"
_GE = (
    "is a GE RDF file; convert it with STIR's lm_to_projdata (list mode) or stir_math (sinograms), and give the header"
)
_HEADERS = {
    ".s": (".hs", ".s.hdr"),
    ".v": (".hv", ".v.hdr"),
    ".l": (".l.hdr",),
    ".n": (".n.hdr",),
    ".bf": (".dcm", ".IMA"),
}


def format_of(path: PathLike) -> Format:
    """The first registered format that recognises the file. Any other text is a table."""
    path, start = Path(path), b""
    for place in list(path.absolute().parents)[:2]:
        finish_interrupted(place)
    if not path.is_dir():
        with open(note_input(path), "rb") as file:
            start = file.read(16384)
        if not start:
            raise InputError("is empty; check that it was saved or copied whole")
    sample = Sample(path, start)
    for known in FORMATS.values():
        if known.recognises(sample):
            return known
    _refuse_by_name(sample)
    if not TABLE.recognises(sample):
        raise InputError(
            "is in no format that petrecon reads, or is damaged; see the list of file formats in the manual"
        )
    return TABLE


def _refuse_by_name(sample: Sample) -> None:
    """Formats that need another program's converter, and data that need their header."""
    if sample.start.startswith(b"MATRIX7"):
        raise InputError(_ECAT)
    if sample.is_named(".rdf", ".blf") or sample.start.startswith(b"\x89HDF"):
        raise InputError(_GE)
    if headers := _HEADERS.get(sample.path.suffix.lower()):
        raise InputError(f"is raw data; give its header ({' or '.join(headers)})")
