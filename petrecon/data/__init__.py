"""What the other packages hand to each other: scans, images and curves."""

from petrecon.data.curves import Blood, Tacs
from petrecon.data.deformation import Fields
from petrecon.data.image import DynamicImage, Volume
from petrecon.data.motion import Motion
from petrecon.data.nuclides import Nuclide, nuclide
from petrecon.data.scan import Scan, Truth
from petrecon.data.sinograms import Counts, Sinograms

__all__ = [
    "Blood",
    "Counts",
    "DynamicImage",
    "Fields",
    "Motion",
    "Nuclide",
    "Scan",
    "Sinograms",
    "Tacs",
    "Truth",
    "Volume",
    "nuclide",
]
