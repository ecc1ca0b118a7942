"""STIR's BlocksOnCylindrical scanners: flat buckets of blocks round a ring."""

import numpy as np

from petrecon.errors import InputError
from petrecon.geometry import Scanner
from petrecon.geometry.crystal_table import CrystalTable, flat_panels, nested_offsets
from petrecon.io.formats.interfile.header import Header


def block_crystals(header: Header, scanner: Scanner) -> CrystalTable | None:
    """In the order of the sinogram's crystals, round the ring and then by ring; None for a cylinder."""
    if not any(header.text(key, "").lower().startswith("blocks") for key in header.keys_like("scanner geometry")):
        return None

    def level(way: str, whole: int, pitch_mm: float) -> tuple[int, float, float]:
        """Crystals in a block, the distance between them, and that between blocks."""
        n = header.integer(f"number of crystals per block in {way} direction", whole)
        pitch_mm = 10 * header.number(f"distance between crystals in {way} direction (cm)", 0) or pitch_mm
        block_mm = 10 * header.number(f"distance between blocks in {way} direction (cm)", 0) or n * pitch_mm
        if n < 1 or whole % n or not 0 < n * pitch_mm < 1.01 * block_mm:
            raise InputError(f"its {way} blocks do not hold their crystals, or do not fill the scanner; correct them")
        return n, pitch_mm, block_mm

    n, pitch_mm, block_mm = level("transaxial", scanner.n_detectors, 0)
    n_along, ring_mm, axial_block_mm = level("axial", scanner.n_rings, scanner.ring_spacing_mm)
    per_bucket = header.integer("number of blocks per bucket in transaxial direction", 1)
    if per_bucket < 1 or scanner.n_detectors % (n * per_bucket):
        raise InputError("its buckets do not fill the ring; correct their number of blocks")
    n_buckets = scanner.n_detectors // (n * per_bucket)
    # STIR turns the first bucket so that crystal 0 lies about at the top.
    first = np.pi / n_buckets * (1 - (pitch_mm + 2 * (block_mm - n * pitch_mm)) / block_mm)
    angles = np.radians(scanner.view_offset_deg) + first + 2 * np.pi * np.arange(n_buckets) / n_buckets
    across = nested_offsets((per_bucket, block_mm), (n, pitch_mm))
    along = nested_offsets((scanner.n_rings // n_along, axial_block_mm), (n_along, ring_mm))
    positions, directions = flat_panels(angles, scanner.line_radius_mm, across, along)
    return CrystalTable(
        name=scanner.name,
        positions_mm=positions,
        directions=directions,
        size_mm=np.array([pitch_mm, ring_mm]),
        tof_fwhm_ps=scanner.tof_fwhm_ps,
        energy_resolution=scanner.energy_resolution,
        energy_window_kev=scanner.energy_window_kev,
    )
