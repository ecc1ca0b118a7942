"""The guide image of a scan."""

from pathlib import Path

import numpy as np

from petrecon._progress import task
from petrecon.data import Scan
from petrecon.geometry import ImageGrid
from petrecon.reconstruction.guide.inputs import GuideInputs
from petrecon.reconstruction.guide.network import run_network, shipped_layers


def learned_guide(scan: Scan, grid: ImageGrid, psf_fwhm_mm: float, folder: Path | None = None) -> np.ndarray:
    """(z, y, x): the network's estimate of the activity summed over time, over its typical value."""
    with task("Making the guide"):
        inputs = GuideInputs(scan, grid, psf_fwhm_mm, folder)
        planes = [run_network(shipped_layers(), inputs.channels(z), inputs.facts) for z in range(grid.shape[0])]
    return np.maximum(inputs.on_grid(np.array(planes)), 0)
