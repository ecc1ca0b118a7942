"""Files: one module per format."""

from petrecon.io.bids import write_bids, write_derivatives
from petrecon.io.files import load, save
from petrecon.io.images import load_labels, load_volume
from petrecon.io.importing.scan import import_scan
from petrecon.io.tables.blood import load_blood
from petrecon.io.tables.curves import load_tacs
from petrecon.io.tables.frames import load_frames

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
