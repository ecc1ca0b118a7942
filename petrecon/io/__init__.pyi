from .bids import write_bids, write_derivatives
from .exporting import write_dicom
from .formats.crystal_events import Coincidences
from .images import load_image, load_labels, load_volume
from .importing.scan import import_scan, scan_from_events
from .results import load, save
from .tables.blood import load_blood
from .tables.curves import load_tacs
from .tables.frames import load_frames

__all__ = [
    "Coincidences",
    "import_scan",
    "load",
    "load_blood",
    "load_frames",
    "load_image",
    "load_labels",
    "load_tacs",
    "load_volume",
    "save",
    "scan_from_events",
    "write_bids",
    "write_derivatives",
    "write_dicom",
]
