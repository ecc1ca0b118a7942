"""Telling apart the kinds of file that have an Interfile header."""

from petrecon.io.formats.format import Sample
from petrecon.io.formats.interfile.header import multi_members
from petrecon.io.formats.interfile.wrappers import is_wrapper, open_header


def dialect_of(sample: Sample) -> str | None:
    """One of "sinogram", "image", "Siemens sinogram", "Siemens list mode" and "Siemens norm"; or None."""
    if not is_wrapper(sample) and ":=" not in (sample.text or ""):
        return None
    if sample.is_named(".n.hdr"):
        return "Siemens norm"
    header = multi_members(open_header(sample.path))[0]
    form, holds = (header.text(key, "").lower() for key in ("data format", "PET data type"))
    if "minimum ring difference per segment" in header:
        return "sinogram"
    if "image" in (form, holds) or (header.text("matrix axis label[3]", "").lower() == "z" and not form):
        return "image"
    if header.is_siemens:
        if "norm" in form or header.has_key("number of normalization components"):
            return "Siemens norm"
        return "Siemens list mode" if "list" in form else "Siemens sinogram"
    return "sinogram" if "matrix size[4]" in header else "image"
