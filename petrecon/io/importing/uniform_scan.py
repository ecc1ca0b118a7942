"""The norm of a scanner of any shape, from the events of a cylinder."""

import numpy as np

from petrecon.corrections.crystal_fans import fitted_efficiencies
from petrecon.corrections.normalisation import cylinder_sinogram
from petrecon.data import Scan
from petrecon.data.sinograms import ray_major
from petrecon.errors import InputError
from petrecon.files.names import PathLike
from petrecon.io.detect import format_of
from petrecon.io.formats.crystal_events import CrystalListMode
from petrecon.io.importing.scanners import read_scanner
from petrecon.projection.binning import pair_sums


def efficiency_of_any_scanner(path: PathLike, scan: Scan, radius_mm: float, scanner: PathLike | None) -> np.ndarray:
    """(plane, view, bin). `scan` was read from `path`, whose events are read again for the crystals that they met."""
    open_events, layout = format_of(path).open_events, scan.layout.without_tof()
    source = open_events(path, read_scanner(scanner)) if open_events else None
    if not isinstance(source, CrystalListMode):
        raise InputError("does not say which crystals its counts met; give the cylinder's list mode")
    expected = cylinder_sinogram(layout, radius_mm)
    is_used, fans = np.append(ray_major(expected).ravel() > 0, False), np.zeros(len(source.table))
    for part in source.coincidences():
        signs = is_used[source.bins(layout, part, are_delayed=False)] * (
            1 if part.is_delayed is None else 1 - 2.0 * part.is_delayed
        )
        fans += sum(np.bincount(ends, signs, len(fans)) for ends in (part.first, part.second))
    return pair_sums(fitted_efficiencies(source.table, layout, fans, expected), layout)
