"""How single scatter is spread over a line's TOF bins (Watson, IEEE Trans Nucl Sci 54:1679, 2007).

A pair is emitted at a distance d from the scatter point S, on the leg to detector A, and scatters to B. The scanner
places it (|SB| - |SA|) / 2 + d from the middle of AB, towards A. The profile hardly depends on a line's tilt, so it is
simulated within each coarse ring.
"""

import numpy as np
from scipy.special import ndtr

from petrecon.corrections._scatter_kernels import CRYSTALS_PER_RING, STEPS_PER_LEG, along_lines
from petrecon.corrections.scatter import ScatterSimulation, pairs_to_lines
from petrecon.data.background import Cells
from petrecon.geometry.scanner import MM_PER_PS
from petrecon.kernels.filters import FWHM_PER_SIGMA


def counts_by_tof_bin(simulation: ScatterSimulation, cells: Cells) -> np.ndarray:
    """(frame, TOF, *cells.shape): the scatter on each cell's middle line, linear in the activity, on any scale."""
    layout, (image, first, size), n = simulation.layout, simulation.activity, CRYSTALS_PER_RING
    step_mm = float(np.hypot(*(image.shape[1:3] * size[1:]))) / STEPS_PER_LEG
    half_bin, sigma = (MM_PER_PS * (ps or 0) for ps in (layout.tof_bin_ps, layout.scanner.tof_fwhm_ps))
    half_bin, sigma = half_bin / 2, sigma / FWHM_PER_SIGMA
    reach = int((layout.tof_centres_mm[0] + half_bin + 3 * sigma) / step_mm) + 1
    legs = simulation.points, simulation.detectors, simulation.distances
    one_way = along_lines(image, first, size, *legs, *simulation.paths, step_mm, reach)
    one_way = one_way[..., STEPS_PER_LEG:-STEPS_PER_LEG].reshape(image.shape[3], -1, n, n, 2 * reach + 1)
    # Positions count towards the first detector, and `tof_centres_mm` away from it.
    apart = -step_mm * np.arange(-reach, reach + 1)[:, None] - layout.tof_centres_mm
    in_bins = (ndtr((apart + half_bin) / sigma) - ndtr((apart - half_bin) / sigma)).astype(np.float32)
    pairs = (one_way + one_way.swapaxes(2, 3)[..., ::-1]) @ in_bins

    z_mm, angles, radial_mm = (
        np.bincount(index, values) / np.bincount(index)
        for index, values in zip(vars(cells).values(), (layout.plane_z_mm, layout.view_angles_rad, layout.radial_mm()))
    )
    rings = np.array([np.interp(z_mm, simulation.ring_z, each) for each in np.eye(len(simulation.ring_z))], np.float32)
    by_slab = np.einsum("trabk,rs->abtks", pairs, rings, optimize=True)
    lines = pairs_to_lines(angles[:, None], radial_mm / layout.scanner.line_radius_mm) @ by_slab.reshape(n * n, -1)
    return lines.T.reshape(len(pairs), layout.n_tof_bins, *cells.shape)


def tof_shares(counts: np.ndarray) -> np.ndarray:
    """One frame of `counts_by_tof_bin` as shares that add up to 1. Where next to nothing scatters they are even."""
    counts = np.maximum(counts, 0) + np.float32(1e-5 * counts.max(initial=0) + 1e-30)
    return counts / counts.sum(axis=0)
