"""Files: one module per format."""

from petrecon.io.bids import write_bids, write_derivatives
from petrecon.io.blood_files import load_blood
from petrecon.io.curve_files import load_tacs
from petrecon.io.files import load, save
from petrecon.io.frame_files import load_frames
from petrecon.io.images import load_labels, load_volume
from petrecon.io.importing import import_scan

__all__ = [
    "import_scan",
    "load",
    "load_blood",
    "load_frames",
    "load_labels",
    "load_tacs",
    "load_volume",
    "save",
    "write_bids",
    "write_derivatives",
]
