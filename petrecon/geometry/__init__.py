"""Scanners, sinogram layouts, image grids and frame schedules: frozen, validated, with units."""

from petrecon.geometry.crystal_table import CrystalTable
from petrecon.geometry.frames import Frames
from petrecon.geometry.grid import ImageGrid
from petrecon.geometry.layout import SinogramLayout
from petrecon.geometry.models import ScannerModel, load_scanner
from petrecon.geometry.scanner import Scanner

__all__ = ["CrystalTable", "Frames", "ImageGrid", "Scanner", "ScannerModel", "SinogramLayout", "load_scanner"]
